"""From a few rays to a dense field, and what an estimate says of its own quality."""

import math

import numpy as np
import pytest
from arrays import ARRAYS, SIZES
from chance import in_most_scenes
from helpers import MOVING, SMALL, SMALL_FLAGS, TABLE_2, change, db, frames, gaussian, mean_db
from peer import receiver, slot_messages

from nfbpd_core import (
    ChannelModel,
    Estimate,
    SystemConfig,
    beamforming_weights,
    make_estimator,
    nmse,
)
from nfbpd_core.config import pilot_mask

DIGITAL = SystemConfig(32, 32, 64, 1, 3.5e9, 100e6, combiner_layout="digital")
BEAMS, NARROW = SystemConfig(64, 1, 128, 16, 28e9, 400e6), np.fft.fft(np.eye(64))[::4, None] / 8


def clusters(rays, **keys):
    return ChannelModel(4, rays=rays // 4, angle_rad=(-1.2, 1.2), **keys)


def judge(estimator, trials, present=None):
    """The estimates, and their NMSE in dB. The prediction and the flag must fit it."""
    estimates = [estimator.estimate(trial.observations, present) for trial in trials]
    piloted = pilot_mask(
        change(estimator.config, pilot_comb=1, dc_subcarriers=0)
    )  # within the guards
    pairs = zip(estimates, trials, strict=True)
    errors = db([nmse(e.channel[piloted], t.channel[piloted]) for e, t in pairs])
    assert np.median(np.abs(errors - [each.predicted_nmse_db for each in estimates])) < 4
    for estimate, error in zip(estimates, errors, strict=True):
        assert estimate.poor_fit == (error > -10) or -20 < error < -10
    return estimates, db(np.mean(10 ** (errors / 10)))


@pytest.mark.parametrize(("rays", "target"), [(40, -27), (80, -23.5), (400, -14.5)])
@in_most_scenes
def test_clusters(rays, target, seed):
    estimates, level = judge(
        make_estimator("bpd-refined", TABLE_2), frames(TABLE_2, 2, model=clusters(rays), seed=seed)
    )
    assert level < target
    assert [each.snr_db for each in estimates] == pytest.approx([5] * 2, abs=1.5)


def test_the_diffuse_term_takes_what_the_paths_leave():
    estimator = make_estimator("bpd-refined", TABLE_2, max_paths=4)
    assert judge(estimator, frames(TABLE_2, 2, model=clusters(400)))[1] < -11


@pytest.mark.parametrize("name", ARRAYS)
def test_a_dense_cluster_on_any_array(name):
    config = change(SIZES, **ARRAYS[name])
    trials = frames(config, 3, model=ChannelModel(1, rays=300, delay_spread_s=3e-9), snr_db=15)
    level = judge(make_estimator("bpd-refined", config, max_paths=2), trials)[1]
    assert level < mean_db(make_estimator("ls", config), trials) - 1


@pytest.mark.parametrize(
    "keys",
    [
        {"guard_subcarriers": 6, "dc_subcarriers": 1, "fft_order": True},
        {"pilot_comb": 2, "min_delay_s": 30e-9},
        {"dead_rf_chains": [2]},
    ],
)
def test_a_dense_cluster_with_gaps(keys):
    config = change(TABLE_2, num_antennas=64, num_slots=12, **keys)
    model = ChannelModel(4, (9.5, 11), (-1, 1), rays=100, delay_spread_s=0.3e-9)
    estimator = make_estimator("bpd-refined", config, max_paths=1)
    assert judge(estimator, frames(config, 3, model=model), np.arange(12) != 3)[1] < -9


@pytest.mark.parametrize("snr_db", [-5, 5, 30])
@pytest.mark.parametrize("kind", ["white", "one delay", "one beam", "200 paths"])
def test_never_worse_than_least_squares_or_bpd(kind, snr_db):
    channel = {
        "white": lambda: gaussian(0, 256, 256),
        "one delay": lambda: np.tile(gaussian(0, 256), (256, 1)),
        "one beam": lambda: np.tile(gaussian(0, 256, 1), 256),
        "200 paths": lambda: frames(TABLE_2, 1, model=ChannelModel(200))[0].channel,
    }[kind]()
    trials = frames(TABLE_2, 1, trace=channel, snr_db=snr_db)
    level = judge(make_estimator("bpd-refined", TABLE_2), trials)[1]
    assert level < min(mean_db(make_estimator(m, TABLE_2), trials) for m in ("ls", "bpd")) + 0.5


def test_tracked_clusters_take_less_work_and_lose_nothing():
    trials, levels, work = (
        frames(TABLE_2, 12, model=clusters(80, motion_m=0.01, turnover=0)),
        [],
        [],
    )
    cold, tracker = (make_estimator("bpd-refined", TABLE_2, track=on) for on in (False, True))
    mean_db(tracker, trials[:3])
    for trial in trials[3:]:
        levels.append([mean_db(each, [trial]) for each in (tracker, cold)])
        work.append([each.fitter.paths.budget.spent for each in (tracker, cold)])
    assert np.diff(np.mean(levels, axis=0)) > -0.5
    assert np.divide(*np.mean(work, axis=0)) < 0.6
    assert not tracker.history.field.work  # these clusters have more taps than its filter


def test_max_work_limits_a_frame_and_repeats_exactly():
    trials, levels = frames(TABLE_2, 2, model=clusters(400, motion_m=0.01, turnover=0)), []
    for work in (1, 4, 12):
        one, two = (make_estimator("bpd-refined", TABLE_2, track=True, max_work=work) for _ in "ab")
        estimates, level = judge(one, trials)
        assert one.fitter.paths.budget.spent < work + 1.5
        assert all(
            np.array_equal(two.estimate(trial.observations).channel, estimate.channel)
            for trial, estimate in zip(trials, estimates, strict=True)
        )
        levels.append(level)
    assert (np.diff(levels) < -2).all()


def test_the_least_work_is_enough_for_a_few_paths():
    trials = frames(TABLE_2, 10, model=MOVING)
    assert mean_db(make_estimator("bpd-refined", TABLE_2, track=True, max_work=1), trials) < -34


@pytest.mark.parametrize("method", ["bpd-refined", "ls"])
def test_noise_that_cannot_be_told_from_channel(method, caplog):
    trials = frames(DIGITAL, 2, trace=gaussian(0, 64, 32), snr_db=30)
    estimator = make_estimator(method, DIGITAL)
    for trial in trials:
        estimate = estimator.estimate(trial.observations)
        assert np.isnan(
            [estimate.noise_variance, estimate.snr_db, estimate.predicted_nmse_db]
        ).all()
        assert db(nmse(estimate.channel, trial.channel)) < -29
    assert caplog.text.count("noise_variance") == 1
    told = make_estimator(method, DIGITAL, noise_variance=trials[0].noise_variance)
    assert told.estimate(trials[0].observations).snr_db == pytest.approx(30, abs=0.3)


def test_known_noise_keeps_a_white_part_beside_a_ray():
    channel = frames(DIGITAL, 1, model=ChannelModel(1))[0].channel
    channel = channel / np.abs(channel).mean() + 0.3 * gaussian(0, 64, 32)
    trials = frames(DIGITAL, 2, trace=channel, snr_db=30)
    estimator = make_estimator("bpd-refined", DIGITAL, noise_variance=trials[0].noise_variance)
    assert judge(estimator, trials)[1] < -29.5


@pytest.mark.parametrize("keys", [{}, {"guard_subcarriers": 4}, {"num_slots": 32}])
def test_least_squares_reports_its_noise(keys):
    config = change(SMALL, **keys)
    (trial,) = frames(config, 1, snr_db=10)
    estimate = make_estimator("ls", config).estimate(trial.observations)
    assert estimate.noise_variance == pytest.approx(trial.noise_variance, rel=0.25)


def test_mmse_weights_say_when_the_noise_is_unknown(caplog):
    from nfbpd_core.beamforming.weights import _warn_once

    _warn_once.cache_clear()
    users = [Estimate(trial.channel) for trial in frames(SMALL, 2)]
    assert np.isfinite(beamforming_weights("mmse", SMALL, users)).all()
    assert "noise_variance" in caplog.text


def test_a_blind_combiner_is_reported_and_counted(caplog):
    make_estimator("bpd-refined", BEAMS)
    assert not caplog.text
    estimator = make_estimator("bpd-refined", BEAMS, NARROW)
    assert "almost blind in 3" in caplog.text
    trials = frames(BEAMS, 12, NARROW, model=ChannelModel(3))
    predicted = [10 ** (estimator.estimate(t.observations).predicted_nmse_db / 10) for t in trials]
    assert db(np.mean(predicted)) == pytest.approx(mean_db(estimator, trials), abs=4)


def test_paths_too_faint_to_find_are_counted():
    rays = (frames(TABLE_2, 1, model=ChannelModel(1), seed=seed)[0].channel for seed in range(40))
    sizes = np.append(1, np.geomspace(0.03, 0.005, 39))
    channel = sum(size * ray / np.abs(ray).mean() for size, ray in zip(sizes, rays, strict=True))
    judge(make_estimator("bpd-refined", TABLE_2), frames(TABLE_2, 5, trace=channel))


def test_small_errors_of_the_antennas_are_counted():
    channel = frames(TABLE_2, 1)[0].channel * (1 + 0.04 * gaussian(0, 256))
    judge(make_estimator("bpd-refined", TABLE_2), frames(TABLE_2, 5, trace=channel))


@pytest.mark.parametrize(
    "keys", [{"noise_variance": -1}, {"noise_variance": math.nan}, {"max_work": 0.5}]
)
def test_bad_settings_are_named(keys):
    with pytest.raises(ValueError, match=next(iter(keys))):
        make_estimator("bpd-refined", SMALL, **keys)


def test_the_estimate_command_takes_the_noise(nfbpd):
    np.save("y.npy", frames(SMALL, 1)[0].observations)
    usual, told = (
        nfbpd("estimate", "y.npy", "-o", "H.npy", "--overwrite", *SMALL_FLAGS, *more)[1]
        for more in ((), ("--noise-variance", 1e-3))
    )
    assert "noise variance 0.001," in told
    assert "noise variance 0.001," not in usual


def test_the_receiver_takes_the_settings_and_lists_the_strongest_paths():
    (trial,) = frames(TABLE_2, 1, model=clusters(80))
    settings = {"noise_variance": trial.noise_variance, "max_work": 12}
    whole = make_estimator("bpd-refined", TABLE_2, **settings).estimate(trial.observations)
    with receiver(
        "--noise-variance", trial.noise_variance, "--max-work", 12, "--timeout-s", 30
    ) as link:
        link.send(slot_messages(trial.observations, 0))
        header, _, message = link.receive()
    assert header.slots == 32
    assert len(whole.paths) > len(message["paths"]) == 32
    assert [each["power"] for each in message["paths"]] == [p.power for p in whole.paths[:32]]
    assert message["noise_variance"] == pytest.approx(trial.noise_variance)
