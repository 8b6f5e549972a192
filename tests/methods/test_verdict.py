"""Frames that the model can fit and yet get wrong, and where an estimate is judged."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from chance import in_most_scenes
from helpers import SMALL, change, db, frames, gaussian

from nfbpd_core import (
    ChannelModel,
    Emulator,
    Estimate,
    Impairments,
    SystemConfig,
    make_estimator,
    nmse,
)
from nfbpd_core.estimate import with_more_error, with_prediction
from nfbpd_core.metrics import judged_nmse
from nfbpd_core.sweep import run_sweep

MIDDLE = SystemConfig(64, 4, 64, 8, 28e9, 400e6, pilots="qpsk", combiner_bits=3)
FEW = ChannelModel(3, (3, 10))


def judged(config, trials, method="bpd-refined", **options):
    """True and predicted NMSE in dB, and the flags."""
    estimator = make_estimator(method, config, **options)
    found = [estimator.estimate(each.observations) for each in trials]
    true = db([nmse(e.channel, t.channel, True) for e, t in zip(found, trials, strict=True)])
    return true, *np.array([(e.predicted_nmse_db, e.poor_fit) for e in found], float).T


def test_the_verdict_follows_the_prediction_and_nan_is_poor():
    plain = Estimate(np.ones((1, 1)))
    flags = [with_prediction(plain, each).poor_fit for each in (0.01, 0.05, math.nan)]
    assert flags == [False, True, True]
    assert with_more_error(with_prediction(plain, 0.02), 0.02).poor_fit


def test_the_calibrations_own_error_counts_in_the_verdict():
    config, model = change(MIDDLE, self_calibrate=True), ChannelModel(1, (3, 10), turnover=0)
    trials = frames(
        config, 30, snr_db=15, model=model, impairments=Impairments(antenna_error_deg=45)
    )
    _, predicted, flags = judged(config, trials)
    assert flags.any()
    np.testing.assert_array_equal(flags, predicted > -15)


@pytest.mark.parametrize("track", [False, True])
@pytest.mark.parametrize("slots", [1, 2, 8])
def test_an_interferer_on_a_digital_array_is_cancelled_or_flagged(slots, track):
    config = SystemConfig(32, 32, 64, slots, 28e9, 400e6, combiner_layout="digital")
    trials = frames(
        config, 8, snr_db=20, seed=3, model=FEW, impairments=Impairments(interferer_db=10)
    )
    true, _, flags = judged(config, trials, track=track)
    assert flags[true > -12].all()
    assert slots < 8 or np.median(true) < -25


@pytest.mark.parametrize("track", [False, True])
def test_chains_gains_that_an_envelope_would_absorb_are_flagged(track):
    config = change(MIDDLE, combiner_layout="subarrays", num_slots=16)
    trials = frames(config, 8, snr_db=20, model=FEW)
    spoilt = [
        change(each, observations=each.observations * np.exp([0, 0.8j, -0.5j, 0.6j]))
        for each in trials
    ]
    true, predicted, flags = judged(config, spoilt, track=track)
    assert (true.min() > -10, flags.all(), (predicted > true - 6).all()) == (True, True, True)
    assert not judged(config, trials, track=track)[2].any()


def dense_frames(errors):
    model = ChannelModel(
        6, (3, 10), rays=20, delay_spread_s=3e-9, angle_spread_rad=0.1, motion_m=1e-3
    )
    config = change(MIDDLE, num_antennas=32, num_slots=4)
    channels = [each.channel * errors for each in frames(config, 8, model=model)]
    return config, frames(config, 8, trace=np.array(channels), snr_db=20)


@pytest.mark.parametrize("track", [False, True])
def test_a_dense_channel_on_an_uncalibrated_array_is_no_worse_than_least_squares(track):
    config, trials = dense_frames(np.exp(1j * np.angle(gaussian(0, 32))))
    true, predicted, flags = judged(config, trials, track=track)
    assert true.mean() < judged(config, trials, "ls")[0].mean() + 0.5
    assert (flags.all(), np.abs(predicted - true).max() < 4) == (True, True)


@pytest.mark.parametrize("is_corrected", [False, True])
def test_one_chain_with_phase_noise(is_corrected):
    config = change(MIDDLE, num_rf_chains=1, num_slots=32, correct_slot_phase=is_corrected)
    trials = frames(config, 8, snr_db=20, model=FEW, impairments=Impairments(phase_walk_deg=15))
    true, _, flags = judged(config, trials, track=True)
    assert np.median(true) < -25 if is_corrected else np.median(true) > -12
    assert (flags[true > -10].all(), flags[true < -25].any()) == (True, False)


ROWS = np.arange(64)[:, None]
SPOILT = {
    "mirrored": lambda y: y[:, ::-1].conj(),
    "its own chain gains": lambda y: y * [1, 1j, 1, 0.5],
    "its own filter": lambda y: y * np.exp((0.3 + 0.4j) * np.sin(ROWS / 5)),
    "healthy": lambda y: y,
}


@pytest.mark.parametrize("name", SPOILT)
@in_most_scenes
def test_a_faulty_user_does_not_spoil_the_others_calibration(name, seed):
    config = SystemConfig(64, 4, 64, 16, 28e9, 2e9, self_calibrate=True)
    errors = Impairments(antenna_error_deg=20, chain_phase_deg=90)
    source = Emulator(config, snr_db=15, users=2, seed=seed, model=FEW, impairments=errors)
    first = make_estimator("bpd-refined", config, max_work=4)
    second, levels = first.clone(), []
    for _ in range(40):
        own, other = next(source), next(source)
        levels.append(db(nmse(first.estimate(own.observations).channel, own.channel, True)))
        second.estimate(SPOILT[name](other.observations))
    assert np.median(levels[25:]) < -33
    assert name != "healthy" or first.schedule is second.schedule


@pytest.mark.parametrize(
    "changes", [{"guard_subcarriers": (3, 5)}, {"pilots": [0] * 3 + [1] * 40 + [0] * 5}]
)
def test_only_the_band_between_the_guards_is_judged(changes):
    truth = gaussian(0, 48, 64)
    estimate = np.vstack([0 * truth[:3], 1.1 * truth[3:43], 0 * truth[43:]])
    assert judged_nmse(estimate, truth, change(SMALL, **changes)) == pytest.approx(0.01)
    if "pilots" not in changes:
        shifted = (np.fft.ifftshift(each, axes=0) for each in (estimate, truth))
        assert judged_nmse(*shifted, change(SMALL, fft_order=True, **changes)) == pytest.approx(
            0.01
        )


def test_the_sweeps_yardsticks_pass_over_guards_and_gaps():
    def levels(seed, **changes):
        keys = {"points": [20], "trials": 3, "progress": False, "seed": seed}
        methods = ["oracle-ls", "bpd-refined", "bound"]
        with ThreadPoolExecutor(1) as executor:
            config = change(SMALL, **changes)
            rows = run_sweep("snr", config=config, methods=methods, executor=executor, **keys)
        return np.array([row.nmse_db for row in rows])

    losses = [
        levels(seed, guard_subcarriers=4, dc_subcarriers=1) - levels(seed) for seed in range(5)
    ]
    assert np.median(losses, axis=0) == pytest.approx([0, 0, 0], abs=2)
