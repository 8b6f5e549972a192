"""The sample path round the FFT for a periodic waveform. Spectra are (M, slots x N_RF).

Unsigned indices spare the inner loops Numba's test for negative ones.
"""

import cmath
import math

import numpy as np

from ..runtime.jit import brief_kernel, kernel
from ..runtime.rows import add_mix, dot, mix, scale


@kernel
def copy_windows(samples: np.ndarray, firsts: np.ndarray, out: np.ndarray) -> None:
    """Write the flat samples from each of `firsts` on to a row of `out`; zeros if not finite."""
    for slot in range(len(firsts)):
        target = out[slot]
        scale(target, 1.0, samples[firsts[slot] : firsts[slot] + len(target)])
        if not math.isfinite(dot(target, target).real):
            for i in range(len(target)):
                target[i] = 0


@kernel
def fold_periods(
    windows: np.ndarray,
    shifts: np.ndarray,
    cycles: float,
    offsets: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up each window's periods, less the converters' `offsets` and so many `cycles` a sample.

    `windows` is (slots, periods, M x N_RF). Sample n of a sum goes to row n + its slot's shift of
    `out`, modulo M. It overwrites `scratch`, (3, M x N_RF).
    """
    (slots, periods, size), count, chains = windows.shape, len(out), len(offsets)
    total, rotations, start = scratch[0], scratch[1], scratch[2]
    rotation, stride, weights = 1 + 0j, cmath.exp(-2j * math.pi * cycles), 0j
    by_period = cmath.exp(-2j * math.pi * cycles * count)
    for period in range(periods):
        weights += by_period**period
    for n in range(count):
        for chain in range(chains):
            rotations[n * chains + chain], start[n * chains + chain] = (
                rotation,
                -weights * offsets[chain],
            )
        rotation *= stride
    for slot in range(slots):
        weight, own = 1 + 0j, windows[slot]
        mix(total, 1.0, start, 1.0, own[0])
        for period in range(1, periods, 2):
            last = min(period + 1, periods - 1)
            second = weight * by_period * by_period * (last - period)
            add_mix(total, weight * by_period, own[period], second, own[last])
            weight = second
        for i in range(size):
            total[i] *= rotations[i]
        row, first = np.uint64(shifts[slot]), np.uint64(slot * chains)
        for n in range(np.uint64(count)):
            for chain in range(np.uint64(chains)):
                out[row, first + chain] = total[n * np.uint64(chains) + chain]
            row = row + np.uint64(1) if row + np.uint64(1) < np.uint64(count) else np.uint64(0)


@kernel
def arrange_slots(
    spectra: np.ndarray,
    radians: np.ndarray,
    taps: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
    flat: np.ndarray,
    energies: np.ndarray,
) -> None:
    """From the bins of an FFT to `rows` of `out`, (slots, M, N_RF), less a phase and delay each.

    `factors` (slots, M) and `rows` (M,) are for ascending subcarriers. `flat` is `out`
    with a row for each slot, and it writes each one's `energies`.
    """
    slots, count, chains = out.shape
    width, low = np.uint64(chains), count - count // 2
    for slot in range(slots):
        slope, first = 2 * math.pi * taps[slot] / count, np.uint64(slot * chains)
        rotation = cmath.exp(-1j * (radians[slot] + slope * (count // 2)))
        stride, own, target = cmath.exp(1j * slope), factors[slot], out[slot]
        for m in range(count):
            factor, row = np.complex64(rotation) * own[m], np.uint64(rows[m])
            index = np.uint64(m + low if m + low < count else m + low - count)
            for chain in range(width):
                target[row, chain] = spectra[index, first + chain] * factor
            rotation *= stride
        values = flat[slot]
        energies[slot] = dot(values, values).real


@brief_kernel
def column_powers(values: np.ndarray, out: np.ndarray) -> None:
    """Add the squared magnitudes in each column of `values` to `out`."""
    for row in range(len(values)):
        for i in range(len(out)):
            out[i] += values[row, i].real ** 2 + values[row, i].imag ** 2
