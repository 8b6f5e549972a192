"""`bpd-refined`. benchmarks/accuracy.py measures the same cases with more trials."""

import json
import sys

import literal
import numpy as np
import pytest
import scipy.stats
from arrays import source
from chance import in_most_scenes
from helpers import (
    MOVING,
    SMALL,
    TABLE_2,
    TRACE,
    accuracy_db,
    change,
    db,
    frames,
    gaussian,
    mean_db,
    run,
)

from nfbpd_core import METHODS, ChannelModel, SystemConfig, make_estimator, nmse
from nfbpd_core.estimate import to_json
from nfbpd_core.model.bounds import oracle_least_squares
from nfbpd_core.model.whitening import Whitener


@pytest.mark.parametrize(
    ("slots", "snr_db", "target"), [(32, 5, -34), (32, -5, -22), (32, 15, -43), (4, 5, -16)]
)
def test_accuracy_on_the_papers_model(slots, snr_db, target):
    assert accuracy_db(change(TABLE_2, num_slots=slots), 40, snr_db=snr_db) < target


def test_independent_gains_lose_nothing():
    trials = frames(TABLE_2, 15, model=ChannelModel(gains="independent"))
    whitener = Whitener(TABLE_2, None)
    told = [
        nmse(oracle_least_squares(whitener, t.observations, t.paths), t.channel) for t in trials
    ]
    assert mean_db(make_estimator("bpd-refined", TABLE_2), trials) < db(np.mean(told)) + 0.5


def test_ray_traced_channel():
    assert accuracy_db(TABLE_2, 3, trace=TRACE) < -25


@pytest.mark.parametrize(
    ("config", "model"),
    [
        (TABLE_2, ChannelModel(distance_m=(3, 3))),
        (TABLE_2, ChannelModel(distance_m=(1e4, 2e4))),
        (TABLE_2, ChannelModel(angle_rad=(1.4, np.pi / 2))),
        (change(TABLE_2, bandwidth_hz=100e6), None),
        (SystemConfig(64, 4, 128, 8, 28e9, 1e9), None),
        (SystemConfig(100, 4, 100, 16, 28e9, 2e9), None),
    ],
)
def test_better_than_bpd_in_every_frame(config, model):
    ours, paper = (make_estimator(method, config) for method in ("bpd-refined", "bpd"))
    for trial in frames(config, 8, model=model):
        assert mean_db(ours, [trial]) < mean_db(paper, [trial]) - 3


@pytest.mark.parametrize(("config", "count"), [(TABLE_2, 40), (SMALL, 2500)])
def test_noise_alone_passes_for_a_path_in_under_one_frame_of_500(config, count):
    estimator, rng = make_estimator("bpd-refined", config, track=True), np.random.default_rng(0)
    combiner, alarms = Whitener(config, None).combiner, 0
    roots = np.linalg.cholesky(combiner @ combiner.conj().transpose(0, 2, 1)).transpose(0, 2, 1)
    for _ in range(count):
        estimate = estimator.estimate(gaussian(rng, *config.frame_shape) @ roots)
        alarms += bool(estimate.paths)
        assert np.isfinite(estimate.channel).all()
    assert alarms <= scipy.stats.poisson.ppf(0.9, max(count / 500, 0.5))  # 8 of 2,500


def test_a_path_that_fades_into_the_noise_is_pruned():
    """A track needs only 6 noise variances to be taken up, so only pruning can drop these."""
    strong, weak = source(TABLE_2, 0.3, 0, 12), source(TABLE_2, -0.6, 0, 20)
    tracker, least = make_estimator("bpd-refined", TABLE_2, track=True), []
    for seed, energy in enumerate(np.tile(np.geomspace(40, 6, 20), 12)):  # in noise variances
        channel = strong + weak * np.sqrt(energy / (128 * 256))
        (trial,) = frames(TABLE_2, 1, trace=channel, snr_db=0, seed=seed)
        tracker.estimate(trial.observations)
        paths = tracker.fitter.paths
        least.append(paths.state.energies[paths.live].min() / paths.noise)
    assert 13 < min(least) < 23  # from 0.6 of the detection threshold, to all of it


