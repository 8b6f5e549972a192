"""Least squares over all users' delays, each at its own frequency offset.

A user's matched filter gives its channel, plus what the others leak into it. Each user's channel
lies in the few dimensions that its delays span, so the leak can be solved for and taken off. What
is left in the other dimensions is noise, and stays: the estimator measures it there.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg.blas

from ...kernels.io.periods import fold_periods
from .waveform import FreeWaveform

_RIDGE = 1e-6


class Windows(NamedTuple):
    """Whole periods from each of some dwells. For several users they start a whole number of
    periods apart.
    """

    samples: np.ndarray  # (dwells, periods x M, N_RF)
    starts: np.ndarray  # the index of each one's first

    def part(self, which: slice) -> "Windows":
        return Windows(self.samples[which], self.starts[which])

    @property
    def centres(self) -> np.ndarray:
        return self.starts + self.samples.shape[1] // 2


class MatchedFilter:
    """Its spectra are in the FFT's order, with a column for each window and chain.

    Attributes:
        fractions: of the band, at each bin.
        offsets: the converters' steady offsets, (N_RF,).
    """

    def __init__(self, waveform: FreeWaveform) -> None:
        self.count = count = waveform.config.num_subcarriers
        self.symbols = np.fft.ifftshift(waveform.symbols, axes=1)
        self.has_pilot, self.fractions = (
            np.fft.ifftshift(waveform.has_pilot),
            np.fft.fftfreq(count, 1.0),
        )
        self._size = np.abs(self.symbols).max() ** 2 * np.sqrt(count)
        self.offsets = np.zeros(waveform.config.num_rf_chains, np.complex64)

    def inverse(self, user: int, length: int) -> np.ndarray:
        """(M,): times this, a user's `spectra` of windows of this length are its channel."""
        return (self.symbols[user].conj() * (self.count / length / self._size)).astype(np.complex64)

    def spectra(self, cycles: float, windows: Windows, out: np.ndarray) -> None:
        """Write (M, windows x chains): the FFT of each window's periods, tuned and added."""
        slots, length, _ = windows.samples.shape
        periods = windows.samples.reshape(slots, length // self.count, -1)
        scratch = np.empty((3, periods.shape[2]), np.complex64)
        fold_periods(periods, windows.starts % self.count, cycles, self.offsets, scratch, out)
        if not np.may_share_memory(result := scipy.fft.fft(out, axis=0, overwrite_x=True), out):
            out[:] = result

    def samples(
        self, user: int, cycles: float, channels: np.ndarray, starts: np.ndarray, length: int
    ) -> np.ndarray:
        """(windows, length, any) of a user with these channels, (M, windows x any)."""
        sent = self.symbols[user, :, None].astype(np.complex64)
        period = scipy.fft.ifft(sent * channels, axis=0, norm="ortho")
        period, n = (
            period.reshape(self.count, len(starts), channels.shape[1] // len(starts)),
            np.arange(length),
        )
        samples = period[(starts[:, None] + n) % self.count, np.arange(len(starts))[:, None]]
        return samples * np.exp(2j * np.pi * cycles * n).astype(np.complex64)[:, None]

    def leaks(
        self, cycles: list[float], bases: list[np.ndarray], start: int, length: int
    ) -> np.ndarray:
        """(K, M, all D): the channel that each user seems to have, for each basis column."""
        sent = np.hstack(
            [
                own.astype(np.complex64)[:, None] * basis
                for own, basis in zip(self.symbols, bases, strict=True)
            ]
        )
        periods, owners = (
            scipy.fft.ifft(sent, axis=0, norm="ortho"),
            np.repeat(range(len(bases)), [each.shape[1] for each in bases]),
        )
        apart = -2j * np.pi * np.subtract.outer(cycles, cycles)[:, None]
        sums = np.exp(apart * np.arange(0, length, self.count)[:, None]).sum(axis=1, keepdims=True)
        phasors = sums * np.exp(apart * ((np.arange(self.count) - start) % self.count)[:, None])
        spectra = scipy.fft.fft(phasors.astype(np.complex64)[..., owners] * periods, axis=1)
        return spectra * np.array([self.inverse(k, length) for k in range(len(bases))])[..., None]


class Basis(NamedTuple):
    columns: np.ndarray  # (M, D), orthonormal: they span a user's channel
    variances: np.ndarray  # (D,): of the channel along each, over the noise's


class Separated(NamedTuple):
    spectra: np.ndarray  # (K, M, columns); times `Separator.factors`, each user's channel alone
    coefficients: np.ndarray  # (all users' dimensions, columns): that channel along its basis


class Separator:
    """For windows of this `length` that start at `start`, modulo M.

    Args:
        cycles: each user's frequency offset.
        bases: each user's, at its present delay.

    Attributes:
        parts: each user's rows among the coefficients.
        factors: (K, M). They also raise the noise outside a user's basis to its level inside.
    """

    def __init__(
        self,
        matched: MatchedFilter,
        cycles: list[float],
        bases: list[Basis],
        start: int,
        length: int,
    ) -> None:
        ridge = 1 / np.concatenate([each.variances for each in bases]) + _RIDGE
        self._matched, self.cycles = matched, cycles
        self.bases = [each.columns.astype(np.complex64) for each in bases]
        ends = np.cumsum([0, *(each.shape[1] for each in self.bases)])
        self.parts = [slice(*each) for each in itertools.pairwise(ends)]
        self.factors = np.array([matched.inverse(k, length) for k in range(len(bases))])
        adjoints, self._correction = [each.conj().T for each in self.bases], None
        self._adjoints = [
            np.ascontiguousarray(a * f) for a, f in zip(adjoints, self.factors, strict=True)
        ]
        if len(bases) == 1 or not ends[-1]:
            return
        leaks = matched.leaks(cycles, self.bases, start, length)
        gram = np.vstack([a @ leak for a, leak in zip(adjoints, leaks, strict=True)])
        # The others are taken off as estimated by MMSE, and a user's own channel is not shrunk.
        inverse = np.linalg.inv(gram + np.diag(ridge)) * (1 + ridge[:, None])
        self._inverse = inverse = inverse.astype(np.complex64)
        leaks /= (1 + ridge).astype(np.float32)
        noises, scales = (
            np.sum((inverse @ gram) * inverse.conj(), axis=1).real,
            np.ones(len(bases), np.float32),
        )
        for user, (own, basis) in enumerate(zip(self.parts, self.bases, strict=True)):
            leaks[user, :, own] = 0
            if basis.size:
                inside, spare = adjoints[user] @ leaks[user], matched.has_pilot.sum() - len(basis.T)
                beyond = leaks[user].conj().T @ leaks[user] - inside.conj().T @ inside
                outside = 1 - np.vdot(beyond, inverse).real / spare
                scales[user] = np.sqrt(max(noises[own].mean() / max(outside, 0.05), 1))
            leaks[user, :, own] = basis * (1 - 1 / scales[user])
        undone = np.divide(1, self.factors, out=0 * self.factors, where=matched.has_pilot)
        self._correction = (leaks * undone[..., None]).reshape(-1, len(gram))
        self.factors *= scales[:, None]

    def apply(self, windows: Windows) -> Separated:
        slots, _, chains = windows.samples.shape
        spectra = np.empty((len(self.bases), self._matched.count, slots * chains), np.complex64)
        coefficients = np.empty((self.parts[-1].stop, slots * chains), np.complex64)
        for user, own in enumerate(spectra):
            self._matched.spectra(self.cycles[user], windows, own)
            np.matmul(self._adjoints[user], own, out=coefficients[self.parts[user]])
        if self._correction is not None:
            coefficients = self._inverse @ coefficients
            flat = spectra.reshape(-1, slots * chains).T  # BLAS adds to it in place
            scipy.linalg.blas.cgemm(
                -1, coefficients.T, self._correction.T, 1, flat, overwrite_c=True
            )
        return Separated(spectra, coefficients)
