"""Search: proposes positions.

The band is cut into sub-bands, narrow enough that a path keeps its beam within each. An FFT inside
each sub-band sorts the residual into *blocks* of coarse delay. A block is scanned along the
bilinear pattern, with its sub-bands added in power. Most blocks hold only noise, and can wait.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.special

from ....kernels.linalg.fft import plan_fft
from ....kernels.runtime.layout import aligned, complex_lanes
from ....kernels.runtime.wide import in_whole_lanes
from ....kernels.search.births import BirthDetector
from ....kernels.search.delay_profile import DelayBlocks, delay_profile
from ....kernels.search.peaks import PEAK, Shortlist, shortlist
from ....model.sensing import Sensing
from ....model.whitening import Whitener
from ...team import Team
from ..residual import Residual
from . import rings
from .refocus import refocus
from .scanner import FAR_APERTURES, PEAKS, BeamNorms, Scanner, ScanTables

# The blocks that energy detection found; the few strongest, as tracking scans every frame; or all.
Effort = Literal["detected", "quick", "thorough"]

_MOST_POSITIONS = 24  # at most, that go on to the test over delay
_QUICK_BLOCKS, _QUICK_APERTURES = 8, 32.0
_DETECTION_SIGMAS = 4.0  # standard deviations of a block's energy above the median block's
_STRICT_SIGMAS = 5.5  # the same, for noise to pass once in 100,000 frames, and not once in 400
# The same, for a last look at the near rings: one scan of noise in ten has one.
_MARGINAL_SIGMAS = 2.75
# Peaks that noise alone would put above the bar, in a scan of all blocks and rings.
_FALSE_PEAKS = {
    "detected": 0.01,
    "idle": 0.3,
    "quick": 3.0,
    "thorough": 1e3,
}  # idle: among strong tracks
_SIDELOBE = 12.0  # the highest under a random combiner, times its rows
# A source in focus leaves over 0.6 of its block's energy in one cell. Under a quarter, either
# several share the block or it is near.
_IN_FOCUS, _OUT_OF_FOCUS = 0.6, 0.25
_FRESNEL_LIMIT = 0.3  # inverse range times aperture, from which a wavefront is no parabola
_NEAR_BLOCKS = 4  # in one scan


class Proposal(NamedTuple):
    positions: np.ndarray  # (any, 4)
    windows: np.ndarray  # (any, 2): between these taps lies each one's delay
    norms: np.ndarray  # roughly, the squared norm of one group's steering vector at a subcarrier


class Search:
    def __init__(self, tables: ScanTables, team: Team) -> None:
        self._tables, self._scanner = tables, Scanner(tables, team)
        count = tables.num_blocks
        self._rows = aligned((tables.num_bands, count, tables.num_rows), np.complex64)
        self._excess, self._strongest = np.zeros(count), np.zeros(count, np.int64)
        scratch = complex_lanes(2, count), np.zeros(count, np.float32)
        self._blocks = DelayBlocks(
            plan_fft(count), self._rows, self._excess, self._strongest, *scratch
        )
        self._refocused = np.zeros(tables.num_blocks, bool)  # in this frame
        self._summed = np.zeros_like(tables.far_prior)
        self.floor = 0.0
        self._quick_rings = len(rings.far_rings(tables.array, _QUICK_APERTURES))
        # A score of noise is a sum of exponentials, one for each sub-band and group.
        bands, cells = (
            min(tables.num_bands, tables.num_pilots),
            tables.num_positions * tables.num_blocks,
        )
        terms = bands * tables.array.num_groups
        self._thresholds = {
            effort: scipy.special.gammainccinv(terms, min(count / cells, 0.5)) / bands
            for effort, count in _FALSE_PEAKS.items()
        }

    def detector(self, sensing: Sensing, weights: np.ndarray) -> BirthDetector:
        """For the fast path, which keeps the far rings' `weights` up to date."""
        tables, deviation = self._tables, self._deviation(sensing)
        is_whole = tables.modules is None and tables.array.num_groups == 1
        return BirthDetector(
            self._blocks,
            tables.far,
            tables.far_rings,
            self._quick_rings,
            weights,
            tables.limits,
            tables.inverse_range,
            _FRESNEL_LIMIT / tables.array.aperture_m
            if is_whole and tables.array.aperture_m
            else -1.0,
            self._scanner.scratch[0],
            np.zeros((min(_QUICK_BLOCKS, tables.num_blocks), PEAKS), PEAK),
            in_whole_lanes(np.zeros(tables.num_subcarriers, np.complex64)),
            np.zeros(tables.num_subcarriers, np.float32),
            np.ones(tables.array.num_groups, complex),
            _DETECTION_SIGMAS * deviation,
            _MARGINAL_SIGMAS * deviation,
            *(float(self._thresholds[each] / sensing.num_rows) for each in ("quick", "idle")),
        )

    def norms(self, whitener: Whitener) -> BeamNorms:
        return self._tables.norms(whitener)

    def begin(self) -> None:
        self._refocused[:] = False

    def delay_profile(self, residual: Residual) -> None:
        """Sort a frame's residual into blocks. `has_detection` then says whether some stand out."""
        tables, self._sensing = self._tables, residual.sensing
        self._scanner.look_through(residual.whitener)
        deviation = self._deviation(residual.sensing)
        median, self.num_detected, self._num_marginal = delay_profile(
            self._blocks,
            residual.values,
            residual.colour,
            _DETECTION_SIGMAS * deviation,
            _MARGINAL_SIGMAS * deviation,
        )
        self._median_block = median / residual.sensing.num_rows
        self.floor = self._median_block * tables.num_blocks / tables.num_pilots
        self.has_detection = 0 < self.num_detected < tables.num_blocks

    @property
    def has_strict_detection(self) -> bool:
        cutoff = (
            _STRICT_SIGMAS
            * self._deviation(self._sensing)
            * self._median_block
            * self._sensing.num_rows
        )
        return self.has_detection and self._excess[self._strongest[0]] > cutoff

    def propose(self, effort: Effort, noise: float) -> Proposal:
        """Positions worth a test over delay, from the last `delay_profile`."""
        tables, seen = self._tables, self._share_seen()
        count = {
            "detected": self.num_detected,
            "quick": _QUICK_BLOCKS,
            "thorough": tables.num_blocks,
        }
        chosen, summed = self._strongest[: count[effort]], None
        num_rings = self._quick_rings if effort == "quick" else len(tables.far_rings)
        if effort == "thorough" and len(chosen) > 1:  # a path with no one delay is in every block
            summed = self._summed
            summed[:] = 0
        peaks = self._scanner.scan(
            tables.far, self._sensing.adjoint, self._rows, chosen, num_rings, summed
        )
        level = seen * min(
            self._median_block or math.inf, noise * tables.num_pilots / tables.num_blocks
        )
        clear = self._thresholds["detected"] * level
        near = self._search_near(
            peaks[: self._num_marginal if effort == "thorough" else self.num_detected],
            clear,
            num_rings,
        )

        self.near_searches = len(near)
        sidelobe = min(_SIDELOBE / self._sensing.num_rows, 0.7)
        cutoff, blur = self._thresholds[effort] * level, 2 + 4 * num_rings
        rules = Shortlist(cutoff, clear, sidelobe, blur, tables.width, tables.num_blocks)
        listed = np.empty((_MOST_POSITIONS, 3), np.int64)
        blocks, ring, cells = listed[: shortlist(peaks, chosen, rules, listed)].T
        windows = self._windows(blocks)
        if summed is not None:
            more = self._scanner.peaks_of(summed)
            ring, cells = np.append(ring, more["ring"]), np.append(cells, more["cell"])
            windows = np.concatenate([windows, [[0, tables.num_subcarriers]] * PEAKS])
        positions = tables.positions(tables.far_rings[ring, 0], cells)
        far = Proposal(positions, windows, self._scanner.norms.far[ring, cells] * seen)
        return Proposal(*map(np.concatenate, zip(far, *near, strict=True))) if near else far

    def warm(self) -> None:
        tables = self._tables
        position = tables.positions(tables.far_rings[0, 0], np.array([len(self._summed[0]) // 2]))[
            0
        ]
        refocus(tables.array, tables.far, self._scanner.first_block, position, None, self._sensing)
        self._scanner.peaks_of(self._summed)

    def highest_score(self, residual: Residual) -> float:
        self.delay_profile(residual)
        blocks = self._sensing.adjoint, self._rows, self._strongest[:_QUICK_BLOCKS]
        return self._scanner.scan(self._tables.far, *blocks, self._quick_rings)["height"].max()

    def sharpness(self, antennas: np.ndarray) -> np.ndarray:
        """(any,): the power in the best few beams of (up to 8 close subcarriers, any, N)."""
        blocks = None, np.ascontiguousarray(antennas), np.arange(antennas.shape[1])
        return self._scanner.scan(self._tables.central, *blocks, 1)["height"].sum(axis=1)

    def _search_near(self, peaks: np.ndarray, clear: float, num_rings: int) -> list[Proposal]:
        """Seek near sources in the strongest blocks, and strike peaks that a near ring beats."""
        tables, found, array = self._tables, list[Proposal](), self._tables.array
        if not len(peaks):
            return found
        best, blocks = peaks[:, 0], self._strongest[: len(peaks)]
        positions = tables.positions(tables.far_rings[best["ring"], 0], best["cell"])
        is_clear, excess = best["height"] > clear, self._excess[blocks]
        share = (best["height"] - clear) / (self._share_seen() * excess)
        innermost = is_clear & (best["ring"] == num_rings - 1) & (num_rings > 2)
        blurred = (share < _OUT_OF_FOCUS) | (innermost & (share < _IN_FOCUS))
        # A far ring's peak may also be a near source at endfire, or a lobe of one.
        ambiguous = is_clear & (positions[:, 3] > _FRESNEL_LIMIT / array.aperture_m)
        around = self._excess[blocks - 1], self._excess[(blocks + 1) % tables.num_blocks]
        is_new = (excess >= np.maximum(*around)) & ~self._refocused[blocks]
        ambiguous |= is_clear & is_new & (tables.modules is not None)
        for index in np.flatnonzero(blurred | ambiguous)[:_NEAR_BLOCKS]:
            block, position, beams = blocks[index : index + 1], positions[index], tables.far
            count = len(tables.near_rings) if blurred[index] else 0
            top = self._scanner.scan(tables.near, self._sensing.adjoint, self._rows, block, count)[
                0, :1
            ]
            if top["height"][0] > max(clear, best["height"][index]):
                position = tables.positions(tables.near_rings[top["ring"], 0], top["cell"])[0]
                beams, peaks["height"][index] = tables.near, 0
            elif not ambiguous[index]:
                continue
            position = refocus(
                array, beams, self._scanner.first_block, position, tables.modules, self._sensing
            )
            norm = self._sensing.antenna_power.sum() / array.num_groups
            found.append(Proposal(position[None], self._windows(block), np.array([norm])))
            # Where one source is near, the next may be too.
            self._refocused[block] = position[3] * array.aperture_m < 1 / FAR_APERTURES
        return found

    def _windows(self, blocks: np.ndarray) -> np.ndarray:
        """A block also stands for its neighbours, whose peaks it has hidden."""
        taps = self._tables.num_subcarriers / self._tables.num_blocks
        return np.add.outer(blocks, [-1.5, 1.5]) * taps

    def _deviation(self, sensing: Sensing) -> float:
        """Of a block's energy, as a share of it."""
        return math.sqrt(self._tables.num_blocks / sensing.num_samples)

    def _share_seen(self) -> float:
        """Lost slots lower every norm by about this; the tests that follow have exact ones."""
        return self._sensing.num_rows / self._sensing.whole.num_rows
