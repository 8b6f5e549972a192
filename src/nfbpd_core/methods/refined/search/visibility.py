"""The position of a path that only part of the array sees.

The search scores whole steering vectors. If a path's *visibility region* is small, many positions
fit that region about as well, and one with the wrong curvature may win. An envelope that starts
there stays there. So the position is sought again, from the middle of the region outwards.
"""

import numpy as np

from ....config import SystemConfig
from ....model.array import array_of
from ...delays import in_window, strongest_delays
from ..paths.pathset import PathSet
from .refocus import CELL_RAD, UNCERTAINTY, grid_around, seen_from
from .rings import FEWEST_ANTENNAS

_FIRST_UNCERTAINTY = 4.0  # radians rms over the first antennas: two beams
_FINALISTS, _FRACTIONS = 24, np.linspace(-0.4, 0.4, 5)[:, None]  # of a grid; of the band
_CLEARLY_BETTER = 1.1  # times the energy that the old position explains


def refocus_on_region(
    config: SystemConfig, paths: PathSet, fragments: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """A position and delay that suit these fragments clearly better than the first's, if any do."""
    array, residual = array_of(config), paths.without(fragments)
    position, taps = paths.state.positions[fragments[0]], paths.state.delays[fragments[0]]
    centre = array.densest(powers, max(FEWEST_ANTENNAS, len(powers) // 8))
    origin = array.coordinates[:, centre]
    nearest = np.argsort(np.linalg.norm(array.coordinates.T - origin, axis=1), kind="stable")
    back_projection, own = (
        np.zeros((len(residual), paths.state.tapers.shape[1]), np.complex64),
        paths.unit_steering(position).taps[0],
    )
    paths.sensing.adjoint.apply(residual, back_projection)
    reach = np.ptp(own) / 2 + 1

    def explained(positions: np.ndarray, antennas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By rays that only these antennas see, each at its best delay near the known one."""
        steering, window = paths.group_steering(positions), np.zeros(len(own), np.float32)
        window[antennas] = 1
        steering.weights[:] *= window
        matched = paths.match(steering, back_projection).reshape(
            len(positions), array.num_groups, -1
        )
        expected = taps + own[centre] - steering.taps[:: array.num_groups, centre]
        delays, energies, _, _ = strongest_delays(matched, np.add.outer(expected, [-reach, reach]))
        # Under few rows the norms differ as much as the matches, so the best get exact ones.
        best = np.union1d(np.argsort(-energies)[:_FINALISTS], len(positions) - 1)
        vectors = (best[:, None] * array.num_groups + np.arange(array.num_groups)).ravel()
        weights, late = (each[vectors, None, : len(powers)] for each in steering)
        waves = weights * np.exp(-2j * np.pi * _FRACTIONS * late)
        sensed = paths.sensing.forward.apply(waves.reshape(-1, len(powers)))
        scores = np.zeros(len(positions))
        scores[best] = energies[best] / (np.abs(sensed) ** 2).reshape(len(best), -1).sum(
            axis=1
        ).clip(1e-30)
        return delays, scores

    best, most, old = None, 0.0, 0.0
    local, uncertainty, known = seen_from(array, position, origin), _FIRST_UNCERTAINTY, None
    count = FEWEST_ANTENNAS * array.num_groups
    while True:
        antennas = nearest[:count]
        groups = array.groups[antennas]
        part, members = array.part(antennas, origin), groups == np.unique(groups)[:, None]
        grid, known = grid_around(part, members, local, uncertainty, CELL_RAD, known)
        positions = np.vstack([seen_from(array, grid, -origin), position])
        delays, energies = explained(positions, antennas)
        index, old = energies[:-1].argmax(), max(old, energies[-1])
        if energies[index] > most:
            best, most = (
                (positions[index], float(in_window(config, delays[index]))),
                energies[index],
            )
        if count >= len(nearest) or energies[index] < most:
            return best if most > _CLEARLY_BETTER * old else None
        local, uncertainty, count = grid[index], UNCERTAINTY, 2 * count
