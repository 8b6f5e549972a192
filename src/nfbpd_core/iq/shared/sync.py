"""Looking for the sync at any frequency offset.

With the sync's own pattern taken off, its symbols differ only by a phase each. The phases step with
the offset, and jump with its whole subcarriers, as each symbol has another cyclic shift.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.fft

from ..offsets import searched_subcarriers
from ..waveform import Waveform

_MOST_SUBCARRIERS = 256  # that are looked at
_STEPS = 4  # of the offset, in the least that the sync resolves
_BEYOND = 8  # times the limit, up to which offsets are tried
_ALIAS = 0.6  # of the best score, that an offset within the limit may have and still be right
_WEAKEST = 0.05  # of it, for a further transmitter
_PEAK = 10.0  # times the mean, that the median symbol's delay profile must reach
_LOUDEST = 1e8  # times the weakest symbol; more would overflow
_CHANCE_PEAK, _CLEARER = 7.0, 2.0  # over log M times the mean; and times the other reading's


class SyncSearch:
    """Symbols are (any, M, N_RF), and offsets in subcarriers."""

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, count = waveform, waveform.config.num_subcarriers
        self._used = waveform.used[:: math.ceil(len(waveform.used) / _MOST_SUBCARRIERS)]
        self._template = np.exp(-1j * np.angle(waveform.sync)).astype(np.complex64)
        limit = searched_subcarriers(waveform.config)
        steps = math.ceil(_STEPS * waveform.num_sync * waveform.length / count)
        reach = int(min(_BEYOND * limit, count / 2 - 1) * steps)
        self._offsets = np.arange(-reach, reach + 1) / steps
        self._is_near = np.abs(self._offsets) <= limit + 0.5
        self._is_between_users = np.abs(self._offsets) <= 2 * limit

    def starts(self, symbols: np.ndarray, bar: float) -> Iterator[tuple[int, float]]:
        """In order, the symbols at which a sync may start, each with its offset."""
        covariances, used = self._covariances(symbols), self._waveform.used
        shares = np.linalg.eigvalsh(covariances)[:, -1]
        for index, share in enumerate(shares):
            if share > bar and share >= shares[index:][:3].max():
                scores = self._scores(covariances[index])
                near, best = (scores * self._is_near).argmax(), scores.argmax()
                # Some far offsets give the same phases, but put the band elsewhere.
                powers = np.sum(
                    np.abs(symbols[index : index + len(self._template)], dtype=float) ** 2,
                    axis=(0, 2),
                )
                here, there = (
                    np.take(powers, used + round(self._offsets[each]), mode="wrap").sum()
                    for each in (near, best)
                )
                is_far = there > here * (1 + 1 / len(used)) or scores[near] < _ALIAS * scores[best]
                yield index, float(self._offsets[best if is_far else near])

    def offsets(self, sync: np.ndarray, count: int) -> dict[float, float]:
        """Of up to so many transmitters, by matching pursuit; each with its relative power."""
        covariance, found = self._covariances(sync)[0], dict[float, float]()
        covariance -= np.median(np.linalg.eigvalsh(covariance)) * np.eye(len(covariance))
        strongest = self._scores(covariance).max()
        for _ in range(count):
            scores = self._scores(covariance) * self._is_between_users
            if not scores[best := int(scores.argmax())] > _WEAKEST * strongest:
                break
            phases, leaks = (each[..., best] for each in self._phases)
            pattern = phases.T * leaks @ phases.conj()
            covariance = covariance - pattern * np.vdot(pattern, covariance) / np.vdot(
                pattern, pattern
            )
            found.setdefault(float(self._offsets[best]), float(scores[best] / strongest))
        return found

    def start_by_power(self, symbols: np.ndarray) -> int | None:
        """For a sync that is heard through several settings: its symbols agree on the delay."""
        best, found, size = _PEAK, None, self._waveform.num_sync
        symbols = symbols / np.linalg.norm(symbols, axis=2, keepdims=True).clip(1e-30)
        template = self._template * (self._waveform.sync != 0)
        for index in range(len(symbols) - size + 1):
            taps = scipy.fft.ifft(symbols[index : index + size] * template[..., None], axis=1)
            powers = np.sum(np.abs(taps) ** 2, axis=2)
            powers /= powers.mean(axis=1, keepdims=True).clip(1e-30)
            if (peak := np.sort(powers, axis=0)[(size - 1) // 2].max()) > best:
                best, found = peak, index
        return found

    def mirrored(self, channel: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether a `Sync.channel` has I and Q swapped: as a whole, and on each chain.

        The shifts survive that, but the chirp runs the other way and spreads over all delays.
        """
        chirp, count = self._template[0].conj(), len(channel)
        both = chirp * np.roll(chirp[::-1], 1 - count % 2)
        powers = (
            np.abs(scipy.fft.ifft([channel, channel * both[:, None]], axis=1)).astype(float) ** 2
        )
        powers /= powers.mean(axis=1, keepdims=True).clip(1e-300)
        (plain, swapped), whole = powers.max(axis=1), powers.sum(axis=2).max(axis=1)
        chains = swapped > np.maximum(_CLEARER * plain, math.log(count) + _CHANCE_PEAK)
        return bool(whole[1] > _CLEARER * whole[0] and whole[1] > 2 * _CLEARER * len(plain)), chains

    def _covariances(self, symbols: np.ndarray) -> np.ndarray:
        """(starts, S, S) of trace 1. Each subcarrier counts once, so a tone does no harm."""
        used, size = np.nan_to_num(symbols[:, self._used], posinf=0, neginf=0), len(self._template)
        peaks = np.abs(used).max(axis=(1, 2), keepdims=True)
        used /= np.maximum(max(peaks[peaks > 0].min(initial=1e30), 1e-30), peaks / _LOUDEST)
        runs = np.lib.stride_tricks.sliding_window_view(used, size, axis=0)
        runs = runs.transpose(0, 3, 1, 2) * self._template[:, self._used, None]
        energies = np.sum(runs.real**2 + runs.imag**2, axis=(1, 3), keepdims=True)
        runs = (runs * (len(self._used) * energies + 1e-30) ** -0.5).reshape(len(runs), size, -1)
        return runs @ runs.conj().transpose(0, 2, 1)

    def _scores(self, covariance: np.ndarray) -> np.ndarray:
        """Its correlation with the covariance that each offset would give."""
        phases, leaks = self._phases
        powers = np.sum(phases.conj() * (covariance @ phases), axis=1).real
        return np.sum(leaks * powers, axis=0) / np.linalg.norm(leaks, axis=0)

    @cached_property
    def _phases(self) -> tuple[np.ndarray, np.ndarray]:
        """An offset leaks into the two nearest subcarriers: (2, S, offsets), and their powers."""
        wave, wholes = self._waveform, np.floor(self._offsets) + np.arange(2)[:, None]
        steps = np.outer(np.arange(wave.num_sync) * wave.length, self._offsets)
        cycles = (steps + wave.shifts[:, None] * wholes[:, None]) / wave.config.num_subcarriers
        return np.exp(2j * np.pi * cycles).astype(np.complex64), np.sinc(
            self._offsets - wholes
        ) ** 2
