"""The SRS front end and the estimators, on captures from the literal reading of the standard."""

from fractions import Fraction

import nr
import numpy as np
import pytest
from chance import in_most_scenes
from helpers import db, gaussian

from nfbpd_core import make_estimator
from nfbpd_core.iq import make_front_end

GIVEN = {"switch_start_sample": 0}
WIDER = {"num_subcarriers": 1024, "nr_resource_blocks": 51, "num_antennas": 64}
SLOT = 3840  # samples
HOPS = {"b_srs": 2, "b_hop": 0}


def hear(config, samples):
    front_end = make_front_end(config)
    return front_end, list(front_end.receive(np.array_split(samples, 7)))


def worst_db(config, frames, channels, method="bpd-refined"):
    """Of all users' tracked estimates, none of which may be a poor fit."""
    first, errors = make_estimator(method, config, track=True), []
    for user, truth in enumerate(channels):
        estimator = first.for_user(user)
        for estimate in (estimator.estimate(each.slots[user]) for each in frames):
            assert not estimate.poor_fit
            rows = np.argsort(config.frequencies_hz)
            errors.append(nr.misfit(config, user, estimate.channel[rows], truth))
    return db(max(errors))


@pytest.mark.parametrize(
    ("resources", "keys", "limit_db"),
    [
        ([{}], {}, -38),
        ([{}], {"fft_order": True}, -38),
        ([{"ports": 4, "cyclic_shift": 5, "symbols": 2, "hopping": "sequence"}], {}, -37),
        ([{"comb": 4, "symbols": 4, "hopping": "group", "period_slots": 2}], {}, -35),
        ([{"symbols": 2, "ports": 2}], {"bandwidth_hz": 256 * 120e3, "carrier_hz": 28e9}, -37),
        ([{"c_srs": 0, "ports": 2, "n_shift": 9}], {"bandwidth_hz": 256 * 15e3}, -29),
        ([{}, {"first_symbol": 9, "c_srs": 2, "n_shift": 8, "sequence_id": 3}], {}, -31),
        ([HOPS], {}, -31),
        ([{"c_srs": 2, "b_srs": 1, "b_hop": 0, "symbols": 4, "repetition": 2}], {}, -31),
    ],
)
@in_most_scenes
def test_it_finds_the_timing_and_every_user_s_channel(resources, keys, limit_db, seed):
    config = nr.system(*resources, **keys)
    made = nr.capture(config, 3, seed=seed)
    front_end, frames = hear(config, made.samples[2 * SLOT + 3700 :])
    assert [each.id.frame for each in frames] == [0, 1]
    assert set(front_end.warned) <= {"order"}  # it may doubt slot 0, if it is right
    assert worst_db(config, frames, made.channels) < limit_db


def test_the_start_that_it_finds_can_be_given():
    made = nr.capture(nr.system(HOPS), 3)
    found, _ = hear(nr.system(HOPS), made.samples[5000:])
    start = found.switch.first_sample % found.start_repeats
    assert abs(start - (12 * SLOT - 5000)) < 9
    given, frames = hear(nr.system(HOPS, switch_start_sample=start), made.samples[5000:])
    assert len(frames) == 2
    assert not given.warned


@pytest.mark.parametrize("start", [1000, 5 * SLOT])
def test_a_wrong_start_is_named_and_not_used(start, caplog):
    config = nr.system(switch_start_sample=start)
    made = nr.capture(config, 3)
    assert worst_db(config, hear(config, made.samples)[1], made.channels) < -38
    assert "does not keep to switch_start_sample" in caplog.text


@pytest.mark.parametrize(
    ("other", "offsets"),
    [
        ({"comb_offset": 1}, [0.08, -0.06]),
        ({"cyclic_shift": 4}, [0.3, 0.2]),
        ({"first_symbol": 3}, [0.4, -0.4]),
    ],
)
def test_each_handset_s_offset_is_measured_and_undone(other, offsets):
    config = nr.system({}, other, **GIVEN)
    made = nr.capture(config, snr_db=30, offsets=offsets)
    front_end, frames = hear(config, made.samples)
    found = [each["frequency_offset_hz"] / 30e3 for each in front_end.counters()["users"]]
    assert found == pytest.approx(offsets, abs=0.003)
    assert worst_db(config, frames, made.channels) < -46


@in_most_scenes
def test_ports_keep_their_order_under_a_large_offset(seed):
    config = nr.system({"comb": 4, "ports": 4, "symbols": 4, "hopping": "group"})
    made = nr.capture(config, 2, offsets=[0.45], seed=seed)
    assert worst_db(config, hear(config, made.samples)[1][:1], made.channels) < -28


def test_ports_that_fill_their_delays_leave_each_other_the_noise():
    config = nr.system({"ports": 4, "c_srs": 13}, **GIVEN | WIDER)
    made = nr.capture(config, 1, sizes=[10**-0.5] * 10, most_taps=50)
    estimate = make_estimator("bpd-refined", config).estimate(
        hear(config, made.samples)[1][0].slots[0]
    )
    assert db(nr.misfit(config, 0, estimate.channel, made.channels[0])) < -38
    assert estimate.snr_db == pytest.approx(15, abs=0.6)


def test_timing_advance_steps_and_missing_symbols_cost_little():
    def delays(_, slot):
        return None if slot % 11 == 4 else 4 * (slot > 6) - 6 * (slot > 18)

    config = nr.system(**GIVEN)
    made = nr.capture(config, 3, delays=delays)
    frames = hear(config, made.samples)[1]
    assert [int(each.slots[0].any(axis=(1, 2)).sum()) for each in frames] == [11, 11, 11]
    assert worst_db(config, frames, made.channels) < -37


