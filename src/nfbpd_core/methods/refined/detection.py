"""Where to look next: the bilinear pattern proposes places, and a search over delay tests them."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from ...config import SPEED_OF_LIGHT
from ...geometry import antenna_positions_m, band_fractions
from ...grid import PolarGrid
from ...kernels.lanes import LANES
from ...kernels.layout import complex_lanes, to_lanes
from ...kernels.matched import match_places
from ...whitening import Sensing, Whitener
from ..delays import strongest_delays
from ..scanner import Dictionary, Scanner, Team

_FALSE_ALARM = 0.002  # per frame, for rays and for diffuse paths each
# Rings, in cycles of D^2 alpha / lambda. Halfway between two, a path loses 1 dB.
_FIRST_RING, _RING_STEP = 0.6, 2.0
_MIN_RINGS, _MAX_RINGS = 4, 64
# Every scan reaches in to the first distance, in apertures. One with a clear peak on its
# innermost ring is repeated in to the second.
_USUAL_REACH, _NEAR_REACH = 32.0, 2.0
_SIDELOBE = 6.0  # a random combiner's highest sidelobe, times its number of rows


class Candidate(NamedTuple):
    sine: float
    curvature: float
    delay: float
    diffuse: bool


class Thresholds(NamedTuple):
    """The energy that a new path must explain, in noise variances."""

    ray: float
    diffuse: float


class _Rings:
    """A dictionary, with the whitened norm that each slot gives each of its patterns."""

    def __init__(self, whitener: Whitener, count: int) -> None:
        config = whitener.config
        unit = config.wavelength_m / config.aperture_m**2
        grid = PolarGrid(2, tuple((_FIRST_RING + _RING_STEP * np.arange(count)) * unit))
        self.dictionary = Dictionary(config, grid)
        pattern = self.dictionary.pattern
        atoms = pattern.angles[:, whitener.has_pilot]
        owners = np.repeat(np.arange(len(atoms)), atoms.shape[1])
        along_pattern = scipy.sparse.csr_matrix(
            (np.ones(atoms.size, np.float32), (owners, atoms.ravel())),
            (len(atoms), pattern.num_angles),
        )
        self._by_slot = np.empty((config.num_slots, count, len(atoms)), np.float32)
        for ring in range(count):
            powers = np.abs(self.dictionary.sensed_ring(whitener.matrix, ring)) ** 2
            per_slot = powers.reshape(config.num_slots, -1, pattern.num_angles).sum(axis=1)
            self._by_slot[:, ring] = (along_pattern @ per_slot.T).T
        self._all_slots = self._summed(self._by_slot)

    def norms(self, present: np.ndarray) -> np.ndarray:
        return self._all_slots if present.all() else self._summed(self._by_slot[present])

    @staticmethod
    def _summed(by_slot: np.ndarray) -> np.ndarray:
        norms = by_slot.sum(axis=0)
        return np.maximum(norms, 1e-3 * norms.mean())  # a combiner may be blind somewhere


class DetectionTables:
    """The read-only half of a detector."""

    def __init__(self, whitener: Whitener) -> None:
        config = self.config = whitener.config
        self.num_pilots = whitener.num_pilots
        self.positions = antenna_positions_m(config)
        hertz = config.carrier_hz + band_fractions(config) * config.bandwidth_hz
        self.frequencies = to_lanes(hertz / SPEED_OF_LIGHT)

        def rings_to(apertures: float) -> int:
            cycles = config.aperture_m / (2 * apertures * config.wavelength_m)
            return min(max(math.ceil(cycles / _RING_STEP), _MIN_RINGS), _MAX_RINGS)

        counts = sorted({rings_to(_USUAL_REACH), rings_to(_NEAR_REACH)})
        self.rings = [_Rings(whitener, count) for count in counts]

        pattern = self.rings[0].dictionary.pattern
        places = len(pattern.sines) * len(pattern.curvatures)
        # The largest of a smooth random field in three dimensions has a tail of t^1.5 exp(-t).
        level = math.log(places * self.num_pilots / 2 / _FALSE_ALARM)
        self.ray_threshold = level + 1.5 * math.log(level)
        tail = _FALSE_ALARM / places / 4
        self.diffuse_threshold = float(scipy.special.gammainccinv(self.num_pilots, tail))
        # The share of a path's energy that one delay must hold, well above what chance gives it.
        self.ray_share = min(1.5 * (math.log(self.num_pilots) + 8) / self.num_pilots, 0.7)


class Detector:
    def __init__(self, tables: DetectionTables, team: Team) -> None:
        self._tables = tables
        self._scanners = [Scanner(rings.dictionary, team) for rings in tables.rings]
        self.backprojection = self._scanners[0].backprojection  # of the residual last scanned
        self._scratch = complex_lanes(len(tables.positions))
        self._clutter = 1.0

    def thresholds(self, sensing: Sensing) -> Thresholds:
        tables, samples = self._tables, sensing.num_samples
        # The noise is measured with the path still in it, which matters in a small frame.
        ray = -samples * math.expm1(-tables.ray_threshold / samples)
        # Shrunk gains explain E - M^2 / E of a matched energy E.
        matched = tables.diffuse_threshold
        diffuse = max(matched - tables.num_pilots**2 / matched, ray)
        return Thresholds(ray * self._clutter, diffuse * self._clutter)

    def propose(
        self, residual: np.ndarray, sensing: Sensing, noise: float, count: int
    ) -> list[Candidate]:
        """Test the pattern's `count` best places; return the promising ones, strongest first."""
        tables = self._tables
        for rings, scanner in zip(tables.rings, self._scanners, strict=True):
            pattern, norms = rings.dictionary.pattern, rings.norms(sensing.present)
            # Noise alone scores 1 on average.
            scores = scanner.scores(residual, sensing) / norms * (1 / noise)
            # A channel without structure raises every score alike. That is clutter, not paths.
            middle = scores.shape[1] // 2
            self._clutter = max(float(np.partition(scores[0], middle)[middle]), 1.0)
            excess = (scores / self._clutter - 1) * tables.num_pilots
            ring, angles = self._peaks(excess, pattern.sines, sensing, count)
            innermost = excess[ring, angles][ring == len(scores) - 1]
            if not (innermost > tables.diffuse_threshold - tables.num_pilots).any():
                break
        places = pattern.sines[angles], pattern.curvatures[ring]
        return self._test(*places, norms[ring, angles], noise * self._clutter)

    def _peaks(
        self, excess: np.ndarray, sines: np.ndarray, sensing: Sensing, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rings and angles of the highest peaks that are no echo of another, in order of ring.

        A peak can hide a second path at another delay. Its sidelobes then outlive the removal of
        the first, and would pass for paths; whatever may be one waits for the next scan.
        """
        tables, config = self._tables, self._tables.config
        best = excess.max(axis=0)
        cells = np.arange(len(best))
        clear = tables.diffuse_threshold - tables.num_pilots
        # Noise displaces the peak of a faint path, so a deep look takes in the shoulders too.
        if count < len(best) // 4 or best.max() > clear:
            edged = np.concatenate([[-np.inf], best, [-np.inf]])
            cells = np.flatnonzero((best >= edged[:-2]) & (best >= edged[2:]))
        angles = cells[np.argsort(-best[cells])[:count]]
        ring, heights = excess[:, angles].argmax(axis=0), best[angles]
        if strong := np.count_nonzero(heights > clear):
            turns = np.subtract.outer(sines[angles], sines[angles[:strong]])
            turns *= config.spacing_m / config.wavelength_m
            beams = np.abs(turns - np.rint(turns)) * config.num_antennas
            skirt = 3 + 1.3 * _RING_STEP * (np.maximum.outer(ring, ring[:strong]) + 0.5)
            keep = ~np.tril(beams < skirt, -1).any(axis=1)
            keep &= heights >= heights[0] * min(_SIDELOBE / sensing.num_rows, 0.5)
            angles, ring = angles[keep], ring[keep]
        order = np.argsort(ring)
        return ring[order], angles[order]

    def _test(
        self, sines: np.ndarray, curvatures: np.ndarray, norms: np.ndarray, level: float
    ) -> list[Candidate]:
        tables, config, count = self._tables, self._tables.config, len(sines)
        matched = np.empty((count, len(tables.frequencies) * LANES), np.complex64)
        array = tables.frequencies, tables.positions
        match_places(self.backprojection, *array, sines, curvatures, self._scratch, matched)

        delays, coherent, free = strongest_delays(matched[:, : config.num_subcarriers])
        delays += curvatures * (config.aperture_m**2 / 12 * config.bandwidth_hz / SPEED_OF_LIGHT)
        coherent /= norms * level
        excess = (free / (norms * level) - 1) * tables.num_pilots
        # Refinement wins back what the grid loses, so a candidate may start below the threshold.
        is_ray = coherent > np.maximum(0.65 * tables.ray_threshold, tables.ray_share * excess)
        is_diffuse = excess > 0.8 * (tables.diffuse_threshold - tables.num_pilots)
        order = np.argsort(-np.where(is_ray, coherent, excess))
        return [
            Candidate(sines[i], curvatures[i], delays[i], not is_ray[i])
            for i in order[(is_ray | is_diffuse)[order]]
        ]
