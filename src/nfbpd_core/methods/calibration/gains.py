"""The hardware's gains, as learnt from traffic or from stored frames."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...config import SystemConfig, chain_response
from ...model.array import Array
from ...model.whitening import Hardware, Whitener
from ..refined.paths.frequency_basis import FrequencyBasis

SMALLEST = 0.02  # an antenna's or a chain's gain, so that a dead one can come back
FEWEST_ANTENNAS = 4  # on a chain, for its gain to be told from theirs
DIRECTIONS_NEEDED = 3  # of strongest paths, for antennas to be told from the channel
_DISTINCT_RAD = 3.6  # rms, between such directions: two beams
_DEEPEST = 0.1  # the passband's gain; noise is raised by its inverse
_PASSBAND_LLR = 8.0  # log likelihood


class Gains(NamedTuple):
    """On top of the config's own."""

    antennas: np.ndarray  # (N,)
    passband: np.ndarray  # (M,), ascending
    chains: np.ndarray  # (N_RF,); from stored frames, a row for each capture
    skews: np.ndarray  # (N_RF,), in taps

    @classmethod
    def plain(cls, config: SystemConfig) -> "Gains":
        sizes = config.num_antennas, config.num_subcarriers, config.num_rf_chains
        antennas, passband, chains = (np.ones(size, complex) for size in sizes)
        return cls(antennas, passband, chains, np.zeros(len(chains)))

    def hardware(self, whitener: Whitener) -> Hardware:
        config = whitener.config
        return whitener.hardware(
            None if (self.antennas == 1).all() else self.antennas,
            self.passband[np.argsort(whitener.rows)],
            chain_response(config, self.chains, self.skews / config.bandwidth_hz),
        )


def at_least(values: np.ndarray, size: float) -> np.ndarray:
    return np.where(np.abs(values) < size, size * np.exp(1j * np.angle(values)), values)


def smooth_passband(basis: FrequencyBasis, raw: np.ndarray, precision: float) -> np.ndarray | None:
    """From noisy gains (M,), ascending. None if it is not significantly uneven."""
    fit = basis.smooth(raw.astype(np.complex64)[None], np.zeros(1), np.array([precision]))
    return at_least(fit.gains[0], _DEEPEST) if fit.llr[0] > _PASSBAND_LLR else None


def is_distinct(array: Array, position: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    return all(array.radians_apart(position, other) > _DISTINCT_RAD for other in others)
