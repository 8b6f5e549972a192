"""The paper's channel model (equation 1), with motion, births and deaths."""

import math
from dataclasses import dataclass

import numpy as np

from .. import checks, limits
from ..config import SPEED_OF_LIGHT, SystemConfig
from ..estimate import Path
from ..geometry import band_fractions, channel_from_paths, extra_lengths_m

GAIN_MODELS = ("flat", "independent")


@dataclass(frozen=True)
class ChannelModel:
    """How channels are drawn. The defaults are the paper's; the expected power is 1 per antenna.

    Attributes:
        num_paths: L.
        distance_m: distances are uniform over this range.
        angle_rad: angles are uniform over this range.
        gains: "flat" is one CN(0, 1) draw a path; "independent" is one a path and subcarrier.
        motion_m: how far each scatterer moves in a frame, along its own straight line.
        turnover: the chance per frame that a path dies and a new one is born; 1 redraws all.
    """

    num_paths: int = 6
    distance_m: tuple[float, float] = (10.0, 30.0)
    angle_rad: tuple[float, float] = (-math.pi / 2, math.pi / 2)
    gains: str = "flat"
    motion_m: float = 0.0
    turnover: float = 1.0

    def __post_init__(self) -> None:
        count = checks.whole("num_paths", self.num_paths, 1, limits.MAX_PATHS)
        object.__setattr__(self, "num_paths", count)
        checks.choice("gains", self.gains, GAIN_MODELS)
        checks.number("motion_m", self.motion_m, 0)
        checks.number("turnover", self.turnover, 0, 1)
        for name, low, high in (
            ("distance_m", 1e-3, 1e9),
            ("angle_rad", -math.pi / 2, math.pi / 2),
        ):
            span = getattr(self, name)
            if np.shape(span) != (2,):
                raise ValueError(f"{name} is {span!r}, but must be a pair: lowest, highest")
            first = checks.number(name, span[0], low, high)
            object.__setattr__(self, name, (first, checks.number(name, span[1], first, high)))


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """CN(0, 1) draws, complex64."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


class Scene:
    """The scatterers that one user's signal comes from."""

    def __init__(self, config: SystemConfig, model: ChannelModel, rng: np.random.Generator) -> None:
        self._config, self._model, self._rng = config, model, rng
        # Points of the plane as complex numbers: broadside is the real axis.
        self._places, self._headings, self._gains = self._draw(model.num_paths)

    def advance(self) -> None:
        """Go on by one frame."""
        model = self._model
        # A scatterer turns back at the edge of the model's region, so long runs stay inside it.
        ahead = self._places + self._headings * model.motion_m
        leaving = np.abs(np.angle(ahead)) > math.pi / 2
        if model.distance_m[1] - model.distance_m[0] > 2 * model.motion_m:
            leaving |= np.abs(ahead) != np.clip(np.abs(ahead), *model.distance_m)
        self._headings[leaving] *= -1
        self._places += self._headings * model.motion_m
        dead = self._rng.random(model.num_paths) < model.turnover
        self._places[dead], self._headings[dead], self._gains[dead] = self._draw(dead.sum())

    def render(self) -> tuple[np.ndarray, tuple[Path, ...]]:
        """The exact spherical channel (M, N), and its paths, strongest first."""
        config, count = self._config, self._model.num_paths
        distances = np.abs(self._places)
        sines = self._places.imag / distances
        gains = self._gains[:, None]
        if self._model.gains == "independent":
            gains = complex_normal(self._rng, count, config.num_subcarriers)
        hertz = config.carrier_hz + band_fractions(config) * config.bandwidth_hz
        gains = gains * np.exp(-2j * np.pi * np.outer(distances / SPEED_OF_LIGHT, hertz))
        gains /= math.sqrt(count)
        channel = channel_from_paths(config, extra_lengths_m(config, sines, distances), gains)
        powers = (np.abs(gains) ** 2).mean(axis=1)
        paths = [
            Path(math.asin(sine), distance, power, distance / SPEED_OF_LIGHT)
            for sine, distance, power in np.stack([sines, distances, powers], axis=1).tolist()
        ]
        return channel, tuple(sorted(paths, key=lambda path: -path.power))

    def _draw(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng, model = self._rng, self._model
        places = rng.uniform(*model.distance_m, count) * np.exp(
            1j * rng.uniform(*model.angle_rad, count)
        )
        return places, np.exp(2j * np.pi * rng.random(count)), complex_normal(rng, count)
