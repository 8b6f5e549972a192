"""The least-squares amplitudes of paths whose places are known, from a channel."""

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.cholesky import solve
from ..paths.steering import confine, length_differences
from ..runtime.bundle import Bundle
from ..runtime.jit import helper, kernel
from ..runtime.lanes import phasor, store_interleaved
from ..runtime.processor import WIDE
from ..runtime.rows import dot, scale
from ..runtime.wide import load_interleaved, load_real

_RIDGE = 1e-6  # of the diagonal, for paths in one place
# Subcarriers beyond one for each path; and the share left of those, below which they are enough.
_SPARE_ROWS, _EXACT = 4, 1e-3


@dataclass(frozen=True, eq=False)
class AmplitudeFit(Bundle):
    """The array, as in `Geometry`; the subcarriers that are fitted; and room for some paths."""

    coordinates: np.ndarray
    rank: int
    per_metre: float
    taps_per_metre: float
    max_inverse_range: float
    members: np.ndarray  # float32 (groups, whole lanes)
    rows: np.ndarray
    fractions: np.ndarray
    # The rest is scratch.
    lengths: np.ndarray  # (N,)
    phases: np.ndarray  # float32 (paths, 2, whole lanes): cycles at the carrier, and taps
    waves: np.ndarray  # (paths + 1, whole lanes); the last is the channel's row
    gram: np.ndarray  # (paths + 1, paths + 1)
    normal: np.ndarray  # (2 paths + 1, 2 paths): the same in real form, and the solution
    firsts: np.ndarray  # zeros


@helper
def _add_row(fit: AmplitudeFit, places: np.ndarray, group: int, fraction: float) -> None:
    """Add one subcarrier's inner products to the lower triangle of `gram`."""
    count, waves = len(places), fit.waves
    for n in range(0, waves.shape[1], WIDE):
        own = load_real(fit.members, (group, n))
        store_interleaved(waves, (count, n), load_interleaved(waves, (count, n)) * own)
        for path in range(count):
            common = fraction * places[path, 4]
            phase = load_real(fit.phases, (path, 1, n)) * -fraction - (common - np.rint(common))
            store_interleaved(
                waves, (path, n), phasor(phase - load_real(fit.phases, (path, 0, n))) * own
            )
    for i in range(count + 1):
        for j in range(i + 1):
            fit.gram[i, j] += dot(waves[i], waves[j])


@helper
def _solve(fit: AmplitudeFit, out: np.ndarray) -> float:
    """Write the amplitudes from `gram`; return the energy that they explain."""
    count, gram, normal, vector = len(out), fit.gram, fit.normal, fit.normal[-1]
    for i in range(count):
        vector[2 * i], vector[2 * i + 1] = gram[count, i].real, -gram[count, i].imag
        for j in range(i + 1):
            value = gram[i, j] * (1 + _RIDGE * (i == j))
            normal[2 * i, 2 * j] = normal[2 * i + 1, 2 * j + 1] = value.real
            normal[2 * i, 2 * j + 1], normal[2 * i + 1, 2 * j] = -value.imag, value.imag
    explained = 0.0
    for i in range(count if solve(normal, fit.firsts, 2 * count, vector) else 0):
        out[i] = amplitude = complex(vector[2 * i], vector[2 * i + 1])
        explained += (amplitude * gram[count, i]).real + _RIDGE * gram[i, i].real * abs(
            amplitude
        ) ** 2
    return explained


@kernel
def fit_amplitudes(
    fit: AmplitudeFit, places: np.ndarray, channel: np.ndarray, amplitudes: np.ndarray
) -> float:
    """Write amplitudes (groups, paths), which are zeros; return the share of the channel left.

    A row of `places` is a position and a delay in taps. It is overwritten.
    """
    count, antennas, whole, explained = len(places), channel.shape[1], 0.0, 0.0
    for row in fit.rows[: count + _SPARE_ROWS]:
        for value in channel[row]:
            whole += float(np.float64(value.real)) ** 2 + float(np.float64(value.imag)) ** 2
    if not 1e-74 < whole < math.inf:
        return 1.0
    unit = math.sqrt(whole)
    for path in range(count):
        confine(fit, places[path])  # type: ignore[arg-type]
        length_differences(fit.coordinates, places[path], fit.lengths)
        for n in range(antennas):
            cycles = fit.lengths[n] * fit.per_metre
            fit.phases[path, 0, n] = cycles - np.rint(cycles)
            fit.phases[path, 1, n] = fit.lengths[n] * fit.taps_per_metre
    whole = 0.0
    for group in range(len(amplitudes)):
        fit.gram[: count + 1, : count + 1] = 0
        for m in range(len(fit.rows)):
            scale(fit.waves[count, :antennas], 1 / unit, channel[fit.rows[m]])
            _add_row(fit, places, group, fit.fractions[m])
            if m + 1 == count + _SPARE_ROWS or m + 1 == len(fit.rows):
                own, energy = _solve(fit, amplitudes[group]), fit.gram[count, count].real
                if energy - own < _EXACT * energy:
                    break
        whole, explained = whole + energy / (m + 1), explained + own / (m + 1)
        scale(amplitudes[group], unit, amplitudes[group])
    return min(max(1 - explained / whole, 0.0), 1.0)
