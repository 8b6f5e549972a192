"""Which directions a combiner sees."""

from typing import NamedTuple

import numpy as np

from ..config import SystemConfig
from .array import array_of
from .geometry import response
from .sensing import Sensing

_TEST_DIRECTIONS, _FEW_DIRECTIONS = 256, 32
_FRACTIONS = np.array([[-0.36], [0.03], [0.41]])  # of the band; beam split shifts each one's beams
_DIM = 0.15  # of the mean gain
_UNEVEN = 3.0  # the rows' mean squared power over their squared mean; random phases give up to 2
_RARE_SHARE = 0.03  # of all directions; chance hides up to so many from a few random rows


class Coverage(NamedTuple):
    blind_share: float  # of the directions, from which it hears almost nothing; 0 if few
    is_spread: bool  # most directions reach most rows, unlike under beams that each see their own
    gain: float  # of the rows together, for a wave of power 1 from where it does hear
    is_dim: np.ndarray  # for each direction that was tried


def blind_share(is_dim: np.ndarray) -> float:
    share = float(is_dim.mean())
    return share * (share > _RARE_SHARE)


def in_sector(config: SystemConfig, positions: np.ndarray) -> np.ndarray:
    """Which of these positions (any, 4) are within the config's `sector_deg`."""
    if config.sector_deg is None:
        return np.ones(len(positions), bool)
    angles = np.nan_to_num([array_of(config).angles(each) for each in positions.tolist()])
    return (np.abs(np.degrees(angles)) <= np.maximum(config.sector_deg, 1)).all(axis=1)


def _test_positions(config: SystemConfig) -> np.ndarray:
    """Far sources, spread evenly over the sector or over all directions."""
    rng = np.random.default_rng(0)
    if config.sector_deg is None:
        directions = rng.normal(size=(_TEST_DIRECTIONS, 3))
        return np.pad(directions / np.linalg.norm(directions, axis=1)[:, None], ((0, 0), (0, 1)))
    (azimuth, elevation), array = np.radians(config.sector_deg), array_of(config)
    along, up = rng.uniform(-1, 1, (2, _TEST_DIRECTIONS))
    angles = zip(along * azimuth, np.arcsin(up * np.sin(elevation)), strict=True)
    return np.array([array.position(*each, np.inf) for each in angles])


def probe_waves(config: SystemConfig) -> np.ndarray:
    """(fractions, directions, N): the waves that `coverage` tries."""
    lengths = array_of(config).lengths(_test_positions(config))
    return np.array([response(config, lengths, each)[0] for each in _FRACTIONS], np.complex64)


def coverage(waves: np.ndarray, sensing: Sensing) -> Coverage:
    heard = np.array([sensing.forward.apply(each) for each in waves])
    powers = (heard.real**2 + heard.imag**2).sum(axis=0).astype(float)
    gains = powers.sum(axis=1)
    is_dim = gains < _DIM * gains.mean()
    unevenness = sensing.num_rows * (powers**2).sum(axis=1) / (gains**2).clip(1e-300)
    gain = float(gains @ gains / max(gains.sum(), 1e-300)) / len(_FRACTIONS)
    return Coverage(blind_share(is_dim), bool(np.median(unevenness) < _UNEVEN), gain, is_dim)


def quick_coverage(waves: np.ndarray, sensing: Sensing) -> Coverage:
    """The same from fewer directions, if those show a spread combiner that is nowhere blind."""
    found = coverage(waves[:, :_FEW_DIRECTIONS], sensing)
    return found if found.is_spread and not found.blind_share else coverage(waves, sensing)
