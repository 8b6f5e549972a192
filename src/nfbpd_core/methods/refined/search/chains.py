"""Searches that need no phase in common between the RF chains."""

import numpy as np

from ....metrics import total_power
from ....model.geometry import response
from ....model.whitening import Whitened, Whitener
from ...team import Team
from .powers import PowerSearch
from .scanner import Scanner, ScanTables

_POSITIONS = 8  # from the rows' powers, that are then matched


class ChainSearch:
    """`peak` adds the chains' beams in power, and needs steady slots. `match` needs neither."""

    def __init__(self, whitener: Whitener, tables: ScanTables) -> None:
        self._tables, self._scanner = tables, Scanner(tables, Team(1))
        self._powers = PowerSearch(whitener, tables, by_row=True)

    def shapes(self, whitened: np.ndarray) -> np.ndarray:
        """(sub-bands, 1, their subcarriers): the filter for each one's principal component, which
        is mostly the strongest path.
        """
        bands = self._tables.in_sub_bands(whitened)
        return np.linalg.svd(bands, full_matrices=False)[0][..., :1].conj().transpose(0, 2, 1)

    def peak(self, frame: Whitened, shapes: np.ndarray) -> tuple[np.ndarray, float]:
        """The best position, and its score."""
        tables, summed = self._tables, np.zeros_like(self._tables.far_prior)
        whitener = frame.whitener
        self._scanner.look_through(whitener)
        adjoint = whitener.matrix.conj().astype(np.complex64).reshape(whitener.combiner.shape)
        components = (shapes @ tables.in_sub_bands(frame.values)).reshape(-1, *adjoint.shape[:2])
        by_chain = np.einsum("bpc,pcn->bcn", components, adjoint)
        jobs = np.arange(by_chain.shape[1])
        self._scanner.scan(
            tables.far, None, np.ascontiguousarray(by_chain), jobs, len(summed), summed
        )
        best = self._scanner.peaks_of(summed)[:1]
        position = tables.positions(tables.far_rings[best["ring"], 0], best["cell"])[0]
        return position, float(best["height"][0])

    def match(self, frame: Whitened) -> tuple[float, np.ndarray]:
        """The best score of `PowerSearch` under any phases of the chains; and those, as (N_RF,)
        unit gains against the first live chain.
        """
        whitener, tables, (slots, chains, _) = (
            frame.whitener,
            self._tables,
            frame.whitener.combiner.shape,
        )
        positions = self._powers.peaks(frame.values, whitener, frame.sensing, _POSITIONS)[0]
        positions = np.vstack([positions, self.peak(frame, self.shapes(frame.values))[0]])
        waves = response(whitener.config, whitener.array.lengths(positions), tables.band_centres)
        sensed = (waves @ frame.sensing.matrix.T).reshape(*waves.shape[:2], slots, chains)
        bands = tables.in_sub_bands(frame.values).reshape(tables.num_bands, -1, slots, chains)
        covariances = bands.transpose(0, 2, 3, 1) @ bands.conj().transpose(0, 2, 1, 3)
        pairs = np.einsum("blpc,bpcd,blpd->lcd", sensed.conj(), covariances, sensed)
        gains = np.exp(1j * np.angle(np.linalg.eigh(pairs)[1][..., -1]))
        norms, rows = np.mean(np.abs(sensed) ** 2, axis=0).sum(axis=2), frame.sensing.num_rows
        scores = np.einsum("lc,lcd,ld->l", gains.conj(), pairs, gains).real
        scores -= norms.sum(axis=1) * total_power(frame.values) / rows
        scores /= np.sqrt((np.sum(norms**2, axis=1) - norms.sum(axis=1) ** 2 / rows).clip(1e-30))
        best, live = gains[scores.argmax()], whitener.live_rows.any(axis=0)
        return float(scores.max()), np.where(live, best / best[live.argmax()], 1)