def test_reports_the_true_paths():
    truth = [(0.5, 8.0, 1e-6), (-0.9, 14.0, 0.5e-6j), (0.1, 3.0, -0.3e-6)]
    channel = sum(gain * literal.spherical(TABLE_2, angle, r) for angle, r, gain in truth)
    (trial,) = frames(TABLE_2, 1, trace=channel, snr_db=15)
    estimate = make_estimator("bpd-refined", TABLE_2).estimate(trial.observations)
    for path, (angle, distance, gain) in zip(estimate.paths, truth, strict=True):
        assert path.angle_rad == pytest.approx(angle, abs=2e-4)
        assert path.distance_m == pytest.approx(distance, rel=0.03)
        assert path.power == pytest.approx(abs(gain) ** 2, rel=0.03)
        assert path.delay_s == pytest.approx(distance / literal.C % 25.6e-9, abs=1e-12)
    assert estimate.noise_variance == pytest.approx(trial.noise_variance, rel=0.03)
    assert estimate.snr_db == pytest.approx(15, abs=0.2)
    assert not estimate.poor_fit


@pytest.mark.parametrize("gains", ["flat", "independent"])
@in_most_scenes
def test_predicts_its_own_error(gains, seed):
    estimator, misses = make_estimator("bpd-refined", TABLE_2), []
    for trial in frames(TABLE_2, 20, model=ChannelModel(gains=gains), seed=seed):
        estimate = estimator.estimate(trial.observations)
        misses.append(db(nmse(estimate.channel, trial.channel)) - estimate.predicted_nmse_db)
    assert abs(np.mean(misses)) < 1
    assert np.mean(np.abs(misses) < 3) >= 0.9


def test_gains_that_tilt_across_the_band_need_no_more_paths():
    channel = frames(TABLE_2, 1)[0].channel * np.linspace(0.8, 1.2, 256)[:, None]
    (trial,) = frames(TABLE_2, 1, trace=channel)
    estimate = make_estimator("bpd-refined", TABLE_2).estimate(trial.observations)
    assert len(estimate.paths) == 6
    assert db(nmse(estimate.channel, channel)) < -32


@pytest.mark.parametrize(
    "model",
    [
        MOVING,
        change(MOVING, motion_m=0.08),
        ChannelModel(turnover=1),
        change(MOVING, gains="independent"),
    ],
)
def test_tracking_is_as_good_as_starting_cold(model):
    trials = frames(TABLE_2, 30, model=model)
    cold, tracked = (make_estimator("bpd-refined", TABLE_2, track=track) for track in (False, True))
    assert mean_db(tracked, trials) < mean_db(cold, trials) + 1


def test_tracking_finds_births_and_drops_deaths_at_once():
    waves = [literal.spherical(TABLE_2, angle, 15 + 4 * angle) for angle in (-0.6, 0.2, 1.0)]
    estimator = make_estimator("bpd-refined", TABLE_2, track=True)
    for seed, gains in enumerate([(1, 1, 0), (1, 1, 0.1), (0, 1, 0.1), (0, 0, 0), (1, 0, 0)]):
        (trial,) = frames(TABLE_2, 1, trace=np.tensordot(gains, waves, 1), seed=seed)
        assert len(estimator.estimate(trial.observations).paths) == np.count_nonzero(gains)


def test_a_birth_too_faint_to_raise_its_block_is_still_found():
    strong, faint = source(TABLE_2, 0.3, 0, 12), source(TABLE_2, -0.6, 0, 20)
    tracker = make_estimator("bpd-refined", TABLE_2, track=True)
    for seed in range(10):
        channel = strong + faint * np.sqrt(60 / (128 * 256)) * (seed > 2)
        (trial,) = frames(TABLE_2, 1, trace=channel, snr_db=0, seed=seed)
        count = len(tracker.estimate(trial.observations).paths)
    assert count == 2


def test_without_tracking_nothing_is_remembered():
    first, second = frames(SMALL, 2, model=MOVING)
    estimator = make_estimator("bpd-refined", SMALL)
    before = estimator.estimate(first.observations).channel
    estimator.estimate(second.observations)
    assert np.array_equal(estimator.estimate(first.observations).channel, before)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("drift", [False, True])
