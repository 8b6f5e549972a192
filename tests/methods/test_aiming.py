"""`aim_combiner`: what it gains, and that the hardware can form what it asks for."""

import numpy as np
import pytest
from arrays import source
from chance import in_most_scenes
from helpers import change, db, gaussian
from motion import URBAN, WALK, fading, follow, is_honest, observe, settled, unit, walking

from nfbpd_core import aim_combiner, make_estimator, nmse, random_combiner
from nfbpd_core.frames import Frame, FrameId
from nfbpd_core.model.combiner import table_indices
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.trackers import Trackers

BEAMS = np.fft.fft(np.eye(256))[:, :128] / np.sqrt(128)


def tracker(config, frames=4):
    estimator = make_estimator("bpd-refined", config, track=True)
    follow(config, walking(config, frames), "aimed", estimator)
    return estimator


@pytest.mark.parametrize(
    ("config", "channels", "gain_db"),
    [(WALK, walking, 6), (URBAN, fading, 2)],
    ids=["rays", "diffuse"],
)
@in_most_scenes
def test_aimed_pilots_beat_fixed_ones(config, channels, gain_db, seed):
    fixed, aimed = (follow(config, channels(config, 24, seed), plan) for plan in ("fixed", "aimed"))
    assert settled(aimed[0]) < settled(fixed[0]) - gain_db
    assert is_honest(*aimed)


def test_a_quarter_of_the_slots_does_better_than_cold_frames():
    channels = walking(WALK, 24)
    aimed = follow(change(WALK, num_slots=4), channels, "aimed")[0]
    assert settled(aimed) < settled(follow(WALK, channels, track=False)[0]) - 2


def test_a_new_path_is_found_at_once():
    levels = []
    for channels in (walking(WALK, 11, seed) for seed in range(5)):
        channels[10] = unit(channels[10] + 0.1 * source(WALK, 0.05, 0, 20))
        levels.append(follow(WALK, channels, "aimed")[0][10])
    assert np.median(levels) < -33  # without that path, it would be -20


def test_four_users_share_the_rows():
    users = list(zip(*(walking(WALK, 16, seed) for seed in range(4)), strict=True))

    def level_db(aims):
        estimators = [make_estimator("bpd-refined", WALK, track=True) for _ in range(4)]
        rng, errors = np.random.default_rng(0), []
        for channels in users:
            combiner = aim_combiner(WALK, estimators) if aims else random_combiner(WALK)
            errors.append(
                [
                    nmse(each.estimate(observe(WALK, h, combiner, rng), None, combiner).channel, h)
                    for each, h in zip(estimators, channels, strict=True)
                ]
            )
        return db(np.mean(errors[8:], axis=0))

    assert (level_db(True) < level_db(False) - 2).all()


@pytest.mark.parametrize("bits", [1, 2, 6])
@pytest.mark.parametrize("layout", ["full", "subarrays"])
def test_it_keeps_to_the_shifters_and_the_wiring(bits, layout):
    config = change(WALK, combiner_bits=bits, combiner_layout=layout)
    combiner, random = aim_combiner(config, [tracker(config)]), random_combiner(config)
    assert np.allclose(abs(combiner), abs(random))
    steps = np.angle(combiner) * 2**bits / (2 * np.pi)
    assert np.allclose(steps, steps.round(), atol=1e-4)
    channel = walking(config, 4)[-1].T
    assert np.linalg.norm(combiner @ channel) > 1.3 * np.linalg.norm(random @ channel)


def test_it_takes_only_beams_of_a_table():
    config = change(WALK, beam_table=BEAMS)
    estimator = make_estimator("bpd-refined", config, track=True)
    true, predicted = follow(config, walking(config, 30), "aimed", estimator)
    assert (table_indices(config, aim_combiner(config, [estimator])) >= 0).all()
    assert settled(true) < -38
    # Each frame is blind somewhere, but together they have heard all directions.
    assert predicted[0] > -10
    assert np.median(predicted[15:]) < -30


def test_it_keeps_a_users_own_magnitudes():
    own = gaussian(0, *WALK.combiner_shape) * (np.arange(128) > 7)
    config = change(WALK, combiner_weights=own)
    estimator = make_estimator("bpd-refined", config, track=True)
    assert np.allclose(aim_combiner(config, [estimator]), own)
    follow(config, walking(config, 4), "aimed", estimator)
    assert np.allclose(abs(aim_combiner(config, [estimator])), abs(own), atol=1e-6)


def test_a_digital_array_has_nothing_to_aim():
    config = change(WALK, num_antennas=16, num_rf_chains=16, num_slots=1, combiner_layout="digital")
    assert np.array_equal(aim_combiner(config, [tracker(config)]), random_combiner(config))


@pytest.mark.parametrize("methods", [[], ["bpd-refined"], ["ls", "bpd-refined"]])
def test_with_nothing_known_it_is_the_seeded_combiner(methods):
    estimators = [make_estimator(each, WALK, track=True) for each in methods]
    assert np.array_equal(aim_combiner(WALK, estimators), random_combiner(WALK))


@in_most_scenes
def test_tracks_in_doubt_are_not_aimed_at(seed):
    estimator = make_estimator("bpd-refined", WALK, track=True)
    follow(WALK, [walking(WALK, 1, 4 * seed + k)[0] for k in range(4)], "aimed", estimator)
    assert estimator.uncertainty().confidence < 0.2
    assert tracker(WALK).uncertainty().confidence == pytest.approx(1)


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        (lambda: make_estimator("ls", WALK), "must be a list"),
        (lambda: ["bpd"], "holds a str"),
        (lambda: [make_estimator("ls", URBAN)], "is for 64 antennas, but the config has 128"),
    ],
)
def test_bad_estimators_are_named(estimators, message):
    with pytest.raises(ValueError, match=message):
        aim_combiner(WALK, estimators())


@pytest.mark.parametrize("shape", [None, (8, 16)])
def test_an_estimate_says_where_its_pilots_were_aimed(shape):
    config, settings = change(WALK, array_shape=shape), Settings()
    estimator, channel = settings.build(config, None), source(config, 0.4, 0.3 * bool(shape), 50)
    trackers, rng, lobes = Trackers(lambda: estimator, settings), np.random.default_rng(0), []
    for number in range(10):
        combiner = aim_combiner(config, [estimator])  # a random one at first
        frame = Frame(
            FrameId(0, number), observe(config, channel, combiner, rng), np.ones(16, bool)
        )
        lobes.append(trackers.estimate(frame._replace(combiner=combiner)).estimate.aimed_at)
    assert lobes[0] == ()
    assert lobes[-1][0].angle_rad == pytest.approx(0.4, abs=0.12 if shape else 0.02)
    assert lobes[-1][0].elevation_rad == pytest.approx(
        0.3 if shape else np.nan, abs=0.2, nan_ok=True
    )
    assert lobes[-1][0].power > 10
