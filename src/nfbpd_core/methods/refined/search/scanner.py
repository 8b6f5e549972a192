"""The scan of a set of blocks: its tables, and the buffers and threads that run it."""

import dataclasses
import math
import threading
from typing import NamedTuple

import numpy as np

from ....config import SystemConfig
from ....kernels.linalg.products import CHUNK
from ....kernels.paths.steering import GRAZING
from ....kernels.runtime.lanes import LANES
from ....kernels.runtime.layout import aligned, complex_lanes, in_blocks, num_blocks, real_lanes
from ....kernels.search.beams import Beams, BeamScratch, scan
from ....kernels.search.peaks import PEAK, find_peaks
from ....model.array import array_of
from ....model.geometry import cycles_per_metre, taps_per_metre
from ....model.sensing import Matrix, Sensing
from ....model.whitening import Whitener
from ....util.caches import Derived
from ...team import Team
from . import rings
from .beams import make_beams
from .lobes import grating_lobes
from .refocus import modules_of

PEAKS = 4  # of one block
_NO_ADJOINT = np.zeros((0, 0, 1), np.float32)

_BEAMS_IN_A_SUB_BAND = 1.6  # of beam split at endfire, where that costs 2.5 dB
FAR_APERTURES = 8.0  # the whole array's rings reach in to here
_RARE = 0.8  # a ring loses as much to a source halfway to the next
_BLIND = 1e-3  # of the mean norm; no direction is trusted to be seen by less
_VALUES_AT_ONCE = 2**17  # of blocks and their scores, to stay in the second cache
_JOBS_AT_ONCE = 32  # that share their steering
_SKETCH_SAMPLES = 64  # in all sub-bands, for the norms of a frame's own combiner


