"""Algorithm 1, and the paper's greedy baselines, which are special cases of it."""

import dataclasses
import math
from functools import partial

import numpy as np

from ...config import SystemConfig
from ...estimate import Estimate, Path
from ...kernels.frames.channel import atom_channel
from ...kernels.linalg.products import energy
from ...kernels.ongrid.pursuit import Atoms, Shared, pursue
from ...kernels.ongrid.support import Factors, solve_gains
from ...kernels.runtime.lanes import LANES
from ...kernels.runtime.layout import (
    complex_lanes,
    from_lanes,
    num_blocks,
    padded,
    planes,
    rows_to_lanes,
    to_lanes,
)
from ...kernels.runtime.processor import WIDE
from ...kernels.runtime.wide import wide_rows
from ...metrics import total_power
from ...model.array import array_of
from ...model.whitening import Whitened, Whitener
from ...util.caches import Derived
from ..base import Method, Options, distance_m
from ..delays import reported_delay_s, strongest_delays
from ..team import Team
from .dictionary import Dictionary

_PAPER_PATHS = 12

# A position is the sine of its angle and its curvature.
Position = tuple[float, float]


def _line_step_m(config: SystemConfig) -> float:
    step_m = array_of(config).line_step_m()
    if step_m is None:
        raise ValueError(
            "the paper's grid methods need one uniform line of antennas, which array_shape, "
            "antenna_positions_m or antenna_groups says that this is not; use bpd-refined or ls"
        )
    return step_m


def _sensed_tables(
    dictionary: Dictionary, rings: int, whitener: Whitener
) -> tuple[Atoms, np.ndarray]:
    """Psi, and the adjoint. Psi is looked up for the chosen atoms; correlation never touches it."""
    pattern, matrix = dictionary.pattern, whitener.matrix
    sensed = np.empty((rings, pattern.num_angles, len(matrix)), np.complex64)
    for ring, table in enumerate(sensed):
        table[:] = dictionary.sensed_ring(matrix, ring).T
    tables = dictionary.tables, pattern.angles, pattern.rings, dictionary.atom_at
    return Atoms(*tables, sensed.reshape(-1, len(matrix))), planes(matrix.conj().T)


class Pursuit(Method):
    """Bilinear pattern detection.

    Without `polar` it has the far-field ring alone; without `split` a path keeps one atom across
    the band; without `joint` every subcarrier chooses its own atoms.
    """

    def __init__(
        self, whitener: Whitener, options: Options, *, polar: bool, split: bool, joint: bool
    ) -> None:
        config = whitener.config
        self._step_m = _line_step_m(config)
        grid = options.grid if polar else dataclasses.replace(options.grid, curvatures=(0.0,))
        self._joint = joint
        self._max_paths = options.max_paths or _PAPER_PATHS
        self._dictionary = Dictionary(config, grid, split and config.beam_split)
        self._pattern = self._dictionary.pattern
        num_angles, count = self._pattern.num_angles, config.num_antennas

        self._sensed = Derived(partial(_sensed_tables, self._dictionary, len(grid.curvatures)))
        self._sensed(whitener)
        self._ring_chirps = to_lanes(self._dictionary.ring_chirps, WIDE)
        self._steering = wide_rows(num_angles, count)
        for angle, row in enumerate(self._steering):
            slope = angle / num_angles - 0.5
            row[:] = to_lanes(
                np.exp(2j * np.pi * slope * (np.arange(count) - (count - 1) / 2)), WIDE
            )
        super().__init__(whitener, options)

    def _allocate(self) -> None:
        super()._allocate()
        blocks, rows = num_blocks(self.config.num_subcarriers), padded(len(self._whitener.matrix))
        paths, self._lanes = self._max_paths, complex_lanes(blocks, rows)
        self._team = Team(min(self._options.threads, blocks))
        self._scratch = [self._dictionary.new_scratch() for _ in range(self._team.size)]
        self._shared = Shared(
            self._team.progress,
            np.zeros((2, self._team.size, *self._dictionary.shape), np.float32),
            self._dictionary.new_backprojection(),
            np.zeros((paths, 2), np.int64),
            np.zeros((paths, blocks, LANES), np.int64),
            Factors(
                complex_lanes(blocks, paths, rows),
                complex_lanes(blocks, paths, paths),
                complex_lanes(blocks, paths),
            ),
        )

    def _estimate(self, frame: Whitened) -> Estimate:
        sensing, count = frame.sensing, min(self._max_paths, frame.sensing.num_rows)
        rows_to_lanes(frame.values, self._lanes)
        inputs = *self._sensed(frame.whitener), sensing.row_mask, self._lanes, count, self._joint
        self._team.run(
            lambda member, *blocks: pursue(
                *inputs, self._shared, self._scratch[member], member, *blocks
            ),
            len(self._lanes),
        )
        support = self._shared.support[:count].reshape(count, -1)
        return self._synthesise(frame, self._positions(support), support)  # step 17

    def _positions(self, support: np.ndarray) -> list[Position]:
        pattern = self._pattern
        if self._joint:
            sines, (rings, angles) = pattern.sines, self._shared.positions[: len(support)].T
        else:  # each subcarrier has its own, so those of the middle one stand for all
            pilots = np.flatnonzero(self._whitener.has_pilot)
            sines = pattern.atom_sines
            rings, angles = np.divmod(support[:, pilots[len(pilots) // 2]], pattern.num_angles)
        return list(zip(sines[angles], pattern.curvatures[rings], strict=True))

    def _synthesise(
        self, frame: Whitened, positions: list[Position], support: np.ndarray
    ) -> Estimate:
        config, pilots = self.config, self._whitener.num_pilots
        lanes = complex_lanes(len(positions), len(self._lanes))
        solve_gains(self._shared.factors, len(positions), lanes)
        gains = from_lanes(lanes, config.num_subcarriers)
        channel = np.empty(config.channel_shape, np.complex64)
        atom_channel(
            self._ring_chirps,
            self._steering,
            support,
            np.ascontiguousarray(gains * np.float32(frame.scale)),
            self._whitener.rows,
            wide_rows(1, config.num_antennas)[0],
            channel,
        )
        powers = (np.abs(gains) ** 2).sum(axis=1, dtype=float) / pilots
        taps = (
            strongest_delays(gains[:, None])[0]
            if self._joint
            else np.full(len(positions), math.nan)
        )
        paths = [
            Path(
                math.copysign(1, self._step_m) * math.asin(sine),
                distance_m(sine, curvature),
                float(power * frame.scale**2),
                reported_delay_s(config, delay),
            )
            for (sine, curvature), power, delay in zip(positions, powers, taps, strict=True)
            if power > 0
        ]
        left = energy(self._lanes.view(np.complex64).reshape(len(self._lanes), -1))
        noise = left / max(frame.sensing.num_samples - len(positions) * pilots, 1)
        explained = total_power(self._shared.factors.projections[:, : len(positions)])
        return self._result(frame, channel, paths, explained / frame.sensing.num_samples, noise)
