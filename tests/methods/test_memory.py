"""A frame's prior is the last frame's posterior: for rays, and for a diffuse channel."""

import itertools
from functools import cache

import numpy as np
import pytest
from arrays import source
from chance import in_most_scenes
from helpers import change, db
from motion import (
    URBAN,
    WALK,
    add_spurs,
    fading,
    follow,
    is_honest,
    jumping,
    lose_a_slot,
    settled,
    turn_slots,
    unit,
    walking,
)

from nfbpd_core import ChannelModel, Emulator, Impairments, aim_combiner, make_estimator

# The system, its channels, and the dB that memory gains at the least.
KINDS = {"rays": (WALK, walking, 1.0), "diffuse": (URBAN, fading, 2.0)}
each_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def cold_db(kind, seed=0):
    config, channels, _ = KINDS[kind]
    step = 1 if kind == "rays" else 4  # diffuse frames are slow, and their errors are alike
    levels = follow(config, channels(config, 24, seed)[12::step], track=False)[0]
    return db(np.mean(10 ** (levels / 10)))


def assert_remembers(kind, channels=None, keys=None, seed=0, **keywords):
    config, draw, gain_db = KINDS[kind]
    config = change(config, **keys or {})
    true, predicted = follow(config, channels or draw(config, 24, seed), **keywords)
    assert settled(true) < cold_db(kind, seed) - gain_db
    assert settled(predicted) == pytest.approx(settled(true), abs=3)


@each_kind
def test_memory_beats_cold_frames(kind):
    assert_remembers(kind)


@each_kind
@pytest.mark.parametrize("jumps", [{"taps": 5}, {"gain_db": 10}, {"gain_db": 1.5}], ids=str)
def test_the_common_timing_and_gain_may_jump(kind, jumps):
    config, channels, _ = KINDS[kind]
    assert_remembers(kind, jumping(config, channels(config, 24), **jumps))


@each_kind
def test_frames_may_be_missing(kind):
    config, channels, _ = KINDS[kind]
    assert_remembers(kind, [h if k % 5 < 3 else None for k, h in enumerate(channels(config, 40))])


@each_kind
@pytest.mark.parametrize(
    ("keys", "spoil"),
    [
        ({}, add_spurs),
        ({}, lose_a_slot),
        ({"correct_slot_phase": True}, turn_slots),
        ({"self_calibrate": True}, None),
        ({"guard_subcarriers": 4, "dc_subcarriers": 1, "fft_order": True}, None),
        ({"pilot_comb": 2}, None),
        ({"combiner_layout": "subarrays"}, None),
    ],
    ids=["spurs", "lost slots", "slot phases", "calibrating", "holes", "comb", "subarrays"],
)
@in_most_scenes
def test_with_the_other_mechanisms_and_aimed_pilots(kind, keys, spoil, seed):
    config, channels, _ = KINDS[kind]
    config = change(config, **keys)
    assert_remembers(kind, channels(config, 12, seed), keys, seed, spoil=spoil, plan="aimed")


def test_a_cycle_shows_a_diffuse_channel_from_more_sides():
    channels, config = fading(URBAN, 24), change(URBAN, combiner_cycle=8)
    fixed, cycle = (follow(config, channels, plan) for plan in ("fixed", "cycle"))
    assert settled(cycle[0]) < settled(fixed[0]) - 1.5
    assert is_honest(*fixed)
    assert is_honest(*cycle)


def test_how_fast_a_diffuse_channel_changes_is_learnt():
    config = change(URBAN, combiner_cycle=8)
    slow, fast = (follow(config, fading(URBAN, 20, doppler=each), "cycle") for each in (0.02, 2))
    assert settled(slow[0]) < settled(fast[0]) - 1.5
    assert settled(fast[0]) < cold_db("diffuse") - 3
    assert is_honest(*slow)
    assert is_honest(*fast)


