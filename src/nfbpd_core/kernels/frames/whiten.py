"""Step 3 of Algorithm 1."""

import numpy as np

from ..linalg.products import multiply
from ..runtime.jit import brief_kernel, helper, kernel
from ..runtime.rows import scale
from ..runtime.tiles import floats

_NOT_FINITE = 255
NOT_FINITE = -1.0  # in place of a scale


@helper
def _exponent(slot: np.ndarray) -> int:
    """The biased exponent of the largest part of complex64 values; 0 only if all are zero."""
    parts, peak = floats(slot), np.int32(0)
    for i in range(2 * slot.size):
        peak = max(peak, np.int32(np.float32(parts[i]).view(np.int32) & 0x7FFFFFFF))
    return max(int(peak >> 23), int(peak > 0))


@brief_kernel
def mark_finite(observations: np.ndarray, out: np.ndarray) -> None:
    """Write which slots hold no NaN or infinity."""
    for p in range(len(observations)):
        out[p] = _exponent(observations[p]) != _NOT_FINITE


@kernel
def whiten(
    observations: np.ndarray,
    rows: np.ndarray,
    present: np.ndarray,
    inverse: np.ndarray,
    whiteners: np.ndarray,
    unpilot: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> float:
    """Scale (P, M, N_RF) observations, remove their pilots and apply each slot's whitener.

    `rows` gives the row of each ascending subcarrier. Each slot is multiplied by `inverse`, unless
    that is empty, and `whiteners` are real matrices that act on interleaved parts. It writes `out`,
    (M, P N_RF), and overwrites `scratch`, (2, M, N_RF). It returns what the values were divided
    by: a power of two, which scales without rounding.
    """
    num_slots, count, chains = observations.shape
    exponent = 0
    for p in range(num_slots):
        exponent = max(exponent, _exponent(observations[p]) if present[p] else 0)
    if exponent == _NOT_FINITE:
        return NOT_FINITE
    peak = 2.0 ** (min(max(exponent - 126, -120), 120) if exponent else 0)
    factor, width = np.float32(1 / peak), 2 * chains
    scaled, white, factors = floats(scratch[0]), floats(scratch[1]), floats(inverse)
    for p in range(num_slots):
        source, symbols = floats(observations[p]), unpilot[p]
        for i in range(count * width):
            scaled[i] = source[i] * factor if present[p] else np.float32(0)
        for i in range(0, 2 * inverse.size, 2):
            a, b, re, im = scaled[i], scaled[i + 1], factors[i], factors[i + 1]
            scaled[i], scaled[i + 1] = a * re - b * im, a * im + b * re
        multiply(scaled, floats(whiteners[p]), white, count, width, width, width)
        for m in range(count):
            scale(out[m, p * chains : (p + 1) * chains], symbols[m], scratch[1, rows[m]])
    return peak
