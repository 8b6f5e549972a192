"""Where to look next: the bilinear pattern proposes places, and a search over delay tests them."""

import math

import numpy as np
import scipy.sparse
import scipy.special

from ...config import SPEED_OF_LIGHT
from ...geometry import antenna_positions_m, band_fractions
from ...grid import PolarGrid
from ...kernels.candidates import Places, Rules, choose_places, judge_places
from ...kernels.lanes import LANES
from ...kernels.layout import complex_lanes, to_lanes
from ...kernels.matched import match_places
from ...kernels.state import PATH, Thresholds
from ...whitening import Sensing, Whitened, Whitener
from ..delays import strongest_delays
from ..scanner import Dictionary, Scanner
from ..team import Team

_FALSE_ALARM = 0.002  # per frame, for rays and for diffuse paths each
# Rings, in cycles of D^2 alpha / lambda. Halfway between two, a path loses 1 dB.
_FIRST_RING, _RING_STEP = 0.6, 2.0
_MIN_RINGS, _MAX_RINGS = 4, 64
# A quick scan reaches in to the first distance, in apertures, and a thorough one to the second.
# One with a clear peak on its innermost ring is repeated in to the next.
_REACHES = (32.0, 8.0, 2.0)
# Places tested over delay in a scan. Tracked paths add up over frames, so a quick look will do.
_QUICK_DEPTH, _THOROUGH_DEPTH = 20, 200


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
        pilots = whitener.num_pilots
        self.positions = antenna_positions_m(config)
        hertz = config.carrier_hz + band_fractions(config) * config.bandwidth_hz
        self.frequencies = to_lanes(hertz / SPEED_OF_LIGHT)

        def rings_to(apertures: float) -> int:
            cycles = config.aperture_m / (2 * apertures * config.wavelength_m)
            return min(max(math.ceil(cycles / _RING_STEP), _MIN_RINGS), _MAX_RINGS)

        counts = sorted(set(map(rings_to, _REACHES)))
        self.rings = [_Rings(whitener, count) for count in counts]
        self.first_thorough = counts.index(rings_to(_REACHES[1]))

        pattern = self.rings[0].dictionary.pattern
        places = len(pattern.sines) * len(pattern.curvatures)
        # The largest of a smooth random field in three dimensions has a tail of t^1.5 exp(-t).
        level = math.log(places * pilots / 2 / _FALSE_ALARM)
        tail = _FALSE_ALARM / places / 4
        self.rules = Rules(
            num_pilots=pilots,
            num_antennas=config.num_antennas,
            period=config.wavelength_m / config.spacing_m,
            ring_step=_RING_STEP,
            ray_threshold=level + 1.5 * math.log(level),
            clear=float(scipy.special.gammainccinv(pilots, tail)) - pilots,
            # Well above the share that chance gives one delay of a diffuse path.
            ray_share=min(1.7 * (math.log(pilots) + 8) / pilots, 0.7),
            mean_taps=config.aperture_m**2 / 12 * config.bandwidth_hz / SPEED_OF_LIGHT,
        )


class Detector:
    def __init__(self, tables: DetectionTables, team: Team) -> None:
        self._tables = tables
        self.backprojection = tables.rings[0].dictionary.new_backprojection()  # of the last scan
        self._scanners = [
            (rings, Scanner(rings.dictionary, team, self.backprojection)) for rings in tables.rings
        ]
        angles = len(tables.rings[0].dictionary.pattern.sines)
        self._scratch = np.zeros((2, angles)), np.zeros((2, angles), np.int64)
        self._places = Places(np.zeros(angles), np.zeros(angles), np.zeros(angles))
        self._candidates = np.zeros(angles, PATH)
        self._dechirped = complex_lanes(len(tables.positions))
        self._clutter = 1.0

    def thresholds(self, sensing: Sensing) -> Thresholds:
        rules, samples = self._tables.rules, sensing.num_samples
        # The noise is measured with the path still in it, which matters in a small frame.
        ray = -samples * math.expm1(-rules.ray_threshold / samples)
        # Shrunk gains explain E - M^2 / E of a matched energy E.
        matched = rules.clear + rules.num_pilots
        diffuse = max(matched - rules.num_pilots**2 / matched, ray)
        return Thresholds(ray * self._clutter, diffuse * self._clutter)

    def highest_score(self, frame: Whitened) -> float:
        rings, scanner = self._scanners[0]
        scores = scanner.scores(frame.values, frame.sensing)
        return float((scores / rings.norms(frame.sensing.present)).max())

    def propose(
        self, residual: np.ndarray, sensing: Sensing, noise: float, quick: bool
    ) -> np.ndarray:
        """Test the pattern's best places over delay; return the promising ones as PATH."""
        tables, places = self._tables, self._places
        depth = _QUICK_DEPTH if quick else _THOROUGH_DEPTH
        for rings, scanner in self._scanners[0 if quick else tables.first_thorough :]:
            pattern = rings.dictionary.pattern
            grid = Places(pattern.sines, pattern.curvatures, rings.norms(sensing.present))
            scores = scanner.scores(residual, sensing)
            count, self._clutter, innermost = choose_places(
                tables.rules, scores, grid, noise, sensing.num_rows, depth, *self._scratch, places
            )
            if not innermost:
                break

        matched = np.empty((count, len(tables.frequencies) * LANES), np.complex64)
        array = tables.frequencies, tables.positions
        chosen = places.sines[:count], places.curvatures[:count]
        match_places(self.backprojection, *array, *chosen, self._dechirped, matched)
        delays = strongest_delays(matched[:, : tables.config.num_subcarriers])
        count = judge_places(tables.rules, places, delays, noise * self._clutter, self._candidates)
        return self._candidates[:count]
