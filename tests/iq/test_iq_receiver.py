"""From samples to slots and bits, against a radio that shares nothing with the emulated one."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from bench_radio import LINK, Bench, mean
from chance import in_most_scenes
from helpers import change, gaussian

from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.link.equaliser import Decoder, Tally, describe
from nfbpd_core.iq.link.packets import Carousel
from nfbpd_core.iq.waveform import Waveform

WIDE = change(LINK, num_subcarriers=128, cyclic_prefix=32, num_slots=32, guard_subcarriers=0)


def heard(config, *pieces):
    return list(make_front_end(config).receive(pieces))


def levels_db(bench, frames):
    return bench.levels_db(bench.estimates(each.slots[0] for each in frames))


@pytest.mark.parametrize(("offset", "ppm"), [(0.4, -20), (-0.4, 20), (0, 100)])
def test_offsets_and_settling_cost_under_2_db(offset, ppm):
    bench, receiver = Bench(WIDE, seed=1), make_front_end(WIDE)
    capture = bench.frames(13, offset=offset, ppm=ppm, settling=8)
    frames = list(receiver.receive([capture[1234:]]))
    assert len(frames) == 12
    assert mean(levels_db(bench, frames[4:])) < bench.ideal_db(8) + 2
    found = receiver.counters()
    assert found["frequency_offset_hz"] / WIDE.bandwidth_hz * 128 == pytest.approx(offset, abs=3e-3)
    assert found["clock_offset_ppm"] == pytest.approx(ppm, abs=20)


@pytest.mark.parametrize("seed", range(6))
def test_the_frame_is_found_from_any_start_at_0_db(seed):
    bench = Bench(LINK, seed)
    start = np.random.default_rng(seed).integers(200, bench.wave.num_samples)
    frames = heard(LINK, bench.frames(4, snr_db=0, offset=0.3)[start:])
    assert [each.id.frame for each in frames] == [0, 1, 2]
    assert mean(levels_db(bench, frames)) < -17


@pytest.mark.parametrize(
    "changes",
    [
        {"fft_order": True},
        {"pilots": "qpsk", "dc_subcarriers": 1},
        {"pilot_comb": 2},
        {"combiner_layout": "subarrays"},
        {"dead_rf_chains": (1,)},
    ],
    ids=str,
)
def test_other_configs(changes):
    bench = Bench(config := change(LINK, **changes))
    capture = bench.frames(3, offset=0.1)
    capture[:, list(config.dead_rf_chains)] = np.nan
    frames = heard(config, capture)
    assert len(frames) == 3
    assert mean(levels_db(bench, frames)) < -22


@in_most_scenes
def test_pieces_of_any_length_give_the_same_slots(seed):
    capture = Bench(LINK).frames(12, offset=0.2)
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(capture), 200))
    whole, parts = heard(LINK, capture), heard(LINK, *np.split(capture, cuts))
    assert len(whole) == 12
    np.testing.assert_allclose([f.slots for f in parts], [f.slots for f in whole], atol=1e-4)


def test_the_window_follows_a_user_who_moves_away():
    bench, receiver = Bench(LINK), make_front_end(LINK)
    capture = bench.frames(30, snr_db=15)
    slower = np.insert(capture, np.arange(1, 30) * bench.wave.num_samples, 0, axis=0)
    frames = list(receiver.receive([slower]))
    assert (len(frames), receiver.counters()["locks"]) == (30, 1)
    assert max(levels_db(bench, frames[-8:])) < -30


@pytest.mark.parametrize("lost", [23, 80, 333, 1500])
def test_lost_samples_cost_two_frames_and_spoil_none(lost):
    bench = Bench(LINK)
    capture, at = bench.frames(8, offset=0.2), 3 * bench.wave.num_samples + 700
    frames = heard(LINK, capture[:at], capture[at + lost :])
    assert len(frames) >= 6
    assert max(levels_db(bench, frames)) < -20


def test_rx_time_keeps_the_frame_numbers_over_a_gap():
    bench, receiver = Bench(LINK), make_front_end(LINK)
    capture, length = bench.frames(9), bench.wave.num_samples
    frames = []
    for first, end in (0, 2 * length + 600), (5 * length + 600, 9 * length):
        frames += receiver.add(capture[first:end], first / Fraction(LINK.bandwidth_hz))
    frames += receiver.flush()
    assert [each.id.frame for each in frames] == [0, 1, 6, 7, 8]
    assert receiver.counters()["gaps"] == 1
    assert frames[-1].id.time_ns == pytest.approx(9e9 * length / LINK.bandwidth_hz, abs=3)


def unrelated_ofdm(count):
    bodies = gaussian(1, count // 80, 64, 4)
    return np.concatenate([bodies[:, -16:], bodies], axis=1).reshape(-1, 4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda n: gaussian(0, n, 4), "no OFDM symbols"),
        (lambda n: gaussian(0, n, 1).repeat(4, 1), "no OFDM symbols"),
        (lambda n: gaussian(0, n, 4) + 30 * np.exp(0.3j * np.arange(n))[:, None] + 9, "no OFDM"),
        (unrelated_ofdm, "no sync among them"),
        (lambda n: np.zeros((n, 4)), "all zeros"),
        (lambda n: np.full((n, 4), np.nan), "not finite"),
    ],
    ids=["noise", "the same noise", "tones", "other OFDM", "zeros", "NaN"],
)
def test_it_never_locks_on_anything_else(make, words):
    receiver = make_front_end(LINK)
    assert not list(receiver.receive([make(400_000)]))
    assert receiver.counters()["locks"] == 0
    assert words in receiver.why_no_frame()


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 15), ("16qam", 25), ("64qam", 35)])
def test_data_comes_back(modulation, snr_db):
    config = change(LINK, data_symbols=60, modulation=modulation)
    bench, decoder = Bench(config), Decoder(config)
    payload = np.random.default_rng(0).bytes(bench.wave.payload_bytes)
    sent = np.concatenate([bench.wave.samples(0, each) for each in (b"", b"", payload, b"")])
    capture = bench.capture(sent, snr_db, offset=0.3, ppm=20)
    capture *= np.exp(1.2j * np.sin(np.arange(len(capture)) / 6000))[:, None] ** 0.5
    decoded = [decoder.decode(each.data)[0] for each in heard(config, capture)]
    assert [each.payload for each in decoded] == [
        *[bytes(len(payload))] * 2,
        payload,
        bytes(len(payload)),
    ]
    assert decoder.tallies[0].counters()["bit_error_rate"] == pytest.approx(1 / 8, abs=0.02)
    assert -snr_db - 9 < decoded[-1].evm_db < -snr_db + 5


@pytest.mark.parametrize("data", [b"", b"hi", bytes(900), bytes(range(250))], ids=len)
def test_a_file_that_never_passes_is_not_taken_for_the_pattern(data):
    wave = Waveform(change(LINK, data_symbols=30, modulation="16qam"))
    tally, payloads = (
        Tally(wave, 0),
        iter(Carousel(data, wave.payload_bytes) if data else [b""] * 40),
    )
    for seed, payload in zip(range(40), payloads, strict=False):
        tally.add(wave.data_symbols(0, payload) + 0.5 * gaussian(seed, *wave.data_shape))
    counts = tally.counters()
    assert (tally.packets.good, np.isnan(counts["bit_error_rate"])) == (0, bool(data))
    assert ("or worse" in describe(counts)) == bool(data)
    assert counts["evm_db"] < -7 if data else counts["evm_db"] == pytest.approx(-6, abs=0.2)


def test_the_equaliser_of_a_wide_band_is_small_and_accurate():
    config = change(LINK, num_subcarriers=32768, num_antennas=4, num_rf_chains=1, data_symbols=3)
    tracemalloc.start()
    decoder = Decoder(config)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    channel = 1 + 0.3 * np.exp(-2j * np.pi * np.arange(32768) * 0.23)
    data = (decoder.waveform.grid()[-3:] * channel)[..., None] + 0.01 * gaussian(0, 3, 32768, 1)
    assert (peak < 2**26, decoder.decode(data)[0].evm_db < -37.5) == (True, True)
