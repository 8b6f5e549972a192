"""Algorithm 1, and the paper's greedy baselines, which are special cases of it."""

import dataclasses
import math

import numpy as np

from ..estimate import Estimate, Path
from ..kernels.layout import complex_lanes, from_lanes, in_blocks, num_blocks, to_lanes
from ..kernels.linear import energy
from ..kernels.support import Factors, add_atoms, solve_gains
from ..kernels.synthesis import atom_channel
from ..metrics import total_power
from ..whitening import Whitened, Whitener
from .base import Method, Options, distance_m
from .delays import reported_delay_s, strongest_delays
from .scanner import Dictionary, Scanner, Team

_PAPER_PATHS = 12

# A place is the sine of its angle and its curvature.
Place = tuple[float, float]


class Pursuit(Method):
    """Bilinear pattern detection.

    Without `polar` it has the far-field ring alone; without `split` a path keeps one atom across
    the band; without `joint` every subcarrier chooses its own atoms.
    """

    def __init__(
        self, whitener: Whitener, options: Options, *, polar: bool, split: bool, joint: bool
    ) -> None:
        config = whitener.config
        grid = options.grid if polar else dataclasses.replace(options.grid, curvatures=(0.0,))
        self._joint = joint
        self._max_paths = options.max_paths or _PAPER_PATHS
        self._dictionary = Dictionary(config, grid, split)
        self._pattern = self._dictionary.pattern
        num_angles, count = self._pattern.num_angles, config.num_antennas

        # Psi is looked up for the chosen atoms only; correlation never touches it.
        sensed = np.empty((len(grid.curvatures), num_angles, len(whitener.matrix)), np.complex64)
        for ring, table in enumerate(sensed):
            table[:] = self._dictionary.sensed_ring(whitener.matrix, ring).T
        self._sensed_atoms = sensed.reshape(-1, len(whitener.matrix))
        self._ring_chirps = to_lanes(self._dictionary.ring_chirps)
        self._steering = complex_lanes(num_angles, num_blocks(count))
        for angle, row in enumerate(self._steering):
            slope = angle / num_angles - 0.5
            row[:] = to_lanes(np.exp(2j * np.pi * slope * (np.arange(count) - (count - 1) / 2)))
        super().__init__(whitener, options)

    def _allocate(self) -> None:
        super()._allocate()
        (blocks, rows, _), paths = self._residual.shape, self._max_paths
        self._team = Team(self.config, self._options.threads)
        self._scanner = Scanner(self._dictionary, self._team)
        self._factors = Factors(
            complex_lanes(blocks, paths, rows),
            complex_lanes(blocks, paths, paths),
            complex_lanes(blocks, paths),
        )

    def _estimate(self, frame: Whitened) -> Estimate:
        places: list[Place] = []
        support: list[np.ndarray] = []
        for path in range(min(self._max_paths, frame.sensing.num_rows)):
            place, atoms = self._strongest(frame)  # steps 8-10
            self._project(frame, atoms, path)  # steps 11-15
            places.append(place)
            support.append(atoms.ravel())
        return self._synthesise(frame, places, np.array(support))  # step 17

    def _strongest(self, frame: Whitened) -> tuple[Place, np.ndarray]:
        pattern = self._pattern
        if self._joint:
            scores = self._scanner.scores(frame.values, frame.sensing)
            ring, angle = divmod(int(scores.argmax()), scores.shape[1])
            place = pattern.sines[angle], pattern.curvatures[ring]
            return place, in_blocks(pattern.atoms(ring, angle))
        atoms = self._scanner.strongest_atoms(frame.values, frame.sensing)
        pilots = np.flatnonzero(self._whitener.has_pilot)
        ring, angle = divmod(atoms.flat[pilots[len(pilots) // 2]], pattern.num_angles)
        return (pattern.atom_sines[angle], pattern.curvatures[ring]), atoms

    def _project(self, frame: Whitened, atoms: np.ndarray, path: int) -> None:
        inputs = self._sensed_atoms, frame.sensing.row_mask, atoms, path
        self._team.run(
            lambda _, first, last: add_atoms(*inputs, first, last, self._factors, frame.values)
        )

    def _synthesise(self, frame: Whitened, places: list[Place], support: np.ndarray) -> Estimate:
        config, pilots = self.config, self._whitener.num_pilots
        lanes = complex_lanes(len(places), len(frame.values))
        solve_gains(self._factors, len(places), lanes)
        gains = from_lanes(lanes, config.num_subcarriers)
        channel = np.empty(config.channel_shape, np.complex64)
        atom_channel(
            self._ring_chirps,
            self._steering,
            support,
            np.ascontiguousarray(gains * np.float32(frame.scale)),
            self._whitener.rows,
            complex_lanes(self._steering.shape[1]),
            channel,
        )
        powers = (np.abs(gains) ** 2).sum(axis=1, dtype=float) / pilots
        taps = strongest_delays(gains)[0] if self._joint else np.full(len(places), math.nan)
        paths = [
            Path(
                math.asin(sine),
                distance_m(sine, curvature),
                float(power * frame.scale**2),
                reported_delay_s(config, delay),
            )
            for (sine, curvature), power, delay in zip(places, powers, taps, strict=True)
            if power > 0
        ]
        noise = energy(frame.values) / max(frame.sensing.num_samples - len(places) * pilots, 1)
        explained = total_power(self._factors.projections[:, : len(places)])
        return self._result(frame, channel, paths, explained / frame.sensing.num_samples, noise)
