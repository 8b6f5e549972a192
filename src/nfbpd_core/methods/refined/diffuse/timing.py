"""Where a frame's taps lie: the receiver's timing may jump, and the channel's memory must not.

A *shift* is in taps of the comb. A frame that is later by a shift shows at tap t what it would have
shown at t + shift.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from ...noise_level import to_band, to_delay

_OVERSAMPLING = 8
_PROBE, _MOST_PROBES = 1 / 16, 4  # taps to each side, and how often that is tried
_FILL_ROUNDS, _LEAST_TAPER = 2, 0.2


def ramps(count: int, shifts: np.ndarray | float) -> np.ndarray:
    """(count, shifts, 1): the factors over the comb that undo these shifts."""
    cycles = np.multiply.outer(np.arange(count) / count, np.atleast_1d(shifts))
    return np.exp(2j * np.pi * cycles).astype(np.complex64)[..., None]


def powers_of(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def fill_holes(values: np.ndarray, has_pilot: np.ndarray, noise: float) -> None:
    """Interpolate the teeth without a pilot, which would spread each tap over all the others."""
    if not len(holes := np.flatnonzero(~has_pilot)):
        return
    taper = np.hanning(len(values) + 2)[1:-1, None].astype(np.float32)
    tapered = values * taper
    for _ in range(_FILL_ROUNDS):
        profile = powers_of(to_delay(tapered)).mean(axis=1) + noise
        inverse = scipy.fft.fft(1 / profile)[holes[:, None] - np.arange(len(values))]
        tapered[holes] -= np.linalg.solve(inverse[:, holes], inverse @ tapered)
    values[holes] = tapered[holes] / np.maximum(taper[holes], _LEAST_TAPER)


class Timing:
    """Of one frame's `values`, (comb, components)."""

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        parts = to_delay(values, _OVERSAMPLING * len(values)).view(np.float32)
        self._profile = np.einsum("tc,tc->t", parts, parts, dtype=float) * _OVERSAMPLING

    def at(self, shift: float) -> np.ndarray:
        """(taps, components): the frame by delay, with this shift undone."""
        return self._at_each(np.array([shift]))[:, 0]

    def _at_each(self, shifts: np.ndarray) -> np.ndarray:
        return to_delay(self._values[:, None] * ramps(len(self._values), shifts))

    def sparsest(self) -> float:
        """The shift, less than one tap, at which strong paths leak least into other taps."""
        floor = 1e-9 * self._profile.max() + 1e-300
        costs = np.log(self._profile + floor).reshape(-1, _OVERSAMPLING).sum(axis=0)
        best = int(costs.argmin())
        return (best + _vertex(costs.take(best + np.arange(-1, 2), mode="wrap"))) / _OVERSAMPLING

    def rough(self, means: np.ndarray, variances: np.ndarray) -> float:
        """The likeliest shift, for white noise of these `variances` (taps,) about the `means`."""
        size, weights = len(self._profile), np.zeros(len(self._profile))
        weights[::_OVERSAMPLING] = 1 / variances
        energies = scipy.fft.irfft(
            scipy.fft.rfft(self._profile) * scipy.fft.rfft(weights).conj(), size
        )
        expected = to_band(means / variances.astype(np.float32)[:, None])
        matches = scipy.fft.ifft(np.sum(expected.conj() * self._values, 1), size, norm="forward")
        return int((energies - 2 * np.abs(matches)).argmin()) / _OVERSAMPLING

    def refined(self, shift: float, misfits: Callable[[np.ndarray], np.ndarray]) -> float:
        """The nearest minimum of a function of the frame by delay, (taps, shifts, components)."""
        for _ in range(_MOST_PROBES):
            step = _vertex(misfits(self._at_each(shift + _PROBE * np.arange(-1, 2))), 2.0)
            shift += step * _PROBE
            if abs(step) < 1:
                break
        return shift


def _vertex(costs: np.ndarray, most: float = 1.0) -> float:
    """Where the parabola through three costs is least, in steps from the middle one."""
    before, middle, after = costs.tolist()
    return float(
        np.clip((before - after) / max(2 * (before + after - 2 * middle), 1e-30), -most, most)
    )
