"""The covariance of the observations at each delay, for independent beams of known variances."""

from typing import NamedTuple

import numpy as np

from ....kernels.diffuse.covariance import SensedBeams, apply_root, factorise
from ....kernels.runtime.layout import aligned
from ....kernels.runtime.processor import WIDE
from ....kernels.runtime.tiles import WIDTH
from ....kernels.runtime.wide import whole_lanes
from ....metrics import total_power


class Solution(NamedTuple):
    """For observations y, (taps, components)."""

    weights: np.ndarray  # S^-1 y
    scores: np.ndarray  # (taps, beams): B^H S^-1 y
    information: np.ndarray  # the same shape: the diagonal of B^H S^-1 B
    misfit: float  # y^H S^-1 y, summed


def sensed_beams(sensed: np.ndarray) -> SensedBeams:
    """From B^T, complex64 (beams, components)."""
    parts = aligned((sensed.shape[1], 2, whole_lanes(len(sensed))))
    parts[:, 0, : len(sensed)], parts[:, 1, : len(sensed)] = sensed.real.T, sensed.imag.T
    return SensedBeams(sensed, parts)


class Covariances:
    """S = B diag(v) B^H + noise I, one for each tap, in factored form. Read-only.

    Args:
        variances: v, (taps, beams).
        noise: (taps,).

    Attributes:
        precisions: (taps, components), the diagonal of S^-1.
        log_determinant: the sum over the taps.
    """

    def __init__(self, beams: SensedBeams, variances: np.ndarray, noise: np.ndarray) -> None:
        self._sensed, self.variances, self.noise = beams.by_beam, variances, noise
        (count, size), taps, batches = self._sensed.shape, len(noise), -(-len(noise) // WIDTH)
        self._factors = aligned((2 * batches, size, size, 2 * WIDE), zeroed=False)
        information, precisions = aligned((batches, count, WIDTH)), aligned((batches, size, WIDTH))
        outer = aligned((whole_lanes(count) * size,), np.complex64, zeroed=False)
        scratch = outer, outer.view(np.float32), aligned((2 * size + count, WIDTH), zeroed=False)
        for batch in range(batches):
            own = np.arange(batch * WIDTH, (batch + 1) * WIDTH).clip(max=taps - 1)
            given = aligned((count, WIDTH), zeroed=False), noise[own].astype(np.float32)
            given[0][:] = variances[own].T
            out = self._factors[2 * batch :], information[batch], precisions[batch]
            factorise(beams, *given, *scratch, *out)
        self._information = np.concatenate(information, axis=1).T[:taps].clip(1e-30).copy()
        self.precisions = np.concatenate(precisions, axis=1).T[:taps]
        roots = self._factors.diagonal(0, 1, 2)[:, :WIDE].reshape(-1, size)[:taps]
        self.log_determinant = -2 * float(np.log(roots).sum())

    def whiten(self, values: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """L^-1 of each of the `values`, (taps, any, components)."""
        values = np.ascontiguousarray(values, np.complex64)
        scratch, out = aligned((2, *values.shape[1:], 2 * WIDE)), np.empty_like(values)
        apply_root(self._factors, values, adjoint, scratch, out)
        return out

    def solve(self, values: np.ndarray) -> Solution:
        white = self.whiten(values[:, None])
        weights = self.whiten(white, adjoint=True)[:, 0]
        scores = (weights.conj() @ self._sensed.T).conj()
        return Solution(weights, scores, self._information, total_power(white))