@pytest.mark.parametrize(
    ("old", "new", "plan"),
    [
        (walking, walking, "fixed"),
        (walking, walking, "aimed"),
        (fading, fading, "aimed"),
        (fading, walking, "fixed"),
    ],
)
def test_after_a_sudden_change_the_first_frame_is_as_good_as_cold(old, new, plan):
    config, levels = WALK if old is walking else URBAN, []
    for seed in range(1, 4 if old is fading else 9):
        channel, estimator = new(config, 1, seed), make_estimator("bpd-refined", config, track=True)
        follow(config, old(config, 4, seed + 10), plan, estimator)
        combiner = aim_combiner(config, [estimator]) if plan == "aimed" else "fixed"
        (true,), (predicted,) = follow(config, channel, plan, estimator)
        cold = follow(config, channel, combiner, track=False)[0][0]
        levels.append((true, predicted, cold))
    true, predicted, cold = np.transpose(levels)
    assert np.median(true - cold) < 1
    assert np.median(true - predicted) < 3


def test_a_new_ray_in_a_diffuse_channel_is_not_missed():
    gains, misses = [], []
    for channels in (fading(URBAN, 15, seed) for seed in range(3)):
        channels[12:] = [unit(each + 0.5 * source(URBAN, 0.2, 0, 70)) for each in channels[12:]]
        true, predicted = follow(URBAN, channels, "aimed")[:, 12:]
        gains.append(follow(URBAN, channels[12:], track=False)[0] - true)
        misses.append(true - predicted)
    assert np.median(gains, axis=0)[0] > -1
    assert np.median(gains, axis=0)[2] > 2
    assert np.median(misses, axis=0).max() < 2


def test_a_reset_forgets_the_diffuse_channel():
    channels, estimator = fading(URBAN, 6), make_estimator("bpd-refined", URBAN, track=True)
    first = follow(URBAN, channels, "aimed", estimator)
    assert estimator.history.field.is_selected
    estimator.reset()
    assert np.array_equal(follow(URBAN, channels, "aimed", estimator), first)


def test_a_filter_that_does_not_help_backs_off():
    shadowed = [each * (np.arange(128) < 70) for each in walking(WALK, 10, paths=1)]
    estimator, was_filtered = make_estimator("bpd-refined", WALK, track=True), []
    for channel in shadowed:
        assert follow(WALK, [channel], estimator=estimator, snr_db=20)[0] < -30
        was_filtered.append(estimator.history.field.work > 0)
    assert was_filtered[0]
    assert not was_filtered[-1]


def test_a_frame_of_zeros_does_no_harm():
    estimator, channels = make_estimator("bpd-refined", URBAN, track=True), fading(URBAN, 12)
    follow(URBAN, channels[:6], "aimed", estimator)
    assert not estimator.estimate(np.zeros(URBAN.frame_shape)).channel.any()
    assert follow(URBAN, channels[6:], "aimed", estimator)[0][-1] < -12


def test_a_limit_on_the_work_holds_for_the_filter_too():
    estimator = make_estimator("bpd-refined", WALK, track=True, max_work=1)
    true, _ = follow(WALK, fading(WALK, 10), "aimed", estimator)
    assert 0 < estimator.history.field.work <= 0.5
    assert true[-1] < true[0] - 3


def test_the_filter_keeps_a_doubt_that_it_cannot_settle():
    """With as many rows as antennas it can invert any frame, also one that the hardware spoilt."""
    config = change(URBAN, num_antennas=16, num_rf_chains=2, num_slots=8, num_subcarriers=32)
    faults, led = Impairments(antenna_error_deg=30, chain_phase_deg=20), []
    model = ChannelModel(distance_m=(2, 6), motion_m=1e-3)
    for seed in range(6):
        estimator = make_estimator("bpd-refined", config, track=True)
        frames = Emulator(config, snr_db=30, model=model, impairments=faults, seed=seed)
        for frame in itertools.islice(frames, 6):
            estimate = estimator.estimate(frame.observations)
            led += [estimate.poor_fit] * estimator.history.field.is_selected
    assert len(led) > 3
    assert np.mean(led) > 0.7
