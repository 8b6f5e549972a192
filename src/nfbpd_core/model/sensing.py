"""Sensing: the whitened combiner, forward and adjoint, for the slots of a frame that came."""

import copy
from functools import cached_property, lru_cache

import numpy as np

from ..kernels.linalg.products import CHUNK, apply_matrix
from ..kernels.runtime.layout import aligned, packed

# Directions of a combiner this much weaker in power than its strongest carry only rounding.
NULL = 1e-10


class Matrix:
    """A fixed real or complex matrix that complex64 rows are multiplied by. Read-only.

    Attributes:
        before, after: complex factors for its input and its output, or None. Kept apart, they leave
            a real matrix real, and its product half the work.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.packed = packed(matrix)
        self.before: np.ndarray | None = None
        self.after: np.ndarray | None = None

    def between(self, before: np.ndarray | None, after: np.ndarray | None) -> "Matrix":
        twin = copy.copy(self)
        twin.before, twin.after = before, after
        return twin

    def apply(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """rows @ matrix. `out` may have more columns, which are left as they are."""
        inner, columns, parts = self.packed.shape
        assert rows.shape[1] == inner
        if out is None:
            out = np.empty((len(rows), columns), np.complex64)
        rows = rows if self.before is None else rows * self.before
        scratch = np.empty((2 * CHUNK, inner), np.float32), aligned((2 * CHUNK * columns * parts,))
        apply_matrix(self.packed, np.require(rows, np.complex64, ["C", "A", "W"]), *scratch, out)
        if self.after is not None:
            out[:, :columns] *= self.after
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
        matrix: A, (P N_RF, N), for antennas of gain 1.
        live: (P, N_RF), the rows that observe something.
        num_pilots: the subcarriers that are observed.
        present: (P,), the slots that came; None is all.
        shares: see below; None takes them from `antenna_power`.

    Attributes:
        forward, adjoint: take channels (any, N) to rows (any, P N_RF), and back.
        gains: (N,), of the antennas.
        antenna_power: (N,), the diagonal of A^H A.
        shares: (N,), of sum 1. A path's phase and delay are fitted at the centre that they weigh,
            which stays where it is when slots are lost or the combiner changes.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        live: np.ndarray,
        num_pilots: int,
        present: np.ndarray | None = None,
        shares: np.ndarray | None = None,
    ) -> None:
        self.present = np.ones(len(live), bool) if present is None else present
        self.live, self.num_pilots = live & self.present[:, None], num_pilots
        self.row_mask = self.live.ravel().astype(np.float32)
        self.num_slots = int(self.present.sum())
        self.num_rows = int(self.live.sum())
        self.num_samples = self.num_rows * num_pilots
        self._bare = matrix if present is None else matrix * self.row_mask[:, None]
        single = self._bare.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
        self.forward, self.adjoint = Matrix(single.T), Matrix(single.conj())
        self.gains = np.ones(matrix.shape[1], np.complex64)
        parts = self.forward.packed.reshape(matrix.shape[1], -1)
        self.antenna_power = np.einsum("nr,nr->n", parts, parts).astype(float)
        self.shares = self.antenna_power / self.antenna_power.sum() if shares is None else shares
        # None stands for itself, so that the last reference to one frees it at once.
        self._whole: Sensing | None = None
        self._plain: Sensing | None = None  # with gains of 1

    @property
    def whole(self) -> "Sensing":
        """The same with all its slots."""
        return self._whole or self

    def equals(self, other: "Sensing") -> bool:
        """Threads share the caches of these, so the same one may well have been built twice."""
        return self is other or (
            np.array_equal(self.gains, other.gains)
            and np.array_equal(self.present, other.present)
            and (self._bare is other._bare or np.array_equal(self._bare, other._bare))
        )

    def of_slots(self, present: np.ndarray) -> "Sensing":
        key = present.tobytes()
        return _without_slots(self, key) if 0 in key else self

    def _part(self, key: bytes) -> "Sensing":
        present = np.frombuffer(key, bool)
        if self._plain:
            part = self._plain.of_slots(present).with_gains(self.gains)
        else:
            part = Sensing(self._bare, self.live, self.num_pilots, present, self.shares)
        part._whole = self
        return part

    def with_gains(self, gains: np.ndarray) -> "Sensing":
        """The same combiner behind antennas of these gains."""
        plain = self._plain or self
        twin = copy.copy(plain)
        for derived in ("matrix", "moments", "svd"):
            vars(twin).pop(derived, None)
        twin.gains, twin._plain, twin._whole = gains.astype(np.complex64), plain, None
        twin.forward = plain.forward.between(twin.gains, None)
        twin.adjoint = plain.adjoint.between(None, twin.gains.conj())
        twin.antenna_power = plain.antenna_power * np.abs(gains) ** 2
        shares = plain.shares * np.abs(gains) ** 2
        twin.shares = shares / shares.sum()
        return twin

    @cached_property
    def matrix(self) -> np.ndarray:
        """A, with the gains."""
        return self._bare * self.gains if self._plain else self._bare

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the variance of the squared singular values, over the live rows."""
        mean = self.antenna_power.sum() / self.num_rows
        if self._plain:  # gains hardly change their spread
            plain_mean, variance = self._plain.moments
            return float(mean), variance * float(mean / plain_mean) ** 2
        square = self.present @ self.whole._slot_overlaps @ self.present / self.num_rows
        return float(mean), max(float(square - mean**2), 0.0)

    @property
    def is_one_to_one(self) -> bool:
        """Each antenna is observed once. Then white noise is a channel that nothing rules out."""
        return self.num_rows == len(self.gains) and self.moments[1] < 1e-4 * self.moments[0] ** 2

    @cached_property
    def svd(self) -> Singular:
        return Singular(self.matrix)

    @cached_property
    def _slot_overlaps(self) -> np.ndarray:
        """(P, P): the squared Frobenius norm of each pair of slots' cross-product."""
        gram = np.abs(self.matrix @ self.matrix.conj().T) ** 2
        return gram.reshape(2 * self.live.shape).sum(axis=(1, 3))


_without_slots = lru_cache(maxsize=8)(Sensing._part)
