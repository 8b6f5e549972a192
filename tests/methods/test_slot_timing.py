"""Slots with phases and delays of their own, under random phases and under a table of beams."""

import numpy as np
import pytest
from chance import in_most_scenes
from helpers import TABLE_2, change, db, frames, gaussian, mean_db
from panel import PANEL, Scene, beam_table

from nfbpd_core import Impairments, make_estimator, nmse, random_combiner
from nfbpd_core.methods.refined.slots.prior import random_walk

ONE_CHAIN = change(PANEL, num_rf_chains=1, num_slots=64)
SWEEP = change(ONE_CHAIN, sector_deg=(55, 25))


def levels_db(config, timing, count=12, combiner=None, method="bpd-refined", seed=0):
    rng, combiner = (
        np.random.default_rng(seed),
        random_combiner(config) if combiner is None else combiner,
    )
    estimator = make_estimator(method, config, combiner)
    return np.array(
        [
            scene.error_db(
                estimator.estimate(scene.slots(rng, combiner, *timing(rng, len(combiner)))).channel
            )
            for scene in (Scene(rng) for _ in range(count))
        ]
    )


def any_phase(rng, count):
    return (rng.uniform(-np.pi, np.pi, count),)


def any_timing(rng, count):
    return *any_phase(rng, count), rng.uniform(-40, 40, count)


def walk(size):
    return lambda rng, count: (np.cumsum(rng.normal(0, size, count)),)


@pytest.mark.parametrize("config", [PANEL, ONE_CHAIN], ids=["four chains", "one chain"])
@in_most_scenes
def test_no_frame_fails_under_any_phase_and_delay(config, seed):
    assert (
        levels_db(change(config, correct_slot_timing=True), any_timing, 15, seed=seed).max() < -35
    )
    assert levels_db(change(config, correct_slot_phase=True), any_phase, 8, seed=seed).max() < -35
    assert levels_db(change(config, correct_slot_phase=True), any_timing, 1, seed=seed).min() > -10


def test_a_real_combiner_does_not_lock_on_the_mirrored_angle():
    config, rng = (
        change(TABLE_2, bandwidth_hz=1e8, correct_slot_phase=True),
        np.random.default_rng(0),
    )
    estimator = make_estimator("bpd-refined", config)
    for frame in frames(config, 30):
        turned = frame.observations * np.exp(2j * np.pi * rng.random((32, 1, 1)))
        assert db(nmse(estimator.estimate(turned).channel, frame.channel, True)) < -30


def test_a_large_frequency_offset_is_found_at_a_low_snr():
    config = change(TABLE_2, correct_slot_phase=True)
    trials = frames(config, 20, snr_db=-10, impairments=Impairments(10, 70))
    assert mean_db(make_estimator("bpd-refined", config), trials, common_phase=True) < -19


def test_tracks_last_while_every_slot_has_its_own_timing():
    config, rng = change(PANEL, correct_slot_timing=True), np.random.default_rng(1)
    estimator, combiner = make_estimator("bpd-refined", config, track=True), random_combiner(config)
    for scene in (Scene(rng), Scene(rng)):
        found = [
            estimator.estimate(scene.slots(rng, combiner, *any_timing(rng, 16))) for _ in range(4)
        ]
        assert max(scene.error_db(each.channel) for each in found) < -36
        assert np.ptp([each.paths[0].delay_s for each in found]) * config.bandwidth_hz < 0.2


def test_other_methods_get_aligned_slots():
    config = change(PANEL, correct_slot_timing=True)
    steady = levels_db(PANEL, walk(0), 3, method="ls")
    assert levels_db(config, any_timing, 3, method="ls").mean() < steady.mean() + 1.5


@pytest.mark.parametrize("radians", [0, 0.1])
def test_narrow_beams_bear_a_phase_walk_of_unknown_size(radians):
    levels = levels_db(change(SWEEP, timing="free"), walk(radians), 10, beam_table()[:, None])
    assert np.median(levels) < (-36 if radians else -41)
    assert levels.max() < -24


@pytest.mark.parametrize("size", [0, 0.02, 0.5])
def test_the_walks_size_is_learnt(size):
    rng, noise, rows = np.random.default_rng(0), 0.05, []
    for _ in range(15):
        true = np.cumsum(rng.normal(0, size, 200)) + 0.003 * np.arange(200)
        measured = true + rng.normal(0, noise, 200)
        found = random_walk(np.eye(200) / noise**2, 0 * true, measured)
        error = np.mean((measured + found.step - true) ** 2)
        rows.append((error, found.covariance.diagonal().mean()))
    # A Kalman smoother's steady variance, and a line's.
    least = max(noise**2 * size / np.hypot(size, 2 * noise), 2 * noise**2 / 200)
    error, variance = np.median(rows, axis=0)
    assert error < 2.5 * least
    assert variance == pytest.approx(least, rel=0.6)


def test_the_bearing_beats_the_strongest_beam_though_the_beams_are_not_as_tabled():
    rng, table, errors = np.random.default_rng(3), beam_table()[:, None], []
    estimator = make_estimator("bpd-refined", change(SWEEP, correct_slot_timing=True), table)
    for scene in (Scene(rng) for _ in range(24)):
        real = table * (1 + 0.3 * gaussian(rng, 64)) * (1 + 0.3 * gaussian(rng, *table.shape))
        estimate = estimator.estimate(scene.slots(rng, real, *any_timing(rng, 64), snr_db=20))
        first = estimate.paths[0]
        errors.append(np.hypot(*(scene.angles[:, 0, 0] - [first.angle_rad, first.elevation_rad])))
    # One scene in twenty is off by about 10 degrees, so seven of 24 have a chance of 1e-4.
    assert np.count_nonzero(np.degrees(errors) > 5) < 7
    assert np.degrees(np.median(errors)) < 2


def test_directions_outside_the_sector_are_not_blind(caplog):
    rng, table = np.random.default_rng(0), beam_table()[:, None]
    slots = Scene(rng).slots(rng, table)
    inside = make_estimator("bpd-refined", SWEEP, table).estimate(slots)
    assert (inside.poor_fit, caplog.text) == (False, "")
    assert inside.predicted_nmse_db < -35
    assert make_estimator("bpd-refined", ONE_CHAIN, table).estimate(slots).poor_fit
    assert "sector_deg" in caplog.text


def test_one_chain_and_a_real_combiner_are_said_to_be_ambiguous(caplog):
    make_estimator("bpd-refined", change(ONE_CHAIN, combiner_bits=1, correct_slot_timing=True))
    assert "mirror" in caplog.text


def test_self_calibration_finds_the_chains_phases_while_the_slots_walk():
    config = change(PANEL, num_rf_chains=2, num_slots=32, timing="free", self_calibrate=True)
    for rng in map(np.random.default_rng, range(4)):
        scene, estimator = Scene(rng), make_estimator("bpd-refined", config)
        slots = scene.slots(rng, random_combiner(config), *walk(1.0)(rng, 32)) * [1, -1 + 0.2j]
        assert scene.error_db(estimator.estimate(slots).channel) < -28
