"""A search that needs no phase or delay in common between the slots: covariance matching.

A slot's covariance R over the RF chains is free of its phase and delay. A path with the sensed
steering vector g adds g g^H to it, and noise adds the identity. A position's score is the
correlation of R with g g^H over all slots, once both have lost their part along the identity.
With one chain, that correlates the slots' powers with those that the position would give.
"""

import numpy as np

from ....kernels.search.peaks import PEAK, find_peaks
from ....model.coverage import in_sector
from ....model.sensing import Sensing
from ....model.whitening import Whitener
from ....util.caches import Derived
from ...team import Team
from .scanner import Scanner, ScanTables

_DIM = 0.05  # of the mean spread; a position that is seen by less can fit anything


class PowerSearch:
    """Read-only. With `by_row`, the chains need no phase in common either."""

    def __init__(self, whitener: Whitener, tables: ScanTables, by_row: bool = False) -> None:
        self._tables, shape = tables, whitener.live_rows.shape
        self._normalisers = Derived(self._find_normalisers)
        self._shape = (whitener.live_rows.size, 1) if by_row else shape

    def peaks(
        self, observed: np.ndarray, whitener: Whitener, sensing: Sensing, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best positions (count, 4) for a whitened frame, and their scores."""
        tables, (slots, chains) = self._tables, self._shape
        scanner, (norms, weights) = Scanner(tables, Team(1)), self._normalisers(whitener)
        by_band = tables.in_sub_bands(observed).reshape(tables.num_bands, -1, slots, chains)
        roots = np.linalg.qr(by_band.transpose(0, 2, 1, 3), "r")
        adjoint = sensing.matrix.conj().astype(np.complex64).reshape(slots, chains, -1)
        scores = self._beam_powers(
            scanner, (roots @ adjoint).reshape(len(roots), -1, len(adjoint.T))
        )
        scores -= norms * np.float32(np.sum(np.abs(roots) ** 2) / whitener.sensing.num_rows)
        found, scratch = np.zeros(count, PEAK), scanner.scratch[0].best
        find_peaks(scores, 1, weights, tables.width, scratch, found)
        positions = tables.positions(tables.far_rings[found["ring"], 0], found["cell"])
        return positions, found["height"]

    def _find_normalisers(self, whitener: Whitener) -> tuple[np.ndarray, np.ndarray]:
        """(rings, directions): |g|^2, and the inverse norm of g g^H less its identity part."""
        tables, sensing = self._tables, whitener.sensing
        scanner, (norms, squares) = (
            Scanner(tables, Team(1)),
            np.zeros((2, *tables.far_prior.shape)),
        )
        for rows in sensing.matrix.conj().astype(np.complex64).reshape(*self._shape, -1):
            own = self._beam_powers(scanner, rows[None].repeat(tables.num_bands, axis=0))
            norms, squares = norms + own, squares + own.astype(float) ** 2
        spread = np.sqrt((squares - norms**2 / sensing.num_rows).clip(1e-30))
        exists = (tables.far_prior > 0) & in_sector(whitener.config, tables.limits)
        weights = exists / np.maximum(spread, _DIM * spread.mean())
        return (norms / tables.num_bands).astype(np.float32), weights.astype(np.float32)

    def _beam_powers(self, scanner: Scanner, antennas: np.ndarray) -> np.ndarray:
        """(rings, directions), summed over (sub-bands, any, N)."""
        tables, summed = self._tables, np.zeros_like(self._tables.far_prior)
        jobs = np.arange(antennas.shape[1])
        scanner.scan(tables.far, None, np.ascontiguousarray(antennas), jobs, len(summed), summed)
        return summed
