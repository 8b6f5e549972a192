"""Users with no trigger and crystals of their own, against a radio in plain numpy."""

import hashlib
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from chance import in_most_scenes
from helpers import change, gaussian
from panel import FREE, Lab, beam_table

from nfbpd_core.iq import make_front_end, make_waveform

ONE_CHAIN = change(FREE, num_rf_chains=1, num_slots=64)


def with_users(count):
    """At the least dwell."""
    return change(FREE, num_users=count, dwell_samples=None)


def test_the_period_is_as_documented():
    steps = np.frombuffer(hashlib.shake_256(b"nfbpd free 1").digest(256), "<u2") % 256
    bins = np.fft.fftshift(np.fft.fft(make_waveform(with_users(2)).samples(1), norm="ortho"))
    wanted = np.exp(2j * np.pi * steps / 256) * np.sqrt(128 / 112)
    np.testing.assert_allclose(bins, np.pad(wanted[8:-8], 8), atol=1e-5)


@pytest.mark.parametrize(
    "ppm",
    [[9.5], [-2], [1.9, -1.1], [3, 3], [-8, 0.3, 4.4], [9, -9, 1, 1.01], [2, 2, 2, 2]],
    ids=str,
)
@in_most_scenes
def test_users_are_found_and_separated(ppm, seed):
    lab = Lab(with_users(len(ppm)), seed)
    frames = lab.receive(lab.free(ppm))
    assert [each.id.frame for each in frames] == [0, 1, 2, 3]
    assert lab.errors_db(frames).max() < -41
    found = lab.front_end.counters()["users"]
    assert [each["frequency_offset_hz"] / 28e3 for each in found] == pytest.approx(ppm, abs=0.005)
    assert [-each["clock_offset_ppm"] for each in found] == pytest.approx(ppm, abs=0.7)
    assert abs(lab.front_end.switch.first_sample - 777) < 6


@in_most_scenes
def test_a_user_20_db_under_another_is_found(seed):
    lab = Lab(with_users(2), seed)
    lab.scenes[1].vectors *= 0.1
    assert lab.errors_db(lab.receive(lab.free([4, -3], snr_db=30))).max() < -30


@pytest.mark.parametrize(
    ("changes", "keywords", "most_db"),
    [
        ({"dwell_samples": 1100, "settling_samples": 768}, {"linewidth_hz": 100, "frames": 6}, -41),
        ({"dwell_samples": 40_000, "num_slots": 8}, {"linewidth_hz": 100, "frames": 4}, -40),
        ({"num_rf_chains": 1, "num_slots": 64}, {"linewidth_hz": 100}, -39),
        ({}, {"snr_db": -3}, -22),
        ({"fft_order": True, "pilots": "qpsk", "dc_subcarriers": 3}, {}, -41),
        ({"pilot_comb": 2, "combiner_layout": "subarrays"}, {}, -36),
        ({"dead_rf_chains": (1,)}, {}, -40),
    ],
    ids=str,
)
@in_most_scenes
def test_other_labs(changes, keywords, most_db, seed):
    lab = Lab(change(FREE, **changes), seed)
    samples = lab.free([-6.5], **keywords) + np.complex64(0.2 - 0.1j)
    samples[:, list(lab.config.dead_rf_chains)] = np.nan
    frames = lab.receive(samples)
    assert len(frames) >= 3
    assert lab.errors_db(frames).max() < most_db


@in_most_scenes
def test_slot_0_is_found_under_a_table_of_beams(seed):
    lab = Lab(change(ONE_CHAIN, sector_deg=(55, 25)), seed, beam_table()[:, None])
    assert lab.errors_db(lab.receive(lab.free([2.4], 4, start=5000))).max() < -30


def test_the_seeded_order_of_a_table_leaves_no_doubt_about_slot_0(caplog):
    lab = Lab(change(ONE_CHAIN, sector_deg=(55, 25), beam_table=beam_table()), 10)
    for start in (777, 5000, 12345):
        assert lab.errors_db(lab.receive(lab.free([2.4], 3, start=start))).max() < -30
    assert "slot 0" not in caplog.text


def test_slot_0_is_found_on_an_array_that_is_not_calibrated():
    for seed in range(6):
        lab = Lab(FREE, seed)
        lab.scenes[0].vectors *= np.exp(0.45j * lab.rng.normal(size=64))
        lab.receive(lab.free([1], start=3000) * np.exp(2j * np.pi * lab.rng.random(4)))
        assert abs(lab.front_end.switch.first_sample - 3000) < 40


