"""Step 3 of Algorithm 1, together with the move into the kernels' layout."""

import numpy as np

from .jit import brief_kernel, kernel
from .lanes import LANES, load, splat, store


@brief_kernel
def peak_bits(words: np.ndarray, out: np.ndarray) -> None:
    """The largest magnitude in each row of float32 bit patterns. NaN is above infinity."""
    for row in range(words.shape[0]):
        peak = np.int32(0)
        for column in range(words.shape[1]):
            peak = max(peak, np.int32(words[row, column] & 0x7FFFFFFF))
        out[row] = peak


@kernel
def whiten(
    observations: np.ndarray,
    rows: np.ndarray,
    present: np.ndarray,
    whiteners: np.ndarray,
    unpilot: np.ndarray,
    scale: float,
    slot: np.ndarray,
    out: np.ndarray,
) -> None:
    """Scale (P, M, N_RF) observations, remove their pilots and apply each slot's whitener.

    `rows` gives the row of each ascending subcarrier. `slot` is scratch, (N_RF, 16).
    """
    num_slots, _, chains = observations.shape
    factor = np.float32(scale)
    for p in range(num_slots):
        for b in range(out.shape[0]):
            for chain in range(chains):
                store(slot, chain, splat(0j))
            for lane in range(min(LANES, len(rows) - b * LANES) if present[p] else 0):
                values = observations[p, rows[b * LANES + lane]]
                for chain in range(chains):
                    slot[chain, lane] = values[chain].real * factor
                    slot[chain, lane + LANES] = values[chain].imag * factor
            for row in range(chains):
                value = splat(0j)
                for chain in range(chains):
                    value += load(slot, chain) * whiteners[p, row, chain]
                store(out, (b, p * chains + row), value * load(unpilot, (p, b)))