def test_it_follows_a_clock_that_drifts_by_more_than_the_prefix():
    config = nr.system({"first_symbol": 7})
    made = nr.capture(config, 12)
    front_end, frames = hear(config, np.delete(made.samples, np.s_[100 :: 4 * SLOT], axis=0))
    assert len(frames) == 12
    assert front_end.counters()["locks"] == 1
    assert front_end.counters()["clock_offset_ppm"] == pytest.approx(-1e6 / (4 * SLOT), rel=0.1)
    assert worst_db(config, frames[-2:], made.channels) < -37


def test_a_timed_gap_keeps_the_lock_and_an_untimed_one_is_survived():
    config, rate = nr.system(**GIVEN), 256 * 30000
    made, (cut, resume) = nr.capture(config, 6), (17 * SLOT, 27 * SLOT + 999)
    timed = make_front_end(config)
    frames = [
        *timed.add(made.samples[:cut], Fraction(0)),
        *timed.add(made.samples[resume:], Fraction(resume, rate)),
    ]
    assert [each.id.frame for each in frames] == [0, 3, 4, 5]
    assert timed.counters()["locks"] == 1
    assert worst_db(config, frames, made.channels) < -38
    untimed, frames = hear(config, np.delete(made.samples, np.s_[cut:resume], axis=0))
    assert (len(frames), untimed.counters()["broken_frames"]) == (4, 1)
    assert worst_db(config, frames, made.channels) < -38


def test_a_loss_of_whole_nr_slots_is_noticed_in_time(monkeypatch):
    monkeypatch.setattr("nfbpd_core.iq.nr.synchroniser._ORDER_S", 0.01)  # every other frame
    config = nr.system(**GIVEN)
    made = nr.capture(config, 6)
    front_end, frames = hear(config, np.delete(made.samples, np.s_[12 * SLOT : 17 * SLOT], axis=0))
    assert front_end.counters()["out_of_step_frames"] == 1
    assert worst_db(config, frames[2:], made.channels) < -38


def test_a_radio_may_start_again():
    config = nr.system()
    made, front_end = nr.capture(config, 3), make_front_end(config)
    before = list(front_end.add(made.samples, Fraction(5)))
    after = list(front_end.add(made.samples[5 * SLOT :], Fraction(1)))
    assert (len(before), len(after)) == (3, 2)
    assert before[0].id.stream != after[0].id.stream
    assert worst_db(config, after, made.channels) < -38


def test_frames_that_nobody_wants_are_skipped():
    config = nr.system(**GIVEN)
    made, front_end = nr.capture(config, 8), make_front_end(config)
    frames = list(front_end.add(made.samples, is_wanted=lambda: False))
    assert [each.id.frame for each in frames] == [0, 6]
    assert worst_db(config, frames, made.channels) < -38


def test_samples_that_are_not_finite_cost_their_symbol():
    config = nr.system(**GIVEN)
    made = nr.capture(config)
    made.samples[3 * SLOT - 100] = np.nan
    frames = hear(config, made.samples)[1]
    assert not frames[0].slots[0, 2].any()
    assert worst_db(config, frames, made.channels) < -37


def test_a_silent_handset_is_named(caplog):
    config = nr.system({}, {"comb_offset": 1, "sequence_id": 9})
    made = nr.capture(config, delays=lambda handset, _: 0 if handset else None)
    front_end, frames = hear(config, made.samples)
    assert len(frames) == 2
    assert front_end.counters()["users"][0] is None
    assert "user 0 (srs 0, port 0) is not heard" in caplog.text


@pytest.mark.parametrize(
    ("resource", "spoil", "words"),
    [
        ({"sequence_id": 1}, np.asarray, "no such SRS. Likely causes.*sequence_id"),
        ({}, lambda each: gaussian(0, *each.shape), "no such SRS"),
        ({}, np.conj, "set swap_iq = true"),
        ({}, np.zeros_like, "all zeros"),
        ({}, lambda each: each[: 13 * SLOT][2 * SLOT :], "one frame has 46080"),
    ],
)
def test_a_capture_without_frames_gets_its_likely_causes(resource, spoil, words):
    front_end, frames = hear(nr.system(resource), spoil(nr.capture(nr.system()).samples))
    assert not frames
    with pytest.raises(ValueError, match=words):
        raise ValueError(front_end.why_no_frame())


@in_most_scenes
def test_slot_0_is_found_among_many_equal_paths(seed):
    config = nr.system({"c_srs": 13} | HOPS, num_slots=20, **WIDER)
    made = nr.capture(config, sizes=[0.3] * 12, most_taps=40, seed=seed)
    front_end, _ = hear(config, made.samples[54321:])
    assert not front_end.warned
    assert abs(front_end.switch.first_sample % (20 * 15360) - (20 * 15360 - 54321)) < 36


def test_the_paper_s_method_gets_the_hops_that_a_slot_lacks():
    config = nr.system(HOPS, **GIVEN)
    made = nr.capture(config, 1)
    assert worst_db(config, hear(config, made.samples)[1], made.channels, "bpd") < -15


@pytest.mark.parametrize(("max_paths", "within_db"), [(None, 4.5), (1, 2.5)])
@in_most_scenes
def test_the_prediction_holds_under_hopping(max_paths, within_db, seed):
    config = nr.system(HOPS, **GIVEN)
    made, estimator = (
        nr.capture(config, 6, seed=seed),
        make_estimator("bpd-refined", config, max_paths=max_paths),
    )
    estimates = [estimator.estimate(each.slots[0]) for each in hear(config, made.samples)[1]]
    errors = [nr.misfit(config, 0, each.channel, made.channels[0]) for each in estimates]
    predicted = np.mean([each.predicted_nmse_db for each in estimates])
    assert predicted == pytest.approx(db(np.mean(errors)), abs=within_db)
