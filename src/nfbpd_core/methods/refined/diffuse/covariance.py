"""The covariance of the observations at each delay, for independent beams of known variances."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ....metrics import total_power
from .timing import powers_of


class Solution(NamedTuple):
    """For observations y, (taps, components)."""

    weights: np.ndarray  # S^-1 y
    scores: np.ndarray  # (taps, beams): B^H S^-1 y
    information: np.ndarray  # the same shape: the diagonal of B^H S^-1 B
    misfit: float  # y^H S^-1 y, summed


class Covariances:
    """S = B diag(v) B^H + noise I, one for each tap, in factored form. Read-only.

    Args:
        sensed: B^T, complex64 (beams, components).
        variances: v, (taps, beams).
        noise: (taps,).

    Attributes:
        precisions: (taps, components), the diagonal of S^-1.
        log_determinant: the sum over the taps.
    """

    def __init__(self, sensed: np.ndarray, variances: np.ndarray, noise: np.ndarray) -> None:
        count, self._sensed, self.variances, self.noise = sensed.shape[1], sensed, variances, noise
        self._roots = np.empty((len(noise), count, count), np.complex64)  # transposes of L^-1
        self._information = np.empty(variances.shape, np.float32)
        for tap, deviations in enumerate(np.sqrt(variances, dtype=np.float32)):
            matrix = blas.cherk(1.0, (sensed * deviations[:, None]).T, lower=1)
            matrix.T.flat[:: count + 1] += noise[tap]
            factor, failed = lapack.cpotrf(matrix, lower=1, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("a covariance is not positive definite")
            root = lapack.ctrtri(factor, lower=1, overwrite_c=1)[0]
            parts = blas.ctrmm(1.0, root, sensed.T, lower=1).T.view(np.float32)
            self._roots[tap], self._information[tap] = root.T, np.einsum("kc,kc->k", parts, parts)
        parts = self._roots.view(np.float32)
        self.precisions = np.einsum("tck,tck->tc", parts, parts)
        self.log_determinant = -2 * float(np.log(self._roots.diagonal(0, 1, 2).real).sum())

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L^-1 of each of the `values`, (taps, any, components)."""
        return values @ self._roots

    def solve(self, values: np.ndarray) -> Solution:
        white = self.whiten(values[:, None]).conj().swapaxes(1, 2)
        conjugates = (self._roots @ white)[..., 0]
        scores = (conjugates @ self._sensed.T).conj()
        return Solution(conjugates.conj(), scores, self._information, total_power(white))

    def posterior_variances(self, probes: np.ndarray) -> np.ndarray:
        """(taps,): the mean over other rows of B, `probes` (any, beams), which are not observed."""
        weighted = (self.variances[:, None] * probes.conj()).reshape(-1, probes.shape[1])
        cross = (weighted @ self._sensed).reshape(len(self.noise), len(probes), -1)
        explained = powers_of(self.whiten(cross)).sum(axis=(1, 2))
        return (self.variances @ powers_of(probes).sum(axis=0) - explained).clip(0) / len(probes)
