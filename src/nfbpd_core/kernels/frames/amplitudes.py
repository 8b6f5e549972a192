"""The least-squares amplitudes of paths whose places are known, from a channel."""

import numpy as np

from ..runtime.jit import brief_kernel
from ..runtime.lanes import phasor, store_interleaved
from ..runtime.processor import WIDE
from ..runtime.rows import dot
from ..runtime.wide import load_interleaved, load_real


@brief_kernel
def normal_equations(
    cycles: np.ndarray,
    taps: np.ndarray,
    delays: np.ndarray,
    fractions: np.ndarray,
    members: np.ndarray,
    channel: np.ndarray,
    waves: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Add to `gram` the inner products of the paths' waves, and of the channel as one more.

    A wave is exp(-j 2 pi (cycles[l, n] + fractions[m] (taps[l, n] + delays[l]))) members[n]. Rows
    are in whole lanes. It overwrites `waves`, (paths + 1, whole lanes), and writes the lower
    triangle.
    """
    count = len(delays)
    for m in range(len(fractions)):
        for n in range(0, len(members), WIDE):
            own = load_real(members, n)
            store_interleaved(waves, (count, n), load_interleaved(channel, (m, n)) * own)
            for path in range(count):
                common = fractions[m] * delays[path]
                phase = load_real(taps, (path, n)) * -fractions[m] - load_real(cycles, (path, n))
                wave = phasor(phase - (common - np.rint(common)))
                store_interleaved(waves, (path, n), wave * own)
        for i in range(count + 1):
            for j in range(i + 1):
                gram[i, j] += dot(waves[i], waves[j])
