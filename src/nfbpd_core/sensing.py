"""Sensing: the whitened combiner, forward and adjoint, for the slots of a frame that came."""

from functools import cached_property, lru_cache

import numpy as np

from .kernels.layout import aligned, packed
from .kernels.products import CHUNK, apply_matrix

# Directions of a combiner this much weaker in power than its strongest carry only rounding.
NULL = 1e-10


class Matrix:
    """A fixed real or complex matrix that complex64 rows are multiplied by. Read-only."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.packed = packed(matrix)

    def apply(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """rows @ matrix. `out` may have more columns, which are left as they are."""
        inner, columns, parts = self.packed.shape
        assert rows.shape[1] == inner
        if out is None:
            out = np.empty((len(rows), columns), np.complex64)
        scratch = np.empty((2 * CHUNK, inner), np.float32), aligned((2 * CHUNK * columns * parts,))
        apply_matrix(self.packed, np.require(rows, np.complex64, ["C", "A", "W"]), *scratch, out)
        return out


class Singular:
    """A = U diag(values) V^H, without the null space. *Components* are along its directions.

    Attributes:
        from_rows, from_antennas, to_antennas: U^H, V^H and V, each for many vectors.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        keep = values**2 > NULL * values[0] ** 2
        self.values, self.from_rows = values[keep], Matrix(left[:, keep].conj())
        self.from_antennas, self.to_antennas = Matrix(right[keep].T), Matrix(right[keep].conj())


class Sensing:
    """The system y = A h + white noise, at every subcarrier that has a pilot. Read-only.

    A lost slot or a dead direction is a row of zeros, so no shape ever changes.

    Args:
        matrix: A, (P N_RF, N).
        live: (P, N_RF), the rows that observe something.
        num_pilots: the subcarriers that are observed.
        present: (P,), the slots that came; None is all.

    Attributes:
        forward, adjoint: take channels (any, N) to rows (any, P N_RF), and back.
        antenna_power: (N,), the diagonal of A^H A.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        live: np.ndarray,
        num_pilots: int,
        present: np.ndarray | None = None,
    ) -> None:
        self.present = np.ones(len(live), bool) if present is None else present
        self._live, self.num_pilots = live & self.present[:, None], num_pilots
        self.row_mask = self._live.ravel().astype(np.float32)
        self.num_rows = int(self._live.sum())
        self.num_samples = self.num_rows * num_pilots
        self.matrix = matrix if present is None else matrix * self.row_mask[:, None]
        self.forward, self.adjoint = Matrix(self.matrix.T), Matrix(self.matrix.conj())
        self.antenna_power = np.einsum("rnp,rnp->n", *[self.adjoint.packed] * 2, dtype=float)
        self.whole: Sensing = self
        self._partial = lru_cache(maxsize=4)(self._without_slots)

    def of_slots(self, present: np.ndarray) -> "Sensing":
        return self if present.all() else self._partial(present.tobytes())

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the squared singular values, over the live rows."""
        mean = self.antenna_power.sum() / self.num_rows
        square = self.present @ self.whole._slot_overlaps @ self.present / self.num_rows
        return float(mean), max(float(square - mean**2), 0.0)

    @property
    def is_one_to_one(self) -> bool:
        """Each antenna is heard just once. Then white noise is a channel that nothing rules out."""
        mean, variance = self.moments
        return self.num_rows == self.matrix.shape[1] and variance < 1e-4 * mean**2

    @cached_property
    def svd(self) -> Singular:
        return Singular(self.matrix)

    @cached_property
    def _slot_overlaps(self) -> np.ndarray:
        """(P, P): the squared Frobenius norm of each pair of slots' cross-product."""
        gram = np.abs(self.matrix @ self.matrix.conj().T) ** 2
        return gram.reshape(2 * self._live.shape).sum(axis=(1, 3))

    def _without_slots(self, present: bytes) -> "Sensing":
        part = Sensing(self.matrix, self._live, self.num_pilots, np.frombuffer(present, bool))
        part.whole = self
        return part
