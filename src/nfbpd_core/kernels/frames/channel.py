"""Build a channel (M, N) from paths."""

import numpy as np

from ..runtime.jit import helper, kernel
from ..runtime.lanes import Lanes, phasor, store, store_interleaved
from ..runtime.processor import WIDE
from ..runtime.wide import load, load_real, splat, wide_rows

# Subcarriers between exact phases; in between, a recurrence gathers float32 rounding.
_SYNTHESIS_RUN = 32


def new_channel_scratch(paths: int, antennas: int) -> np.ndarray:
    return wide_rows(4 * paths + 1, max(antennas, _SYNTHESIS_RUN * WIDE))


@helper
def _write_block(lanes: np.ndarray, row: np.ndarray, b: int) -> None:
    """Write complex lanes as the block `b` of a row."""
    if (b + 1) * WIDE <= len(row):
        store_interleaved(row, b * WIDE, load(lanes, 0))
    else:
        for lane in range(len(row) - b * WIDE):
            row[b * WIDE + lane] = complex(lanes[lane], lanes[lane + WIDE])


@helper
def _wave_at(
    start: np.ndarray, step: np.ndarray, level: np.ndarray, path: int, b: int, m: int
) -> Lanes:
    cycles = load_real(start, (path, b)) + load_real(step, (path, b)) * m
    return phasor(cycles) * load(level, (path, b))


@kernel
def spherical_channel(
    weights: np.ndarray,
    taps: np.ndarray,
    gains: np.ndarray,
    rows: np.ndarray,
    scratch: np.ndarray,
    channel: np.ndarray,
) -> None:
    """Write channel[rows[m], n] = sum over l of gains[l, m] weights[l, n] e(x_m taps[l, n]).

    Here e(c) = exp(-j 2 pi c) and x_m = m / M - 1/2. It overwrites `scratch`, which is from
    `new_channel_scratch`.
    """
    count, width = taps.shape[0], (channel.shape[1] + WIDE - 1) // WIDE
    start, step, level = scratch[count:], scratch[2 * count :], scratch[3 * count :]
    sums = scratch[4 * count]
    for path in range(count):
        for n in range(width * WIDE):
            # Whole cycles go in double precision, before float32 sees the phase.
            b, lane, antenna = n // WIDE, n % WIDE, min(n, taps.shape[1] - 1)
            lowest, spacing = taps[path, antenna] * 0.5, -1.0 * taps[path, antenna] / len(rows)
            start[path, b, lane] = lowest - np.rint(lowest)
            step[path, b, lane] = spacing - np.rint(spacing)
            level[path, b, lane] = weights[path, antenna].real
            level[path, b, lane + WIDE] = weights[path, antenna].imag
        for b in range(width):
            store(scratch, (path, b), phasor(load_real(step, (path, b))))
    for first in range(0, len(rows), _SYNTHESIS_RUN):
        length = min(_SYNTHESIS_RUN, len(rows) - first)
        for b in range(width):
            for m in range(length):
                store(sums, m, splat(0j))
            for one in range(0, count, 2):  # two at once, as each waits for its own recurrence
                two = min(one + 1, count - 1)
                wave = _wave_at(start, step, level, one, b, first)
                other = _wave_at(start, step, level, two, b, first) * (two - one)
                turn, other_turn = load(scratch, (one, b)), load(scratch, (two, b))
                for m in range(length):
                    both = wave * gains[one, first + m] + other * gains[two, first + m]
                    store(sums, m, load(sums, m) + both)
                    wave, other = wave * turn, other * other_turn
            for m in range(length):
                _write_block(sums[m], channel[rows[first + m]], b)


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
            _write_block(row[b], channel[rows[m]], b)
