"""Build a channel (M, N) from paths."""

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.lanes import Lanes, phasor, power, store, store_interleaved, total
from ..runtime.processor import WIDE
from ..runtime.wide import load, load_real, splat, wide_rows

# Subcarriers between exact phases; in between, a recurrence gathers float32 rounding.
_SYNTHESIS_RUN = 32


def new_channel_scratch(paths: int, antennas: int) -> np.ndarray:
    return wide_rows(5 * paths + 1, antennas)


@helper
def _write_block(values: Lanes, row: np.ndarray, b: int, spare: np.ndarray) -> None:
    """Write the block `b` of a row. A last one that is not whole goes through `spare`."""
    if (b + 1) * WIDE <= len(row):
        store_interleaved(row, b * WIDE, values)
    else:
        store(spare, 0, values)
        for lane in range(len(row) - b * WIDE):
            row[b * WIDE + lane] = complex(spare[lane], spare[lane + WIDE])


@kernel
def spherical_channel(
    weights: np.ndarray,
    taps: np.ndarray,
    gains: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
    channel: np.ndarray,
    unit: float,
) -> float:
    """Write channel[rows[m], n] = unit x sum over l of gains[l, m] weights[l, n] e(x_m taps[l, n]).

    Here e(c) = exp(-j 2 pi c) and x_m = m / M - 1/2. It overwrites `scratch`, which is from
    `new_channel_scratch`. It returns the energy without `unit`, whose square might overflow.
    """
    count, width = taps.shape[0], (channel.shape[1] + WIDE - 1) // WIDE
    waves, rotations, starts = scratch, scratch[count:], scratch[2 * count :]
    steps, levels, spare = scratch[3 * count :], scratch[4 * count :], scratch[5 * count, 0]
    for path in range(count):
        for n in range(width * WIDE):
            # Whole cycles go in double precision, before float32 sees the phase.
            b, lane, antenna = n // WIDE, n % WIDE, min(n, taps.shape[1] - 1)
            lowest, spacing = taps[path, antenna] * 0.5, -1.0 * taps[path, antenna] / len(rows)
            starts[path, b, lane] = lowest - np.rint(lowest)
            steps[path, b, lane] = spacing - np.rint(spacing)
            weight = weights[path, antenna] * (n < channel.shape[1])
            levels[path, b, lane], levels[path, b, lane + WIDE] = weight.real, weight.imag
        for b in range(width):
            store(rotations, (path, b), phasor(load_real(steps, (path, b))))
    energy = 0.0
    for m in range(0, len(rows), 2):  # two subcarriers for each load of a wave
        following, powers = min(m + 1, len(rows) - 1), splat(0.0)
        for path in range(count if m % _SYNTHESIS_RUN == 0 else 0):
            for b in range(width):
                cycles = load_real(starts, (path, b)) + load_real(steps, (path, b)) * m
                store(waves, (path, b), phasor(cycles) * load(levels, (path, b)))
        lower, upper = channel[rows[m]], channel[rows[following]]
        for b in range(width):
            first = second = splat(0j)
            for path in range(count):
                wave, rotation = load(waves, (path, b)), load(rotations, (path, b))
                first += wave * gains[path, m]
                wave *= rotation
                second += wave * gains[path, following]
                store(waves, (path, b), wave * rotation)
            powers += power(first) + power(second) * (following - m)
            _write_block(second * unit, upper, b, spare)
            _write_block(first * unit, lower, b, spare)
        energy += total(powers)
    return energy


@kernel
def atom_channel(
    ring_chirps: np.ndarray,
    steering: np.ndarray,
    atoms: np.ndarray,
    gains: np.ndarray,
    rows: np.ndarray,
    row: np.ndarray,
    channel: np.ndarray,
) -> None:
    """Step 17: an atom is its ring's chirp times its angle's steering, lanes across antennas."""
    num_angles = steering.shape[0]
    for m in range(len(rows)):
        for b in range(row.shape[0]):
            store(row, b, splat(0j))
        for path in range(atoms.shape[0]):
            ring, angle = divmod(atoms[path, m], num_angles)
            gain = splat(gains[path, m])
            for b in range(row.shape[0]):
                atom = load(ring_chirps, (ring, b)) * load(steering, (angle, b))
                store(row, b, load(row, b) + gain * atom)
        for b in range(row.shape[0]):
            _write_block(load(row, b), channel[rows[m]], b, row[b])
