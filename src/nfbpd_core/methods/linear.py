"""Linear estimates, which assume no structure in the channel."""

from typing import NamedTuple

import numpy as np

from ..estimate import Estimate
from ..metrics import total_power
from ..sensing import Sensing
from ..whitening import Whitened, Whitener
from .base import Method


class Spectrum(NamedTuple):
    """A whitened frame along the singular directions of its sensing matrix."""

    components: np.ndarray  # (rank, M)
    signal: float  # the variance, per antenna, of a spatially white channel
    noise: float


def decompose(whitener: Whitener, frame: Whitened) -> Spectrum:
    """Tell channel from noise: only the channel's power grows with a direction's singular value."""
    left, values, _ = frame.sensing.svd
    rows = frame.values.T
    components = left.conj().T @ rows
    powers = (np.abs(components) ** 2).sum(axis=1)
    gains, counts = values**2, np.ones(len(values))
    spare = frame.sensing.num_rows - len(values)
    if spare:  # directions that see noise alone
        rest = max(total_power(rows) - powers.sum(), 0.0)
        powers, gains = np.append(powers, rest / spare), np.append(gains, 0.0)
        counts = np.append(counts, spare)
    signal, noise = _fit_variances(powers / whitener.num_pilots, gains, counts)
    return Spectrum(components, signal, noise)


def _fit_variances(
    powers: np.ndarray, gains: np.ndarray, counts: np.ndarray
) -> tuple[float, float]:
    """Maximum likelihood for powers = signal * gains + noise, by reweighted least squares."""
    level = float(np.average(powers, weights=counts))
    if level == 0 or np.ptp(gains) < 1e-4 * gains.max():
        return level / float(gains.mean()), 0.0  # nothing tells the two apart
    design, expected = np.stack([gains, np.ones_like(gains)], axis=1), np.full(len(gains), level)
    for _ in range(8):
        weights = np.sqrt(counts) / expected
        fit = np.linalg.lstsq(design * weights[:, None], powers * weights, rcond=None)[0]
        signal, noise = max(fit[0], 0.0), max(fit[1], 1e-9 * level)
        expected = signal * gains + noise
    return float(signal), float(noise)


def invert(whitener: Whitener, sensing: Sensing, components: np.ndarray) -> np.ndarray:
    """The channel (M, N) that has these components along the singular directions."""
    channel = np.empty(whitener.config.channel_shape, np.complex64)
    channel[whitener.rows] = components.T @ sensing.svd[2].conj()
    return channel


class LeastSquares(Method):
    """The minimum-norm solution of the whitened system, subcarrier by subcarrier."""

    def _estimate(self, frame: Whitened) -> Estimate:
        spectrum = decompose(self._whitener, frame)
        weights = frame.scale / frame.sensing.svd[1][:, None]
        channel = invert(self._whitener, frame.sensing, spectrum.components * weights)
        return self._result(frame, channel, [], spectrum.signal, spectrum.noise)
