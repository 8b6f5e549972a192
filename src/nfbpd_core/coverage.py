"""Which directions a combiner sees."""

import numpy as np

from .array import array_of
from .config import SystemConfig
from .geometry import response
from .sensing import Sensing

_DIRECTIONS = 256
_FRACTIONS = np.array([[-0.36], [0.03], [0.41]])  # of the band; beam split turns each one's beams
_DIM = 0.15  # of the mean gain
_FEW = 0.03  # of all directions; chance hides up to so many from a few random rows


def blind_share(config: SystemConfig, sensing: Sensing) -> float:
    """The share of all directions from which the combiner hears almost nothing, or 0 if few."""
    places = np.zeros((_DIRECTIONS, 4))
    places[:, :3] = np.random.default_rng(0).normal(size=(_DIRECTIONS, 3))
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    lengths = array_of(config).lengths(places)
    heard = [sensing.forward.apply(response(config, lengths, each)[0]) for each in _FRACTIONS]
    gains = (np.abs(heard) ** 2).sum(axis=(0, 2))
    share = float(np.mean(gains < _DIM * gains.mean()))
    return share if share > _FEW else 0.0