def test_finite_garbage_raises_nothing_and_leaves_no_mark(method, drift):
    config, rng = change(SMALL, correct_slot_phase=drift), np.random.default_rng(0)
    (trial,) = frames(config, 1, snr_db=15)
    estimator = make_estimator(method, config, track=True)
    usual_db = mean_db(estimator, [trial], common_phase=True)
    any_bits = np.frombuffer(rng.bytes(trial.observations.nbytes), np.complex64)
    spike = np.zeros(config.frame_shape, np.complex64)
    spike[3, 7, 1] = 3e38
    for garbage in (
        np.nan_to_num(any_bits).reshape(config.frame_shape),
        spike,
        spike + trial.observations,
        np.full(config.frame_shape, 3e38 - 3e38j),
        np.full(config.frame_shape, 1e-44),
        trial.observations * 1e37,
    ):
        json.dumps(to_json(estimator.estimate(garbage)), allow_nan=False)
        assert mean_db(estimator, [trial], common_phase=True) < usual_db + 1


def test_a_warm_estimator_needs_no_further_kernel():
    program = """
import sys, nfbpd_core as n, numpy as np
from nfbpd_core.stream.factory import Settings
config = n.SystemConfig(correct_slot_phase=True)
estimator = Settings().build(config, None)
kernels = [f for m in list(sys.modules.values()) if "nfbpd_core.kernels" in m.__name__
           for f in vars(m).values() if hasattr(f, "signatures")]
before = sum(len(f.signatures) for f in kernels)
models = n.ChannelModel(distance_m=(0.3, 1)), n.ChannelModel(40, gains="independent")
for model in models:
    estimator.estimate(next(n.Emulator(config, model=model)).observations)
shadowed = next(n.Emulator(config)).channel * (np.arange(256) < 100)
estimator.estimate(next(n.Emulator(config, trace=shadowed)).observations, np.arange(32) > 2)
plain = n.make_estimator("bpd-refined", small := n.SystemConfig(64, 4, 48, 8, 7e9, 5e7), track=True)
for trial, _ in zip(n.Emulator(small, model=n.ChannelModel(rays=30, motion_m=0.001)), range(4)):
    plain.estimate(trial.observations)
assert plain.history.field.work
print(before, sum(len(f.signatures) for f in kernels))
"""
    status, output = run(sys.executable, "-c", program)
    before, after = output.split()[-2:]
    assert (status, after) == (0, before), output


@in_most_scenes
def test_tracking_holds_a_path_that_a_search_would_lose(seed):
    strong, weak = source(TABLE_2, 0.3, 0, 12), source(TABLE_2, -0.6, 0, 20)
    tracker, cold = (make_estimator("bpd-refined", TABLE_2, track=on) for on in (True, False))
    counts = []
    for step, energy in enumerate(np.geomspace(60, 14, 16)):  # in noise variances
        channel = strong + weak * np.sqrt(energy / (128 * 256))
        (trial,) = frames(TABLE_2, 1, trace=channel, snr_db=0, seed=16 * seed + step)
        counts.append([len(each.estimate(trial.observations).paths) for each in (tracker, cold)])
    tracked, searched = (np.array(counts) == 2).sum(axis=0)
    assert tracked > searched


def test_tracks_that_meet_become_one_path():
    tracker = make_estimator("bpd-refined", TABLE_2, track=True)
    for apart in (*np.linspace(0.024, 0, 25), 0, 0):
        channel = source(TABLE_2, 0.3, 0, 12) + source(TABLE_2, 0.3 + apart, 0, 12)
        (trial,) = frames(TABLE_2, 1, trace=channel)
        count = len(tracker.estimate(trial.observations).paths)
        assert apart < 0.02 or count == 2
    assert count == 1


def test_a_distance_that_noise_could_fake_is_not_reported():
    estimator, model = make_estimator("bpd-refined", TABLE_2), ChannelModel(1, (1e5, 2e5))
    found = [estimator.estimate(t.observations).paths[0] for t in frames(TABLE_2, 40, model=model)]
    assert sum(np.isfinite(path.distance_m) for path in found) <= 4


def test_lost_slots_are_as_if_the_combiner_never_had_them():
    present, combiner = np.arange(32) % 4 == 0, Whitener(TABLE_2, None).combiner
    whole = make_estimator("bpd-refined", TABLE_2)
    short = make_estimator("bpd-refined", change(TABLE_2, num_slots=8), combiner[present])
    counts = np.zeros(2)
    for trial in frames(TABLE_2, 30, snr_db=-14):
        both = (
            whole.estimate(trial.observations, present),
            short.estimate(trial.observations[present]),
        )
        counts += [len(each.paths) for each in both]
        assert both[0].noise_variance == pytest.approx(both[1].noise_variance, rel=0.02)
    assert counts[0] >= 0.95 * counts[1]
