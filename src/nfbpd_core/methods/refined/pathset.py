"""The paths of one frame, and the residual that they leave."""

import math

import numpy as np

from ...config import SPEED_OF_LIGHT
from ...estimate import Path
from ...kernels import descent
from ...kernels.lanes import LANES
from ...kernels.layout import complex_lanes, padded, real_lanes
from ...kernels.linear import energy
from ...kernels.state import PATH, Band, Fit, System, Thresholds, Work
from ...whitening import Whitened, Whitener
from ..base import distance_m
from ..delays import reported_delay_s

# Relative to the frame's energy. What interpolation and float32 leave is not a path.
_FLOOR = 1e-7
_MAX_SWEEPS = 12
# A path stays while it explains this share of what a new one must: it has passed the test once.
_KEEP = 0.6
_CLEAR_BEND = 2.0  # two standard deviations


class PathSet:
    def __init__(self, whitener: Whitener, band: Band, residual: np.ndarray, limit: int) -> None:
        self._config, self._band = whitener.config, band
        (blocks, rows, _), nodes = residual.shape, len(band.node_offsets)
        self._work = Work(
            residual=residual,
            signatures=complex_lanes(limit, blocks, rows),
            gains=complex_lanes(limit, blocks),
            matched=complex_lanes(blocks),
            norms=real_lanes(blocks),
            previous=complex_lanes(blocks),
            turns=complex_lanes(blocks),
            polynomials=real_lanes(2, blocks),
            weighted=complex_lanes(blocks, rows),
            node_rows=complex_lanes(nodes, rows),
            node_antennas=complex_lanes(nodes, padded(len(band.positions))),
            lengths=np.zeros((3, len(band.positions))),
        )
        self._records = np.zeros(limit, PATH)
        self._records["row"] = np.arange(limit)
        self.count = 0
        self.noise = 0.0

    @property
    def records(self) -> np.ndarray:
        return self._records[: self.count]

    @property
    def gains(self) -> np.ndarray:
        """Complex lanes, by each record's row."""
        return self._work.gains

    def begin(self, frame: Whitened) -> None:
        """Start with no paths: all of the frame is residual."""
        sensing = frame.sensing
        self.count = 0
        whole = energy(frame.values)
        weights = sensing.antenna_power / sensing.antenna_power.sum()
        floor = max(_FLOOR * whole / 25, 1e-24)
        self._system = System(
            sensing.forward, sensing.adjoint, weights, sensing.num_rows, sensing.num_samples, floor
        )
        self._state = self._band, self._system, self._work
        self.noise = max(whole / sensing.num_samples, floor)

    def admit(self, candidates: np.ndarray, thresholds: Thresholds, new: bool) -> bool:
        """Refine candidates, and add those that then explain enough; say whether any did."""
        before = self.count
        if len(candidates):
            self.count = descent.admit(
                *self._state, self._records, before, candidates, thresholds, new
            )
        return self.count > before

    def settle(self, max_sweeps: int = _MAX_SWEEPS) -> None:
        self.noise = descent.settle(*self._state, self.records, max_sweeps)

    def prune(self, thresholds: Thresholds) -> bool:
        """Drop the paths that no longer earn their place; say whether there were any."""
        records = self.records
        needed = np.where(records["diffuse"], thresholds.diffuse, thresholds.ray)
        return self.drop(records["energy"] < _KEEP * needed * self.noise)

    def drop(self, which: np.ndarray) -> bool:
        """Give the marked paths back to the residual; say whether there were any."""
        for index in np.flatnonzero(which)[::-1]:
            descent.commit(*self._state, self.records, index, -1.0)
            self.count -= 1
            self._records[[index, self.count]] = self._records[[self.count, index]]
        return bool(which.any())

    def tracks(self, scale: float) -> np.ndarray:
        """Starting points for the next frame, with energies in the caller's units.

        Of two paths that have nearly merged only the stronger goes on. Else, over many frames,
        the two would share one true path and cost twice its noise.
        """
        keep = np.empty(self.count, bool)
        descent.mark_distinct(self._band, self.records, keep)
        tracks = self.records[keep]
        tracks["energy"] *= scale**2
        return tracks

    def fit(self, scale: float) -> Fit:
        count, width = self.count, self._work.gains.shape[1] * LANES
        fit = Fit(
            np.empty((count, self._config.num_antennas)),
            np.empty(count),
            np.empty((count, width), np.complex64),
            np.empty(count),
        )
        descent.read_fit(*self._state, self.records, scale, fit)
        return fit

    def describe(self, fit: Fit) -> list[Path]:
        config, paths = self._config, []
        fields = self.records[["sine", "curvature", "delay", "diffuse", "energy"]].tolist()
        for (sine, curvature, taps, diffuse, explained), mean_m, power in zip(
            fields, fit.mean_lengths.tolist(), fit.powers.tolist(), strict=True
        ):
            # The rms phase by which curvature bends the wavefront. If the noise could fake it, as
            # near endfire, it says nothing of distance.
            bend = 2 * math.pi * curvature * config.aperture_m**2 / config.wavelength_m / 180**0.5
            measured = bend**2 * explained > _CLEAR_BEND * self.noise
            distance = distance_m(sine, curvature) if measured else math.inf
            taps -= mean_m * config.bandwidth_hz / SPEED_OF_LIGHT
            delay_s = math.nan if diffuse else reported_delay_s(config, taps)
            paths.append(
                Path(math.asin(sine), max(distance, 1 / self._band.max_nearness), power, delay_s)
            )
        return paths
