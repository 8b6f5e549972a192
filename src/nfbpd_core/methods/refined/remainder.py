"""The part of a channel that no path explains."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels.linear import energy
from ...whitening import Whitened, Whitener
from ..linear import decompose, invert

_SIGNIFICANCE = 3.5  # standard deviations
# Beyond this standard deviation, as a share of the power, channel and noise look the same.
_BLIND = 0.2


class Remainder(NamedTuple):
    """Powers are per antenna and subcarrier, in the frame's scaled units."""

    channel: np.ndarray | None  # in the caller's units
    power: float
    error: float
    noise: float


def estimate_remainder(
    whitener: Whitener, frame: Whitened, backprojection: np.ndarray, noise: float, any_path: bool
) -> Remainder:
    """A shrunken linear estimate from the residual in `frame`, if it holds more than noise.

    Noise is new in every slot and a channel is not, so slots whose combiners overlap add a
    channel up coherently: its back-projection is stronger than that of noise.
    """
    sensing = frame.sensing
    mean, variance = sensing.moments
    residual = energy(frame.values)
    deviation = 1 / math.sqrt(max(sensing.num_samples * variance, 1e-30))
    if residual == 0:
        return Remainder(None, 0.0, 0.0, 0.0)
    if deviation * mean < _BLIND:
        share = (energy(backprojection) / residual - mean) / variance
        if share < _SIGNIFICANCE * deviation:
            return Remainder(None, 0.0, 0.0, noise)
    elif any_path:
        return Remainder(None, 0.0, 0.0, noise)

    spectrum = decompose(whitener, frame)
    signal, white = spectrum.signal, spectrum.noise
    if deviation * mean >= _BLIND:  # no paths and no way to tell: do as least squares does
        signal, white = noise / mean, 0.0
    values = sensing.svd[1]
    weights = signal * values / (signal * values**2 + white)
    channel = invert(whitener, sensing, spectrum.components, weights * frame.scale)
    recovered = (weights * values).sum() * whitener.num_pilots / channel.size
    return Remainder(channel, signal, signal * (1 - recovered), white or noise)
