"""The array: the steering vector of a position, and its derivatives.

A source's *position* is four numbers: its direction along the array's own three axes, and its
inverse range 1 / r from the antennas' centroid. A line sees only the first cosine, and a plane the
first two; the others stay 0.
"""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..config import SystemConfig
from ..kernels.paths.steering import ENDFIRE_APERTURES

_X, _Y, _Z = np.eye(3)
_NO_DEPTH = 5e-4  # wavelengths rms; to ignore so little costs -50 dB
_SHALLOW = 0.25  # wavelengths, within which a search may take an array for flat
_SAME_COLUMN = 1 / 16  # wavelengths; a search loses under 0.1 dB to such an offset
_CENTRES_TRIED = 128
_NEAREST_APERTURES = 0.4  # a little inside the half aperture that is promised


def positions_m(config: SystemConfig) -> np.ndarray:
    """(N, 3) from the centroid: x is boresight, y horizontal and z up."""
    if config.antenna_positions_m is not None:
        points = np.array(config.antenna_positions_m)
    else:
        columns = config.array_shape[1] if config.array_shape else config.num_antennas
        row, column = np.divmod(np.arange(config.num_antennas), columns)
        points = np.stack([0 * row, column, row], axis=1) * config.spacing_m
    return points - points.mean(axis=0)


class PhaseDerivatives(NamedTuple):
    moves: np.ndarray  # from `Array.tangents`
    phases: np.ndarray  # (moves, N), in radians at the carrier
    metric: np.ndarray  # the squared rms phase of a step along the moves, plus `range_metric`