@pytest.mark.parametrize(
    ("given", "late"), [(777, 0), (777 + 5120, 0), (650, 127), (777 + 960, -960)]
)
def test_a_wrong_start_is_named_and_does_no_harm(caplog, given, late):
    lab = Lab(change(FREE, switch_start_sample=given))
    assert lab.errors_db(lab.receive(lab.free([2]))).max() < -41
    assert lab.front_end.counters()["switch_late_samples"] == pytest.approx(late, abs=6)
    assert ("switch_start_sample" in caplog.text) == bool(late)


def test_one_frame_is_enough_and_pieces_of_any_length_give_the_same():
    lab = Lab(FREE)
    assert lab.errors_db(lab.receive(lab.free([1], 1, start=0))).shape == (1, 1)
    samples = lab.free([1], 12)
    cuts = np.sort(lab.rng.integers(0, len(samples), 200))
    whole, parts = lab.receive(samples), lab.receive(*np.split(samples, cuts))
    assert len(whole) == 11
    np.testing.assert_allclose([f.slots for f in parts], [f.slots for f in whole], atol=1e-5)


def test_a_users_clock_moves_neither_its_paths_nor_its_lock():
    lab = Lab(with_users(2))
    frames = lab.receive(lab.free([60, -45], 40))
    assert (len(frames), lab.front_end.counters()["locks"]) == (39, 1)
    first, last = frames[2].slots[0], frames[-1].slots[0]
    assert abs(np.vdot(first, last)) > 0.93 * np.vdot(first, first).real
    assert lab.errors_db(frames[-3:]).max() < -40


@pytest.mark.parametrize("lost", [23, 128, 320, 640, 1999])
def test_lost_samples_cost_a_few_frames_and_spoil_at_most_one(lost):
    lab = Lab(FREE)
    samples, at = lab.free([2], 12), 4 * lab.length + 3000
    errors = lab.errors_db(lab.receive(samples[:at], samples[at + lost :]))
    assert np.count_nonzero(errors < -40) >= max(len(errors) - (lost % 128 == 0), 7)


def test_rx_time_keeps_the_frame_numbers_over_a_gap():
    lab, frames = Lab(change(FREE, switch_start_sample=777)), []
    samples, front_end = lab.free([2], 12), make_front_end(lab.config)
    for first, end in (0, 4 * lab.length), (7 * lab.length + 99, 12 * lab.length):
        frames += front_end.add(samples[first:end], first / Fraction(FREE.bandwidth_hz))
    assert [each.id.frame for each in frames] == [0, 1, 2, 7, 8, 9, 10]
    assert lab.errors_db(frames).max() < -41


@in_most_scenes
def test_a_user_who_joins_later_is_found(caplog, seed):
    lab = Lab(with_users(2), seed)
    state = lab.rng.bit_generator.state
    alone = lab.free([2], 10)[: 4 * lab.length]
    lab.rng.bit_generator.state = state
    frames = lab.receive(alone, lab.free([2, -5], 13)[4 * lab.length :])
    errors = lab.errors_db(frames)
    assert "user 1 is not heard" in caplog.text
    assert errors[:3, 0].max() < -41
    assert errors[4:, 1].max() < -25  # until its offset has been measured on two frames
    assert errors[-3:].max() < -41


def test_an_offset_beyond_the_limit_is_named(caplog):
    lab = Lab(FREE)
    assert lab.errors_db(lab.receive(lab.free([25]))).max() < -41
    assert "25.0 ppm of the carrier. That is beyond the limit" in caplog.text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda n: gaussian(0, n, 4), "nothing repeats"),
        (lambda n: gaussian(0, n, 1).repeat(4, 1), "nothing repeats"),
        (
            lambda n: gaussian(0, n, 4) + 30 * np.exp(0.3j * np.arange(n))[:, None],
            "no user's period",
        ),
        (lambda n: np.resize(gaussian(0, 128, 4), (n, 4)), "no user's period"),
        (lambda n: np.zeros((n, 4)), "all zeros"),
        (lambda n: np.full((n, 4), np.nan), "not finite"),
    ],
    ids=["noise", "the same noise", "a tone", "another period", "zeros", "NaN"],
)
def test_it_never_locks_on_anything_else(make, words):
    front_end = make_front_end(FREE)
    assert not list(front_end.receive([make(60_000)]))
    assert words in front_end.why_no_frame()


def test_memory_does_not_grow():
    lab = Lab(FREE)
    frame, front_end, sizes = lab.free([0], 1), make_front_end(FREE), []
    tracemalloc.start()
    for _ in range(3):
        assert sum(len(list(front_end.add(frame))) for _ in range(100)) > 97
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < frame.nbytes


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"num_users": 8, "dwell_samples": None}, "which is 128"),
        ({"dwell_samples": 10**8}, "at most"),
    ],
)
def test_what_cannot_work_is_refused_with_a_number(changes, words):
    with pytest.raises(ValueError, match=words):
        make_front_end(change(FREE, **changes))
