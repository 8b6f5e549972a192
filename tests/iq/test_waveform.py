"""The transmitted frame, its QAM and its packets."""

import itertools

import numpy as np
import pytest
from bench_radio import LINK
from helpers import change, db, gaussian

from nfbpd_core.iq.link import qam
from nfbpd_core.iq.link.packets import Carousel, Reassembly
from nfbpd_core.iq.waveform import Waveform


@pytest.mark.parametrize("pilots", ["ones", "zadoff-chu"])
@pytest.mark.parametrize("guards", [0, 5])
def test_symbols_have_a_prefix_unit_power_and_low_peaks(pilots, guards):
    wave = Waveform(change(LINK, pilots=pilots, guard_subcarriers=guards))
    symbols = wave.samples().reshape(6 + 8, 16 + 64)
    assert np.array_equal(symbols[:, :16], symbols[:, -16:])
    assert np.mean(abs(symbols[:, 16:]) ** 2, axis=1) == pytest.approx(1, rel=1e-4)
    assert db(abs(symbols).max() ** 2) < 3
    spectra = abs(np.fft.fftshift(np.fft.fft(symbols[:, 16:]), axes=1))
    assert np.flatnonzero(spectra.max(axis=0) > 1e-3).tolist() == list(range(guards, 64 - guards))


def test_users_pilots_are_orthogonal_in_every_slot():
    wave = Waveform(change(LINK, num_users=3))
    slots = np.stack([wave.samples(user)[12 * 80 :].reshape(8, -1) for user in range(3)], axis=1)
    overlaps = slots @ slots.conj().transpose(0, 2, 1)
    assert abs(overlaps / overlaps[:, :1, :1] - np.eye(3)).max() < 1e-5


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_qam_is_gray_coded_with_unit_power(bits):
    words = np.array(list(itertools.product((0, 1), repeat=bits)))
    points = qam.modulate(words.ravel(), bits)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    apart = abs(points[:, None] - points) + 9 * np.eye(len(points))
    first, second = np.nonzero(apart < 1.01 * apart.min())
    assert ((words[first] != words[second]).sum(axis=1) == 1).all()
    noisy = points + 0.1 * apart.min() * gaussian(0, len(points))
    assert np.array_equal(qam.demodulate(noisy, bits), words.ravel())
    assert qam.nearest(noisy, bits) == pytest.approx(points)


@pytest.mark.parametrize("size", [0, 1, 240 * 5, 240 * 8, 240 * 9 + 1])
def test_a_file_gets_round_packets_that_always_fail(size):
    data, gathered = np.random.default_rng(size).bytes(size), Reassembly()
    for payload in itertools.islice(Carousel(data, 1024), 30):
        gathered.add(b"x" * 300 + payload[300:])
    assert (gathered.file, gathered.good, gathered.bad) == (data, 60, 60)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"cyclic_prefix": 0}, "cyclic_prefix is 0"), ({"guard_subcarriers": 30}, "4 subcarriers")],
)
def test_frames_that_cannot_work_are_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        Waveform(change(LINK, **changes))
