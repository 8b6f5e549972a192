"""Where a combiner points: the main lobes of its rows' summed power, at the carrier."""

import math
from functools import lru_cache

import numpy as np

from ..config import SystemConfig
from ..estimate import Path
from .array import array_of
from .geometry import response

_MOST_LOBES, _MOST_VALUES = 24, 2**20
_LEAST_GAIN, _CHANCE_SIGMAS = 1.5, 6.0  # over the mean; random rows stay below both
_APART = 2.5  # steps of the grid, which has two to a beam


@lru_cache(maxsize=2)
def _grid(config: SystemConfig) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Far sources in front: (any, 4) positions, (any, 2) places in the grid, and (N, any) waves."""
    array, rank = array_of(config), min(array_of(config).rank, 2)
    counts = np.ceil(4 * array.group_sides_m[:rank] / array.wavelength_m) + 1
    counts /= max(counts.prod() * config.num_antennas / _MOST_VALUES, 1) ** (1 / rank)
    counts = np.append(counts.clip(3), 1)[:2].astype(int)
    places = np.indices(counts.tolist()).reshape(2, -1).T
    cosines = (2 * places + 1) / counts - 1
    inside = (squares := (cosines**2).sum(axis=1)) < 1
    depths = np.sqrt(1 - squares[inside]) * (array.rank == 3)
    positions = np.column_stack([cosines[inside], depths, 0 * depths])
    waves = response(config, array.lengths(positions), np.zeros(1))[0]
    return positions, places[inside], waves.T.astype(np.complex64)


def main_lobes(config: SystemConfig, combiner: np.ndarray) -> tuple[Path, ...]:
    """Strongest first. Each one's `power` is its gain over the mean of all directions."""
    array, (positions, places, waves) = array_of(config), _grid(config)
    rows = combiner.reshape(-1, config.num_antennas)
    gains = np.zeros(len(positions))
    for own in array.members:  # groups do not add in phase
        gains += (np.abs(rows[:, own] @ waves[own]) ** 2).sum(axis=0)
    gains /= max(gains.mean(), 1e-300)
    lobes, least = list[Path](), max(_LEAST_GAIN, 1 + _CHANCE_SIGMAS / math.sqrt(len(rows)))
    while len(lobes) < _MOST_LOBES and gains[best := gains.argmax()] > least:
        angle, elevation = array.angles(positions[best])
        lobes.append(Path(angle, math.inf, float(gains[best]), elevation_rad=elevation))
        gains[np.hypot(*(places - places[best]).T) < _APART] = 0
    return tuple(lobes)
