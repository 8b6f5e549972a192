"""Users who share the frame's trigger, but each have their own frequency offset.

A user's offset rotates its cover from symbol to symbol, so the covers are no longer orthogonal.
They are inverted as they arrive, sample by sample, and each user is then tuned by itself. The
offsets come from the sync and the first slot, which are heard through one setting of the array.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..offsets import Drift
from ..waveform import Waveform

_SIGNIFICANT = 20.0  # noise variances that the offsets must explain, and 3 more for each
_ITERATIONS, _PROBE = 8, 1e-3  # of Gauss-Newton; and radians a symbol, for its derivatives
_MOST_ASSIGNED = 4  # users, for which every assignment of the sync's offsets is tried
_NEARBY, _FAR = np.r_[-8:0, 1:9] * 0.2, 2.0  # radians a symbol
_SEARCHES, _FITS = 3, 3  # rounds of new starts, and those of a round that are fitted
_LEAST_GAIN = 0.25  # of a new measurement, in the average


class _Fit(NamedTuple):
    values: np.ndarray  # the steps, and then the clock's slope
    information: np.ndarray
    misfit: float


class Oscillators:
    """Symbols are (any, M ascending, N_RF), already tuned to one offset.

    Attributes:
        steps: each user's phase step a symbol, against that tuning.
        are_apart: whether they differ at all.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, count = waveform, waveform.config.num_subcarriers
        self._in_symbol = np.arange(count) / waveform.length
        self._fractions = (np.arange(count) - count // 2) / count
        self._teeth = np.flatnonzero(waveform.pilots[0])
        self._shifted = (np.arange(count) - waveform.shifts[:, None]).astype(int) % count
        self.forget()

    def forget(self) -> None:
        self.steps, self.are_apart, self._count = np.zeros(len(self._waveform.covers)), False, 0

    @property
    def noise_gain(self) -> float:
        """Of the user who loses most by the separation."""
        covers = self._covers(self.steps)
        return float(np.linalg.inv(self._gram(covers)).diagonal().real.max() * len(covers))

    def measure(self, symbols: np.ndarray, candidates: dict[float, float]) -> Drift | None:
        """From the sync and slot 0; `candidates` are steps that users may have, with their powers.

        If the users are apart, it returns by how much to retune, and counts `steps` from there.
        """
        symbols, users = symbols / np.abs(symbols).max().clip(1e-30), len(self.steps)
        is_searched = len(candidates) > 0 and users <= _MOST_ASSIGNED
        values, information, _ = (
            self._search(symbols, candidates) if is_searched else self._fit(symbols, self.steps)
        )
        steps, among, ones = values[:-1], information[:-1, :-1], np.ones(users)
        apart = steps - ones @ among @ steps / (ones @ among @ ones)
        self.are_apart |= bool(apart @ among @ apart / 2 > _SIGNIFICANT + 3 * users)
        if not self.are_apart:
            return None
        self._count += 1
        self.steps = self.steps + (steps - self.steps) * max(1 / self._count, _LEAST_GAIN)
        nearest = float(self.steps[np.abs(self.steps).argmin()])
        self.steps -= nearest
        return Drift(nearest, 1.0, float(values[-1]), 1 / np.linalg.inv(information)[-1, -1])

    def uncovering(self, steps: np.ndarray) -> np.ndarray:
        """(K, K): from a slot's symbols to the users who rotate by these steps."""
        covers = self._covers(steps)
        return np.linalg.solve(self._gram(covers), covers.conj())

    def _search(self, symbols: np.ndarray, candidates: dict[float, float]) -> _Fit:
        """A fit may stop on a sidelobe, or with users exchanged, so it starts from many places."""
        users, ways = len(self.steps), list(itertools.product(candidates, repeat=len(self.steps)))
        best = self._fit_best(symbols, np.array(ways))
        for _ in range(_SEARCHES * (len(candidates) > 1)):
            steps = best.values[:-1]
            moved = (steps + np.eye(users)[:, None] * _NEARBY[:, None]).reshape(-1, users)
            found = self._fit_best(
                symbols, np.vstack([[*itertools.permutations(steps)][1:], moved])
            )
            if not found.misfit < 0.98 * best.misfit:
                break
            best = found
        # Users whose covers collide fit badly. So a candidate that no user has taken is someone's,
        # if the fit leaves as much power as it has.
        size, teeth = self._waveform.num_sync, self._teeth
        sync = (symbols[:size, teeth] / self._waveform.sync[:, teeth, None]).reshape(size, -1)
        powers = np.linalg.eigvalsh(sync @ sync.conj().T)
        left = (best.misfit - size * np.median(powers)) / powers[-1]
        for candidate, power in candidates.items():
            if np.abs(best.values[:-1] - candidate).min() > _FAR and left > power / 2:
                return self._fit_best(
                    symbols,
                    np.array([each for each in ways if {candidate, ways[0][0]} <= set(each)]),
                )
        return best

    def _fit_best(self, symbols: np.ndarray, starts: np.ndarray) -> _Fit:
        order = np.argsort([_energy(self._misfit(symbols, each, 0)) for each in starts])
        return min(
            (self._fit(symbols, each) for each in starts[order[:_FITS]]), key=lambda fit: fit.misfit
        )

    def _fit(self, symbols: np.ndarray, steps: np.ndarray) -> _Fit:
        values, unit = np.append(steps, 0), np.eye(len(steps) + 1)
        for _ in range(_ITERATIONS):
            left, *probes = (
                self._misfit(symbols, v[:-1], v[-1]) for v in (values, *values + _PROBE * unit)
            )
            jacobian = (np.array(probes, float) - left) / _PROBE
            precision = left.size / (_energy(left) + 1e-12)
            information = jacobian @ jacobian.T * precision + unit
            change = -np.linalg.solve(information, jacobian @ left * precision)
            values += change.clip(-0.2, 0.2)
            if change @ information @ change < 4 * len(steps):
                break
        return _Fit(values, information, _energy(left))

    def _covers(self, steps: np.ndarray) -> np.ndarray:
        return self._waveform.covers * np.exp(1j * np.outer(steps, np.arange(len(steps))))

    @staticmethod
    def _gram(covers: np.ndarray) -> np.ndarray:
        return covers.conj() @ covers.T + 1e-6 * np.eye(len(covers))

    def _separated(self, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        by_slot = samples.reshape(-1, len(steps), samples[0].size)
        own = self.uncovering(steps).astype(np.complex64) @ by_slot
        own = own.reshape(len(own), len(steps), *samples.shape[1:]).transpose(1, 0, 2, 3)
        return (
            own
            * np.exp(-1j * np.outer(steps, self._in_symbol)).astype(np.complex64)[:, None, :, None]
        )

    def _misfit(self, symbols: np.ndarray, steps: np.ndarray, slope: float) -> np.ndarray:
        """What slot 0's channels leave of the sync, less what other channels could explain."""
        wave, size, teeth = self._waveform, self._waveform.num_sync, self._teeth
        times = np.arange(len(symbols)) - size
        symbols = symbols * np.exp(-1j * slope * np.outer(times, self._fractions))[
            ..., None
        ].astype(np.complex64)
        channels = self._to_band(self._separated(self._to_time(symbols[size:]), steps))[:, 0]
        first = np.zeros_like(channels)
        first[:, teeth] = (
            channels[:, teeth] * (wave.sync[0, teeth] / wave.pilots[0, teeth])[:, None]
        )
        # A shift in time rotates the subcarriers about the carrier, and the sync's about the
        # lowest.
        signs = np.exp(
            -2j * np.pi * wave.shifts * (len(self._fractions) // 2) / len(self._fractions)
        )
        phasors = (
            np.exp(1j * steps[:, None, None] * (times[:size, None] + self._in_symbol))
            * signs[:, None]
        )
        sent = self._to_time(first)[:, self._shifted] * phasors.astype(np.complex64)[..., None]
        left = (symbols[:size] - self._to_band(sent.sum(axis=0)))[:, teeth] / wave.sync[
            :, teeth, None
        ].astype(np.complex64)
        columns = np.exp(1j * np.outer(times, steps)) * np.vstack(
            [np.ones((size, len(steps))), wave.covers.T]
        )
        rest = (np.eye(len(columns)) - columns @ np.linalg.pinv(columns, 1e-4))[:, :size]
        return (rest.astype(np.complex64) @ left.reshape(size, -1)).ravel().view(np.float32)

    @staticmethod
    def _to_time(symbols: np.ndarray) -> np.ndarray:
        return scipy.fft.ifft(np.fft.ifftshift(symbols, axes=-2), axis=-2)

    @staticmethod
    def _to_band(samples: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(scipy.fft.fft(samples, axis=-2), axes=-2)


def _energy(values: np.ndarray) -> float:
    return float(values @ values)
