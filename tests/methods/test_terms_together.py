"""Every term of the model beside every other, cold and tracked."""

import itertools

import numpy as np
import pytest
from chance import in_most_scenes
from scenes import CONFIG, TERMS, config_for, frame, level_db

from nfbpd_core import make_estimator


def cold_and_tracked(config, frames):
    return [
        level_db(make_estimator("bpd-refined", config, track=on), frames) for on in (False, True)
    ]


@pytest.mark.parametrize("terms", list(itertools.combinations(TERMS, 2)), ids=" and ".join)
@in_most_scenes
def test_each_pair(terms, seed):
    frames = [frame(terms, seed, k, step=k) for k in range(3)]
    cold, tracked = cold_and_tracked(config_for(terms), frames)
    # Two terms of one envelope multiply its degrees of freedom.
    assert cold < (-29 if set(terms) <= {"shadow", "taper", "tilt"} else -32)
    assert tracked < cold + 1


def test_five_at_once():
    terms = "shadow", "tilt", "Doppler", "spurs", "interferer"
    scenes = [[frame(terms, scene, k, step=k) for k in range(3)] for scene in range(5)]
    cold, tracker = (make_estimator("bpd-refined", CONFIG, track=on) for on in (False, True))
    # One cold frame in five ends near -24 dB, so eight of 15 have a chance of 0.4%.
    assert np.median([level_db(cold, [each]) for frames in scenes for each in frames]) < -28
    assert np.median([level_db(tracker.clone(), frames) for frames in scenes]) < -28


CHANGES = {
    "a shadow comes": lambda k: {"terms": ["shadow"] * (k > 2)},
    "a shadow goes": lambda k: {"terms": ["shadow"] * (k < 3)},
    "its edge moves": lambda k: {"terms": ["shadow"], "edge": 40 + 5 * k},
    "its edge leaves the array": lambda k: {"terms": ["shadow"], "edge": 112 + 3 * k},
    "one term follows another": lambda k: {"terms": [["shadow"], ["taper"], ["tilt"]][k // 3 % 3]},
}


@pytest.mark.parametrize("scene", [2, 4, 7])
@pytest.mark.parametrize("name", CHANGES)
def test_tracking_is_no_worse_when_the_envelope_changes(name, scene):
    frames = [frame(scene=scene, seed=k, step=k, **CHANGES[name](k)) for k in range(10)]
    cold, tracked = cold_and_tracked(CONFIG, frames)
    assert tracked < cold + 1


@in_most_scenes
def test_a_new_scene_starts_cold(seed):
    tracker, cold = (make_estimator("bpd-refined", CONFIG, track=on) for on in (True, False))
    tracker.estimate(frame(["taper"], seed, 0)[1])
    observations = frame(["taper"], seed, 1)[1] + frame([], seed + 50, 1, snr_db=99)[1]
    ours, theirs = (each.estimate(observations).channel for each in (tracker, cold))
    assert np.allclose(ours, theirs, atol=1e-3)


def test_a_path_with_an_envelope_has_its_doppler_and_keeps_its_track():
    tracker, seen, work = make_estimator("bpd-refined", CONFIG, track=True), set(), []
    for k in range(6):
        estimate, paths = (
            tracker.estimate(frame(["shadow", "Doppler"], 0, k, step=k)[1]),
            tracker.fitter.paths,
        )
        assert np.degrees([each.turn_rad for each in estimate.paths]) == pytest.approx(
            [8, -5, 3], abs=0.3
        )
        (row,) = paths.envelopes
        seen.add(paths.state.track_ids[row])
        work.append(paths.budget.spent)
    assert len(seen) == 1
    assert np.median(work[1:]) < work[0] / 2  # the envelope is not found anew


def test_a_path_with_an_envelope_is_pruned():
    estimator = make_estimator("bpd-refined", CONFIG)
    estimator.estimate(frame(["taper"], 0, 0)[1])
    paths = estimator.fitter.paths
    assert len(paths.envelopes) == 1
    assert paths.prune(1e6)
    assert (paths.count, paths.envelopes) == (0, {})
    assert np.allclose(paths.residual.values, paths.residual.observed, atol=1e-4)


@pytest.mark.parametrize("terms", [["taper", "tilt"], ["shadow", "spurs"], ["tilt", "interferer"]])
def test_the_residual_is_the_observations_less_the_channel_that_is_reported(terms):
    estimator = make_estimator("bpd-refined", CONFIG)
    estimate, residual = estimator.estimate(frame(terms, 0, 0)[1]), estimator.fitter.residual
    sensed = estimate.channel / residual.scale @ residual.sensing.matrix.T
    assert np.linalg.norm(sensed - residual.model) < 2e-3 * np.linalg.norm(sensed)