class Array:
    """Read-only; `array_of` shares one.

    Attributes:
        rank: 1 for a line, 2 for a plane, 3 for anything else.
        shallow: flat enough that only the side in front need be searched.
        axes: (3, 3), a row for each of the array's own axes, in x, y, z.
        coordinates: (3, N) in metres along those axes.
        groups: (N,), numbered from 0.
        members: (groups, N), which antennas are in each.
        aperture_m: D, the longest side.
        max_inverse_range: no source is nearer than its inverse.
    """

    def __init__(self, config: SystemConfig) -> None:
        points = positions_m(config)
        self.wavelength_m = config.wavelength_m
        self.groups = np.unique(config.antenna_groups or [0] * len(points), False, True)[1]
        self.num_groups = int(self.groups.max()) + 1
        self.members = self.groups == np.arange(self.num_groups)[:, None]
        self.spacing_m, self.aperture_m = config.spacing_m, config.aperture_m
        principal = np.linalg.eigh(points.T @ points)[1].T[::-1]
        depths = points @ principal.T / self.wavelength_m
        self.rank = int((depths.std(axis=0) > _NO_DEPTH).sum())
        self.shallow = bool(np.ptp(depths[:, 2]) < _SHALLOW)
        self.axes = self._own_axes(points, principal)
        self.coordinates = np.ascontiguousarray(self.axes @ points.T)
        self.coordinates[self.rank :] = 0
        self.max_inverse_range = 1 / (_NEAREST_APERTURES * self.aperture_m)
        bends = np.var(self.coordinates**2, axis=1)
        self._bends = bends / max(bends.sum(), 1e-300)

    @property
    def group_sides_m(self) -> np.ndarray:
        """(3,): how far one group's antennas reach along each axis, at most."""
        return np.max([np.ptp(self.coordinates[:, own], axis=1) for own in self.members], axis=0)

    def position(self, angle_rad: float, elevation_rad: float, distance_m: float) -> np.ndarray:
        """The position of a `Path`. A line takes its angle from broadside, and no elevation."""
        if self.rank == 1:
            return np.array([math.sin(angle_rad), 0.0, 0.0, 1 / distance_m])
        up = 0.0 if math.isnan(elevation_rad) else elevation_rad
        direction = self.axes @ _unit_vector(angle_rad, up)
        direction[self.rank :] = 0
        return np.append(direction, 1 / distance_m)

    def angles(self, position: Sequence[float] | np.ndarray) -> tuple[float, float]:
        """Azimuth and elevation. A plane cannot tell front from back, and takes the front."""
        u, v, w, _ = position
        if self.rank == 1:
            return math.asin(min(max(u, -1), 1)), math.nan
        if self.rank == 2:
            w = math.sqrt(max(1 - u * u - v * v, 0))
        x, y, z = (u * a + v * b + w * c for a, b, c in self.axes.T.tolist())
        return math.atan2(y, x), math.atan2(z, math.hypot(x, y))

    def point_m(self, angle_rad: float, elevation_rad: float, distance_m: float) -> list[float]:
        """x, y and z of a `Path`; NaN if its distance is not known.

        A line cannot tell where round itself a source is, and takes it to be in front.
        """
        if not (math.isfinite(distance_m) and math.isfinite(angle_rad)):
            return [math.nan] * 3
        if self.rank == 1:
            along = self.axes[0]
            front = next(each for a in (_X, _Y) if (each := a - (a @ along) * along) @ each > 0.01)
            towards = math.sin(angle_rad) * along + math.cos(angle_rad) * front / math.hypot(*front)
            return (distance_m * towards + 0.0).tolist()
        up = elevation_rad if math.isfinite(elevation_rad) else 0.0
        return [distance_m * each for each in _unit_vector(angle_rad, up)]

    def lengths(self, positions: np.ndarray) -> np.ndarray:
        """r_n - r for positions (..., 4), as (..., N), in a form that holds for plane waves."""
        inverse_range = positions[..., 3:]
        rise = (
            inverse_range * (self.coordinates**2).sum(axis=0)
            - 2 * positions[..., :3] @ self.coordinates
        )
        return rise / (1 + np.sqrt(np.maximum(1 + inverse_range * rise, 0)))

    def derivatives(self, positions: np.ndarray) -> np.ndarray:
        """(..., 4, N): how `lengths` changes with each number of positions (..., 4)."""
        lengths = self.lengths(positions)
        result = np.empty((*positions.shape, lengths.shape[-1]))
        result[..., :3, :] = -self.coordinates
        result[..., 3, :] = ((self.coordinates**2).sum(axis=0) - lengths**2) / 2
        ratio = np.maximum(1 + positions[..., 3:] * lengths, 1e-6)  # r_n / r
        return result / ratio[..., None, :]

    def tangents(self, position: np.ndarray) -> np.ndarray:
        """(2 or 3, 4): the moves of a position that the array can see, inverse range last."""
        moves = np.eye(4)[[*range(min(self.rank, 2)), 3]]
        if self.rank == 3:  # the direction stays a unit vector
            moves[:2, :3] = np.linalg.svd(position[None, :3])[2][1:]
        return moves

    def facing(self, positions: np.ndarray) -> np.ndarray:
        """cos^2 of the angle from broadside: a source's curvature is half this times its inverse
        range.

        Each axis counts as far as it sees curvature.
        """
        return np.maximum(1 - positions[..., :3] ** 2 @ self._bends, 0)

    def radians_apart(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The rms phase between the directions of positions (..., 4). A beam is 1.8."""
        rates = 2 * np.pi / self.wavelength_m * self.coordinates.std(axis=1)
        return np.linalg.norm((positions - others)[..., :3] * rates, axis=-1)

    def range_metric(self, moves: np.ndarray) -> np.ndarray:
        """For `tangents`: the metric in which the whole range of each has about unit length."""
        return np.diag([1.0] * (len(moves) - 1) + [self.max_inverse_range**-2])

    def phase_derivatives(self, position: np.ndarray, shares: np.ndarray) -> PhaseDerivatives:
        """How the steering vector's phases change with a position, less their weighted mean.

        `shares` (N,) are the antennas' weights, and sum to 1.
        """
        moves = self.tangents(position)
        phases = 2 * np.pi / self.wavelength_m * moves @ self.derivatives(position)
        phases -= (phases @ shares)[:, None]
        return PhaseDerivatives(
            moves, phases, phases * shares @ phases.T + self.range_metric(moves)
        )

    def confined(self, positions: np.ndarray) -> np.ndarray:
        """The nearest positions (..., 4) at which a source can be."""
        size = np.sqrt((positions[..., :3] ** 2).sum(axis=-1, keepdims=True))
        directions = positions[..., :3] / np.maximum(size, 1e-9 if self.rank == 3 else 1)
        aside = ENDFIRE_APERTURES * (directions[..., :2] ** 2).sum(axis=-1, keepdims=True)
        inverse_range = np.minimum(
            np.maximum(positions[..., 3:], 0), self.max_inverse_range / np.maximum(aside, 1)
        )
        return np.concatenate([directions, inverse_range], axis=-1)

    def part(self, antennas: np.ndarray, origin: np.ndarray) -> "Array":
        """Some of the antennas, for which positions are counted from another origin."""
        part = copy.copy(self)
        part.coordinates = np.ascontiguousarray(self.coordinates[:, antennas] - origin[:, None])
        return part

    def densest(self, powers: np.ndarray, count: int) -> int:
        """The antenna whose `count` nearest ones have most of these powers (N,)."""
        points = self.coordinates.T
        tried = np.arange(0, len(points), max(len(points) // _CENTRES_TRIED, 1) | 1)
        apart = scipy.spatial.distance.cdist(points[tried], points)
        radius = np.median(np.sort(apart, axis=1)[:, min(count, len(points)) - 1])
        return int(tried[(np.exp(-((apart / radius) ** 2)) @ powers).argmax()])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Antennas that differ only along the second axis: (columns, 2) points, (N,) owners."""
        return _merged(self.coordinates[[0, 2]].T * [1, not self.shallow], self.wavelength_m)

    def tiles(self, count: int) -> np.ndarray:
        """(N,): which of `count` compact tiles of equal size each antenna is in."""
        return compact_tiles(self.coordinates, count)

    def line_step_m(self) -> float | None:
        """The signed step from antenna to antenna, if they form one uniform line in order."""
        steps = np.diff(self.coordinates[0])
        uniform = np.abs(np.cumsum(steps - steps.mean())).max() < self.wavelength_m / 100
        return float(steps.mean()) if self.rank == self.num_groups == 1 and uniform else None

    def _own_axes(self, points: np.ndarray, principal: np.ndarray) -> np.ndarray:
        if self.rank == 1:
            return np.array([_towards(principal[0], _Y, _Z, _X), *principal[1:]])
        if not self.shallow:
            return np.array([_Y, _Z, _X])
        normal = _towards(principal[2], _X, _Z, _Y)
        # Along y, unless the panel is rotated in its own plane and its rows run otherwise.
        apart = np.linalg.norm(points - points[0], axis=1)
        row = points[np.where(apart > 0, apart, np.inf).argmin()] - points[0]
        choices = [each - (each @ normal) * normal for each in (_Y, _Z, row / np.linalg.norm(row))]
        choices = [each / size for each in choices if (size := np.linalg.norm(each)) > 0.5]

        def distinct(axis: np.ndarray) -> int:
            both = axis, np.cross(normal, axis)
            return sum(len(_merged(points @ a[:, None], self.wavelength_m)[0]) for a in both)

        first = min(choices, key=distinct)
        in_plane = sorted([first, np.cross(normal, first)], key=lambda a: -np.ptp(points @ a))
        return np.array([*in_plane, normal])


def _unit_vector(azimuth: float, elevation: float) -> list[float]:
    level = math.cos(elevation)
    return [level * math.cos(azimuth), level * math.sin(azimuth), math.sin(elevation)]


def _towards(axis: np.ndarray, *preferred: np.ndarray) -> np.ndarray:
    """The axis or its opposite, whichever leans to the first preferred one that it can."""
    return axis * next(np.sign(lean) for each in preferred if abs(lean := axis @ each) > 1e-3)


def _merged(points: np.ndarray, wavelength_m: float) -> tuple[np.ndarray, np.ndarray]:
    cells = np.rint((points - points[0]) / (_SAME_COLUMN * wavelength_m)).astype(np.int64)
    _, first, owners = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    return points[first], owners.ravel()


@lru_cache(maxsize=8)
def array_of(config: SystemConfig) -> Array:
    return Array(config)


def compact_tiles(coordinates: np.ndarray, count: int) -> np.ndarray:
    """`Array.tiles` for antennas at these coordinates, (axes, any)."""
    tile_at = np.arange(coordinates.shape[1]) * count // coordinates.shape[1]
    tiles = np.empty_like(tile_at)
    waiting = [(np.arange(len(tiles)), tile_at)]
    while waiting:
        antennas, numbers = waiting.pop()
        tiles[antennas] = numbers[0]
        if numbers[0] < numbers[-1]:  # cut across the longest side
            positions = coordinates[:, antennas]
            order = antennas[
                np.argsort(positions[np.ptp(positions, axis=1).argmax()], kind="stable")
            ]
            first = numbers <= (numbers[0] + numbers[-1]) // 2
            waiting += [(order[part], numbers[part]) for part in (first, ~first)]
    return tiles
