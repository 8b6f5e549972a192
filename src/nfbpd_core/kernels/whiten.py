"""Step 3 of Algorithm 1."""

import numpy as np

from .jit import brief_kernel, kernel
from .products import floats, multiply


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
    inverse: np.ndarray,
    whiteners: np.ndarray,
    unpilot: np.ndarray,
    scale: float,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Scale (P, M, N_RF) observations, remove their pilots and apply each slot's whitener.

    `rows` gives the row of each ascending subcarrier. Each slot is multiplied by `inverse`, unless
    that is empty, and `whiteners` are real matrices that act on interleaved parts. It writes `out`,
    (M, P N_RF), and overwrites `scratch`, (2, M, N_RF).
    """
    num_slots, count, chains = observations.shape
    factor, width = np.float32(scale), 2 * chains
    scaled, white, factors = floats(scratch[0]), floats(scratch[1]), floats(inverse)
    for p in range(num_slots):
        source, symbols = floats(observations[p]), unpilot[p]
        for i in range(count * width):
            scaled[i] = source[i] * factor if present[p] else np.float32(0)
        for i in range(0, 2 * inverse.size, 2):
            a, b, re, im = scaled[i], scaled[i + 1], factors[i], factors[i + 1]
            scaled[i], scaled[i + 1] = a * re - b * im, a * im + b * re
        multiply(scaled, floats(whiteners[p]), white, count, width, width, width)
        target = floats(out[0, p * chains :])
        for m in range(count):
            re, im, at, to = (
                symbols[m].real,
                symbols[m].imag,
                rows[m] * width,
                m * num_slots * width,
            )
            i = 0
            while i < width:  # not a range: a vectorised loop costs more than a few chains do
                a, b = white[at + i], white[at + i + 1]
                target[to + i], target[to + i + 1] = a * re - b * im, a * im + b * re
                i += 2
