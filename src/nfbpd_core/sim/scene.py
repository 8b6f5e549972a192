"""The paper's channel model (equation 1), with clusters, motion, births and deaths."""

import math
from dataclasses import dataclass

import numpy as np

from ..config import SPEED_OF_LIGHT, SystemConfig
from ..estimate import Path
from ..model.array import array_of
from ..model.geometry import band_fractions, channel_from_paths, response, taps_per_metre
from ..util import checks, limits

GAIN_MODELS = ("flat", "independent")


@dataclass(frozen=True)
class ChannelModel:
    """How channels are drawn. The defaults are the paper's; the expected power is 1 per antenna.

    Attributes:
        num_paths: L; with `rays`, each is the centre of a cluster.
        distance_m: distances are uniform over this range.
        angle_rad: azimuths are uniform over this range.
        gains: "flat" is one CN(0, 1) draw a path; "independent" is one a path and subcarrier.
        motion_m: how far each scatterer moves in a frame, along its own straight line.
        turnover: the chance per frame that a path dies and a new one is born; 1 redraws all.
        elevation_rad: elevations are uniform over this range, unless the array is a line.
        spreading: a path is weaker at the antennas further from its source, as 1 / distance.
        rays: in each cluster, with a gain each. They move and die together.
        angle_spread_rad: the standard deviation of their azimuths and elevations.
        delay_spread_s: the mean of their exponential delays behind the centre's.
    """

    num_paths: int = 6
    distance_m: tuple[float, float] = (10.0, 30.0)
    angle_rad: tuple[float, float] = (-math.pi / 2, math.pi / 2)
    gains: str = "flat"
    motion_m: float = 0.0
    turnover: float = 1.0
    elevation_rad: tuple[float, float] = (-math.pi / 4, math.pi / 4)
    spreading: bool = False
    rays: int = 1
    angle_spread_rad: float = math.radians(2)
    delay_spread_s: float = 1e-9

    def __post_init__(self) -> None:
        count = checks.whole("num_paths", self.num_paths, 1, limits.MAX_PATHS)
        object.__setattr__(self, "num_paths", count)
        rays = checks.whole("rays", self.rays, 1, limits.MAX_RAYS // count)
        object.__setattr__(self, "rays", rays)
        checks.number("angle_spread_rad", self.angle_spread_rad, 0, math.pi)
        checks.number("delay_spread_s", self.delay_spread_s, 0, 1)
        checks.choice("gains", self.gains, GAIN_MODELS)
        checks.number("motion_m", self.motion_m, 0)
        checks.number("turnover", self.turnover, 0, 1)
        checks.flag("spreading", self.spreading)
        for name, low, high in (
            ("distance_m", 1e-3, 1e9),
            ("angle_rad", -math.pi / 2, math.pi / 2),
            ("elevation_rad", -math.pi / 2, math.pi / 2),
        ):
            span = getattr(self, name)
            if np.shape(span) != (2,):
                raise ValueError(f"{name} is {span!r}, but must be a pair: lowest, highest")
            first = checks.number(name, span[0], low, high)
            object.__setattr__(self, name, (first, checks.number(name, span[1], first, high)))


MOVING = ChannelModel(motion_m=0.01, turnover=0.02)  # the usual one for sequences of frames


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1) draws, complex64."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