def sub_bands(config: SystemConfig) -> tuple[int, int]:
    """The subcarriers in a sub-band, which is also the number of blocks; and the sub-bands."""
    split = array_of(config).aperture_m * taps_per_metre(config)
    wanted = LANES * max(math.ceil(split / _BEAMS_IN_A_SUB_BAND / LANES - 0.01), 1)
    blocks = -(-config.num_subcarriers // wanted)
    return blocks, -(-config.num_subcarriers // blocks)


class BeamNorms(NamedTuple):
    """Scores are weighted by the inverse norm of each beam, so that noise scores alike."""

    far: np.ndarray  # (rings, directions), of one group's whitened steering vector at a subcarrier
    far_weights: np.ndarray
    near_weights: np.ndarray


class ScanTables:
    """Estimators and their threads share it.

    Attributes:
        far, near, central: beams for far rings, for near rings, and for the carrier alone.
        far_prior: (rings, directions), the weights of beams of norm 1; 0 where there is none.
    """

    def __init__(self, whitener: Whitener) -> None:
        config, sensing = whitener.config, whitener.sensing
        array, count = array_of(config), config.num_subcarriers
        self.array, self.num_subcarriers, self.num_pilots = array, count, whitener.num_pilots
        self.taps_per_metre = taps_per_metre(config)
        self.num_blocks, self.num_bands = sub_bands(config)
        self.num_rows = len(sensing.matrix)
        centres = self.band_centres = (
            (np.arange(self.num_bands) + 0.5) * self.num_blocks - 0.5
        ) / count - 0.5
        per_metre = cycles_per_metre(config, centres)
        self.far = make_beams(array, in_blocks(per_metre).ravel())
        self.near = dataclasses.replace(
            self.far, offsets=self.far.offsets - rings.anchor(array)[:, None]
        )
        self.central = make_beams(array, np.full(LANES, 1 / config.wavelength_m))
        self.lobes, self.modules = grating_lobes(array), modules_of(array)
        self.far_rings = rings.far_rings(array, FAR_APERTURES)
        self.near_rings = rings.near_rings(array, self.far_rings[-1, 0])

        self.width = self.far.directions.shape[1]
        cell = np.arange(self.width)
        exists = ((self.far.spans[:, :1] <= cell) & (cell < self.far.spans[:, 1:])).ravel()
        self.num_positions = int(exists.sum()) * len(self.far_rings)
        directions = self.far.directions.reshape(-1, 3)
        facing = array.facing(directions)
        self.inverse_range = 2 * facing / (facing**2 + GRAZING**2)
        self.limits = array.confined(np.column_stack([directions, np.full(len(facing), np.inf)]))

        # Towards endfire all rings but the first stand for near sources, which are rarer.
        inverse_range = np.outer(self.far_rings[:, 0] - self.far_rings[0, 0], 2 / facing.clip(1e-9))
        rare = inverse_range * array.aperture_m > 2 / FAR_APERTURES
        self.far_prior = (exists * np.where(rare, _RARE, 1)).astype(np.float32)
        self._exists = exists
        inside = [rings.inside(ring, self.near.offsets) for ring in self.near_rings]
        self._inside = np.reshape(inside, (-1, config.num_antennas)).astype(float)
        self._mixes = np.exp(
            2j * np.pi * np.random.default_rng(0).random((self.num_bands, self.num_rows))
        ).astype(np.complex64)
        self._scanners = threading.local()
        self._built, self._sketched = whitener, Derived(self._sketch)
        self.built_norms = self._weigh(np.ones_like(self.far_prior), sensing)  # to scan with
        self.built_norms = self._weigh(self._exact(sensing.matrix), sensing)

    def norms(self, whitener: Whitener) -> BeamNorms:
        """They only rank proposals, so for any combiner but the first an estimate will do."""
        return self.built_norms if whitener is self._built else self._sketched(whitener)

    def _beam_powers(self, rows: np.ndarray) -> np.ndarray:
        """(rings, directions), summed over (sub-bands, any, N)."""
        if not hasattr(self._scanners, "of_thread"):
            self._scanners.of_thread = Scanner(self, Team(1))
        summed, jobs = np.zeros_like(self.far_prior), np.arange(rows.shape[1])
        self._scanners.of_thread.scan(self.far, None, rows, jobs, len(summed), summed)
        return summed

    def _exact(self, matrix: np.ndarray) -> np.ndarray:
        rows = matrix[None].conj().astype(np.complex64)
        parts = np.split(rows, range(_JOBS_AT_ONCE, len(matrix), _JOBS_AT_ONCE), axis=1)
        return np.sum([self._beam_powers(each.repeat(self.num_bands, 0)) for each in parts], 0)

    def _sketch(self, whitener: Whitener) -> BeamNorms:
        """Hutchinson's estimate, from sums of rows with random phases, shrunk towards its mean."""
        matrix, count = whitener.matrix, -(-_SKETCH_SAMPLES // self.num_bands)
        if len(matrix) <= count:
            return self._weigh(self._exact(matrix), whitener.sensing)
        size = -(-len(matrix) // count)
        rows = np.zeros((count * size, matrix.shape[1]), np.complex64)
        mixes = np.zeros((self.num_bands, count * size), np.complex64)
        rows[: len(matrix)], mixes[:, : len(matrix)] = matrix.conj(), self._mixes
        sums = mixes.reshape(-1, count, size).transpose(1, 0, 2) @ rows.reshape(count, size, -1)
        found = self._beam_powers(np.ascontiguousarray(sums.transpose(1, 0, 2)))
        seen = found[:, self._exists]
        usual, samples = seen.mean(), count * self.num_bands
        chance = usual**2 * (1 - 1 / size) / samples
        trust = max(1 - chance / max(seen.var(), 1e-30), 0)
        return self._weigh(usual + trust * (found - usual), whitener.sensing)

    def _weigh(self, powers: np.ndarray, sensing: Sensing) -> BeamNorms:
        groups = self.array.num_groups
        powers = np.maximum(powers, _BLIND * powers[:, self._exists].mean())
        far = powers.astype(float) / (self.num_bands * groups)
        # A near ring's beam is wide, so it has the norm of its antennas under any combiner.
        antennas = sensing.antenna_power[self.far.order]
        near = groups / np.maximum(self._inside @ antennas, _BLIND * antennas.sum())
        weights = self.far_prior / far, np.outer(near, self._exists)
        return BeamNorms(far, *(each.astype(np.float32) for each in weights))

    def in_sub_bands(self, values: np.ndarray) -> np.ndarray:
        """(sub-bands, their subcarriers, any) from (M, any)."""
        padded = np.pad(values, ((0, self.num_bands * self.num_blocks - len(values)), (0, 0)))
        return padded.reshape(self.num_bands, self.num_blocks, -1)

    def positions(self, curvatures: np.ndarray, cells: np.ndarray) -> np.ndarray:
        positions = self.limits[cells]
        positions[:, 3] = np.minimum(positions[:, 3], curvatures * self.inverse_range[cells])
        return positions


class Scanner:
    """Its `norms` are those of the combiner that it scans through."""

    def __init__(self, tables: ScanTables, team: Team) -> None:
        self._tables, self._team, self.norms = tables, team, tables.built_norms
        self.scratch = [self._new_scratch() for _ in range(team.size)]

    def look_through(self, whitener: Whitener) -> None:
        self.norms = self._tables.norms(whitener)

    @property
    def first_block(self) -> np.ndarray:
        """Complex lanes (sub-band blocks, N), after a scan of one block."""
        return self.scratch[0].blocks[0]

    def scan(
        self,
        beams: Beams,
        adjoint: Matrix | None,
        rows: np.ndarray,
        chosen: np.ndarray,
        num_rings: int,
        summed: np.ndarray | None = None,
    ) -> np.ndarray:
        """(chosen blocks, PEAKS) as PEAK. Their scores are added to `summed`, if it is given.

        Without an adjoint, `rows` are at the antennas already.
        """
        tables, peaks = self._tables, np.zeros((len(chosen), PEAKS), PEAK)
        is_near = beams is tables.near
        chirps = (tables.near_rings if is_near else tables.far_rings)[:num_rings]
        weights = self.norms.near_weights if is_near else self.norms.far_weights
        sums = [weights[:0]] * self._team.size
        if summed is not None:
            sums = [summed, *(np.zeros_like(summed) for _ in sums[1:])]

        def job(member: int, first: int, last: int) -> None:
            outputs = self.scratch[member], peaks[first:last], sums[member]
            outputs[0].gains[:] = 1 if adjoint is None or adjoint.after is None else adjoint.after
            matrix = adjoint.packed if adjoint else _NO_ADJOINT
            scan(beams, matrix, rows, chosen[first:last], chirps, weights, *outputs)

        self._team.run(job, len(chosen))
        for other in sums[1:]:
            sums[0] += other
        return peaks

    def peaks_of(self, summed: np.ndarray) -> np.ndarray:
        tables, peaks = self._tables, np.zeros(PEAKS, PEAK)
        find_peaks(summed, 1, self.norms.far_weights, tables.width, self.scratch[0].best, peaks)
        return peaks

    def _new_scratch(self) -> BeamScratch:
        tables, beams = self._tables, self._tables.far
        count, columns, by_fft = len(beams.order), beams.columns.shape[1], len(beams.pattern) > 0
        bands, directions = LANES * num_blocks(tables.num_bands), len(beams.spans) * tables.width
        each = len(tables.far_rings) * directions + 2 * bands * count
        blocks = max(_VALUES_AT_ONCE // each, 1 if by_fft else _JOBS_AT_ONCE // 4)
        jobs = max(blocks * len(tables.far_rings), len(tables.near_rings))
        powers = real_lanes(2 * columns)
        return BeamScratch(
            rows=aligned((bands, tables.num_rows), np.complex64),
            antennas=aligned((bands, count), np.complex64),
            gains=aligned((count,), np.complex64),
            split=aligned((2 * CHUNK, tables.num_rows)),
            product=aligned((4 * CHUNK * count,)),
            blocks=complex_lanes(blocks, bands // LANES, count),
            chirp=complex_lanes(count),
            focused=complex_lanes(1 if by_fft else _JOBS_AT_ONCE, count),
            folded=complex_lanes(3, columns),
            steering=complex_lanes(0 if by_fft else tables.width // 2 + 2, columns),
            powers=powers,
            bins=powers.ravel(),
            scores=aligned((jobs, directions)),
            best=aligned((directions,)),
        )
