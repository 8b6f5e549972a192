"""The symbols in a buffer of samples, corrected for the offsets of frequency and clock."""

import cmath
import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from ...kernels.io.ofdm import Ofdm, arrange, cut, fold, weigh_sync
from ..offsets import Drift, Offsets
from ..waveform import Waveform

_BY_CHANCE = 1e-12  # that noise passes for the sync, at one place
_MEMORY = 15 / 16  # of what earlier frames said of the offsets
_PASSES = 4


class Sync(NamedTuple):
    share: float  # of the power, that is the same in all its symbols
    drift: Drift
    channel: np.ndarray  # (M ascending, N_RF), at any scale


class Demodulator:
    """Positions are indices into `samples`, of where a symbol's FFT window starts.

    Attributes:
        bar: the share of a `Sync` that noise does not reach.
    """

    def __init__(self, waveform: Waveform, samples: np.ndarray, most_symbols: int) -> None:
        self._waveform, (count, chains) = waveform, waveform.config.slot_shape
        size = waveform.length * chains
        pairs, sums, rotations = np.zeros((3, size), np.complex64)
        self._state = Ofdm(
            samples.ravel(),
            count,
            chains,
            pairs,
            sums,
            rotations,
            np.zeros(size, np.float32),
            np.zeros((2, waveform.length), complex),
            np.zeros(chains, np.complex64),
            np.zeros((3, count)),
        )
        self._windows = np.empty((most_symbols, count, chains), np.complex64)
        self._plain, self._ascending = np.ones((1, count), np.complex64), np.arange(count)
        self._template = np.exp(-1j * np.angle(waveform.sync)).astype(np.complex64)
        # The chains' noise may be one and the same, so only subcarriers count as independent.
        used = len(waveform.used)
        self.bar = 1 - scipy.special.betaincinv(used * (waveform.num_sync - 1), used, _BY_CHANCE)
        self.offsets = Offsets(waveform.length, _MEMORY)

    @property
    def step(self) -> float:
        return self._waveform.length * (1 + self.offsets.stretch)

    @contextlib.contextmanager
    def trying(self, offsets: Offsets) -> Iterator[None]:
        """Other offsets, for a while."""
        kept, self.offsets = self.offsets, offsets
        try:
            yield
        finally:
            self.offsets = kept

    def likeness(
        self, first: float, symbols: int, reach: int, keeps_offsets: bool = False
    ) -> tuple[np.ndarray, float]:
        """For windows up to half a symbol either side, and the frequency offset that it implies.

        It also measures the converters' steady offsets, unless it `keeps_offsets`.
        """
        out, offsets = np.empty(self._waveform.length), self._state.offsets.copy()
        product = fold(
            self._state, first, self.step, symbols, reach, _PASSES * (not keeps_offsets), out
        )
        if not math.isfinite(out.sum()):
            out[:], product, self._state.offsets[:] = 0, 0, offsets
        return out, cmath.phase(product) / (2 * math.pi * self._state.count)

    def symbols(
        self,
        first: float,
        count: int,
        factors: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        later: float = 0.0,
    ) -> np.ndarray:
        """(count, M, N_RF); the last three are as for `arrange`."""
        windows, timing = self._windows[:count], (first, self.step, self.offsets.cycles)
        cut(self._state, *timing, windows.reshape(count, -1))
        spectra, out = scipy.fft.fft(windows, axis=1, overwrite_x=True), np.empty_like(windows)
        factors = self._plain if factors is None else factors
        arrange(spectra, *timing, later, factors, self._ascending if rows is None else rows, out)
        return out

    def separated(
        self, first: float, mixing: np.ndarray, cycles: np.ndarray, *arranging: Any
    ) -> np.ndarray:
        """(K, P, M, N_RF) of users at these frequency offsets, who share each K symbols.

        `mixing` (K, K) takes a slot's symbols to the users. The rest is as for `symbols`.
        """
        (factors, rows, later), users, length = arranging, len(cycles), self._waveform.length
        windows, step = self._windows[: users * len(factors)], users * self.step
        flat = windows.reshape(users, len(factors), -1)
        for symbol, own in enumerate(flat):
            cut(self._state, first + symbol * length, step, 0.0, own)
        mixed = (mixing.astype(np.complex64) @ flat.reshape(users, -1)).reshape(flat.shape)
        phasors = np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(rows)))).astype(np.complex64)
        mixed *= phasors.repeat(windows.shape[2], axis=1)[:, None]
        spectra = scipy.fft.fft(
            mixed.reshape(users, -1, *windows.shape[1:]), axis=2, overwrite_x=True
        )
        out = np.empty_like(spectra)
        for own, offset, target in zip(spectra, cycles, out, strict=True):
            arrange(own, first, step, offset, later, factors, rows, target)
        return out

    def weigh(self, symbols: np.ndarray) -> Sync:
        channel, used = np.zeros(symbols.shape[1:], np.complex64), self._waveform.used
        share, *drift = weigh_sync(self._state, symbols, self._template, used, channel)
        return Sync(share, Drift(*drift), channel)
