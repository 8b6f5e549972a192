"""Aimed rows of a combiner: random errors of rays, and the nearest phases of a shifter."""

import math

import numpy as np

from ..runtime.jit import kernel
from ..runtime.lanes import phasor, store_interleaved
from ..runtime.processor import WIDE
from ..runtime.wide import load_interleaved, load_real, splat


@kernel
def draw_errors(
    beams: np.ndarray, taps: np.ndarray, mixes: np.ndarray, fractions: np.ndarray, out: np.ndarray
) -> None:
    """Write out[i] = sum over l and b of mixes[l, i, b] beams[l, b] e(fractions[l, i] taps[l]).

    Here e(c) = exp(-j 2 pi c). Rows are in whole lanes.
    """
    for i in range(len(out)):
        for n in range(0, out.shape[1], WIDE):
            whole = splat(0j)
            for path in range(len(beams)):
                own = splat(0j)
                for b in range(beams.shape[1]):
                    own += load_interleaved(beams, (path, b, n)) * mixes[path, i, b]
                whole += own * phasor(load_real(taps, (path, n)) * -fractions[path, i])
            store_interleaved(out, (i, n), whole)


@kernel
def nearest_codes(real: np.ndarray, imag: np.ndarray, bits: int, codes: np.ndarray) -> None:
    """Write the multiples of 2 pi / 2^bits that are nearest to these values' phases.

    Each bit takes one CORDIC rotation, which is quicker than an arctangent. It overwrites all.
    """
    codes[:] = 0
    for bit in range(bits + 1):
        angle = math.pi / 2 ** (bit if bit else bits)  # the first makes rounding down the nearest
        cosine, sine = np.float32(math.cos(angle)), np.float32(math.sin(angle))
        for i in range(len(codes)):
            is_behind = bit == 0 or imag[i] < 0
            signed = sine if is_behind else -sine
            real[i], imag[i] = (
                real[i] * cosine - imag[i] * signed,
                real[i] * signed + imag[i] * cosine,
            )
            codes[i] = 2 * codes[i] + (is_behind if bit == 1 else not is_behind)
