"""The paths of one frame, and the residual that they leave."""

import math
from typing import NamedTuple

import numpy as np

from ...config import SPEED_OF_LIGHT
from ...estimate import Path
from ...geometry import channel_from_paths
from ...kernels import descent
from ...kernels.layout import complex_lanes, from_lanes, padded, real_lanes
from ...kernels.linear import energy
from ...kernels.place import trace_paths
from ...kernels.state import PATH, Band, System, Work
from ...whitening import Whitened, Whitener
from ..base import distance_m
from ..delays import reported_delay_s
from .detection import Candidate, Thresholds

# Relative to the frame's energy. What interpolation and float32 leave is not a path.
_FLOOR = 1e-7
_MAX_SWEEPS = 12
# A path stays while it explains this share of what a new one must: it has passed the test once.
_KEEP = 0.6


class Fit(NamedTuple):
    """The finished paths as arrays."""

    lengths: np.ndarray  # (paths, N): each antenna's extra length, in metres
    gains: np.ndarray  # complex lanes (paths, blocks)
    energies: np.ndarray
    taps: np.ndarray  # delays at the array's centre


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
    def full(self) -> bool:
        return self.count == len(self._records)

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

    def admit(self, candidate: Candidate, thresholds: Thresholds, aliases: bool = True) -> bool:
        """Refine a candidate, and add it if it then explains enough."""
        needed = self.noise * (thresholds.diffuse if candidate.diffuse else thresholds.ray)
        explained = self._probe(candidate)
        if explained <= needed:
            return False
        others = self._aliases(candidate) if aliases else []
        if others:
            scores = [explained, *map(self._probe, others)]
            self._probe([candidate, *others][int(np.argmax(scores))])
        self.count += 1
        descent.commit(*self._state, self.records, self.count - 1, 1.0)
        self.settle(max_sweeps=0)
        return True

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

    def tracks(self) -> list[Candidate]:
        """Starting points for the next frame, strongest first.

        Of two paths that have nearly merged only the stronger goes on. Else, over many frames,
        the two would share one true path and cost twice its noise.
        """
        config, records = self._config, self.records[np.argsort(-self.records["energy"])]
        cycles = config.aperture_m / config.wavelength_m

        def apart(name: str, scale: float) -> np.ndarray:
            return np.abs(np.subtract.outer(records[name], records[name])) * scale

        diffuse = np.logical_or.outer(records["diffuse"], records["diffuse"])
        merged = (
            (apart("sine", cycles) < 0.5)
            & (apart("curvature", cycles * config.aperture_m) < 2)
            & (diffuse | (apart("delay", 1) < 0.5))
        )
        keep = ~np.tril(merged, -1).any(axis=1)
        return [Candidate(*row) for row in records[list(Candidate._fields)][keep].tolist()]

    def fit(self) -> Fit:
        records = self.records
        lengths, means = np.empty((self.count, 3, self._config.num_antennas)), np.empty(self.count)
        trace_paths(self._band, self._system.weights, records, lengths, means)
        taps = records["delay"] - means * self._config.bandwidth_hz / SPEED_OF_LIGHT
        gains = self._work.gains[records["row"]]
        return Fit(lengths[:, 0].copy(), gains, np.maximum(records["energy"], 1e-30), taps)

    def synthesise(self, fit: Fit, scale: float) -> tuple[np.ndarray, list[Path]]:
        """The channel on the whole band and its paths, in the caller's units."""
        config = self._config
        gains = from_lanes(fit.gains, config.num_subcarriers)
        powers = (np.abs(gains) ** 2).mean(axis=1, dtype=float) * scale**2
        paths = [
            Path(
                math.asin(sine),
                max(distance_m(sine, curvature), 1 / self._band.max_nearness),
                power,
                math.nan if diffuse else reported_delay_s(config, taps),
            )
            for (sine, curvature, _, diffuse, *_), power, taps in zip(
                self.records.tolist(), powers.tolist(), fit.taps, strict=True
            )
        ]
        return channel_from_paths(config, fit.lengths, gains * np.float32(scale)), paths

    def _probe(self, candidate: Candidate) -> float:
        record = self._records[self.count]
        record["sine"], record["curvature"], record["delay"], record["diffuse"] = candidate
        return descent.probe(*self._state, self._records, self.count, self.noise)

    def _aliases(self, candidate: Candidate) -> list[Candidate]:
        """Other angles with the same response at the carrier; only beam split tells them apart."""
        period = self._band.period
        reach = 1 + period / self._config.num_antennas
        turns = range(
            math.ceil((-reach - candidate.sine) / period),
            math.floor((reach - candidate.sine) / period) + 1,
        )
        sines = [min(max(candidate.sine + turn * period, -1.0), 1.0) for turn in turns if turn]
        return [candidate._replace(sine=sine) for sine in sines]