class Scene:
    """The scatterers that one user's signal comes from."""

    def __init__(self, config: SystemConfig, model: ChannelModel, rng: np.random.Generator) -> None:
        self._config, self._model, self._rng = config, model, rng
        self._array = array_of(config)
        # Distance and azimuth as a complex number, with boresight as the real axis.
        self._state = self._draw(model.num_paths)
        self._positions, self._headings, self._offsets, self._gains, self._elevations = self._state

    def advance(self) -> None:
        """Go on by one frame."""
        model = self._model
        # A scatterer turns back at the edge of the model's region, so long runs stay inside it.
        ahead = self._positions + self._headings * model.motion_m
        leaving = np.abs(np.angle(ahead)) > math.pi / 2
        if model.distance_m[1] - model.distance_m[0] > 2 * model.motion_m:
            leaving |= np.abs(ahead) != np.clip(np.abs(ahead), *model.distance_m)
        self._headings[leaving] *= -1
        self._positions += self._headings * model.motion_m
        dead = self._rng.random(model.num_paths) < model.turnover
        for values, born in zip(self._state, self._draw(dead.sum()), strict=True):
            values[dead] = born

    def render(self) -> tuple[np.ndarray, tuple[Path, ...]]:
        """The exact spherical channel (M, N), and its paths, strongest first."""
        ((channel, _),), paths = self.render_with_doppler(0.0)
        return channel, paths

    def render_with_doppler(
        self, fastest_rad: float
    ) -> tuple[list[tuple[np.ndarray, float]], tuple[Path, ...]]:
        """The same in parts, each with its Doppler phase. That follows a scatterer's heading."""
        config, array, count = self._config, self._array, self._offsets.size
        positions = (self._positions[:, None] + self._offsets).ravel()
        distances, angles = np.abs(positions), np.angle(positions)
        # All stay in front.
        angles = np.where(positions.real < 0, np.arcsin(np.sin(angles)), angles)
        where = np.stack([angles, self._elevations.ravel(), distances], axis=1).tolist()
        lengths = array.lengths(np.array([array.position(*each) for each in where]))
        weights = response(config, lengths, np.zeros(1))[0] / math.sqrt(count)
        if self._model.spreading:
            weights /= np.maximum(1 + lengths / distances[:, None], 1e-2)
        by_group = self._gains.reshape(count, -1)
        gains, by_group = by_group[:, :1], by_group / by_group[:, :1]
        if self._model.gains == "independent":
            gains = complex_normal(self._rng, count, config.num_subcarriers)
            by_group /= np.abs(by_group)
        weights *= by_group[:, array.groups]
        hertz = config.centre_hz + band_fractions(config) * config.bandwidth_hz
        gains = gains * np.exp(-2j * np.pi * np.outer(distances / SPEED_OF_LIGHT, hertz))
        dopplers = (
            -fastest_rad
            * np.cos(np.angle(self._headings / self._positions)).repeat(self._model.rays)
            + 0.0
        )
        taps = lengths * taps_per_metre(config)
        parts = [
            (
                channel_from_paths(
                    config, *(each[dopplers == doppler] for each in (weights, taps, gains))
                ),
                doppler,
            )
            for doppler in np.unique(dopplers).tolist()
        ]
        powers = (np.abs(gains) ** 2).mean(axis=1) * (np.abs(weights) ** 2).mean(axis=1)
        paths = [
            Path(angle, distance, power, distance / SPEED_OF_LIGHT, elevation, doppler)
            for (angle, elevation, distance), power, doppler in zip(
                where, powers.tolist(), dopplers.tolist(), strict=True
            )
        ]
        return parts, tuple(sorted(paths, key=lambda path: -path.power))

    def _draw(self, count: int) -> tuple[np.ndarray, ...]:
        rng, model = self._rng, self._model
        positions = rng.uniform(*model.distance_m, count) * np.exp(
            1j * rng.uniform(*model.angle_rad, count)
        )
        headings = np.exp(2j * np.pi * rng.random(count))
        shape = count, model.rays
        gains = complex_normal(rng, *shape, self._array.num_groups)
        offsets, elevations = np.zeros(shape, complex), np.full(shape, math.nan)
        if self._array.rank > 1:
            elevations[:] = rng.uniform(*model.elevation_rad, (count, 1))
        if model.rays > 1:
            aside, up = rng.normal(0, model.angle_spread_rad, (2, *shape))
            further = rng.exponential(model.delay_spread_s * SPEED_OF_LIGHT, shape)
            centres = positions[:, None]
            offsets = centres * ((1 + further / np.abs(centres)) * np.exp(1j * aside) - 1)
            elevations = np.arcsin(np.sin(elevations + up))
        return positions, headings, offsets, gains, elevations
