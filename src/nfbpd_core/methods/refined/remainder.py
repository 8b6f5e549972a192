"""The part of a channel that no path explains, and channels that paths do not describe."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ...kernels.products import energy
from ...whitening import Whitened, Whitener
from ..delays import delay_window
from ..linear import decompose, invert
from .pathset import PathSet

_SIGNIFICANCE = 3.5  # standard deviations
# Beyond this standard deviation, as a share of the power, channel and noise look the same.
_BLIND = 0.2
_FEW_PATHS = 8  # so few, among enough rows, cannot imitate a dense channel
_LEFT_OVER = 0.05  # of the paths' energy, still piled up at some delays: the channel is dense
_NEAR_TAPS = 2.0
_STANDS_OUT = 20.0  # times the clutter at a ray's own delay


class Remainder(NamedTuple):
    """Powers are per antenna and subcarrier, in the frame's scaled units."""

    channel: np.ndarray | None  # in the caller's units
    power: float
    error: float
    noise: float


def _delay_profile(whitener: Whitener, frame: Whitened) -> tuple[np.ndarray, float]:
    """The residual's power per row at each delay, and the level of its quiet delays."""
    rows = frame.sensing.num_rows
    taps = scipy.fft.ifft(frame.values.T, norm="forward")
    profile = (taps.real**2 + taps.imag**2).sum(axis=0) / (rows * whitener.num_pilots)
    quartile = float(np.partition(profile, len(profile) // 4)[len(profile) // 4])
    return profile, quartile / (1 - 0.7 / math.sqrt(rows))


def clutter_rays(whitener: Whitener, frame: Whitened, paths: PathSet) -> np.ndarray | None:
    """Which rays only imitate a dense channel, or None if the channel is sparse.

    Many scatterers at one delay leave no more values to fit than there are rows. Enough rays
    fit those, and are wrong wherever the combiner does not look.
    """
    rows = frame.sensing.num_rows
    if paths.count <= min(_FEW_PATHS, rows // 8):
        return None
    profile, quiet = _delay_profile(whitener, frame)
    delays, period = paths.state.delays[paths.live], delay_window(whitener.config)[1]

    def near(taps: np.ndarray) -> np.ndarray:
        apart = np.subtract.outer(delays, taps) % period
        return np.minimum(apart, period - apart) < _NEAR_TAPS

    rays, energies = ~paths.state.shaped[paths.live], paths.state.energies[paths.live]
    neighbours = near(delays) & rays & rays[:, None]
    piled = np.maximum(profile - quiet * (1 + 4 / math.sqrt(rows)), 0).mean()
    crowded = neighbours.sum(axis=1).max() > max(rows / 2.5, 1)
    if not crowded and piled * frame.sensing.num_samples < _LEFT_OVER * energies.sum():
        return None
    weaker = neighbours & (energies < energies[:, None])
    left = (near(np.arange(len(profile))) * profile).max(axis=1)
    clutter = rays & (energies < _STANDS_OUT * (weaker @ energies / rows + left))
    return clutter | (clutter @ weaker)  # what lies under clutter is clutter


def estimate_remainder(
    whitener: Whitener,
    frame: Whitened,
    backprojection: np.ndarray,
    noise: float,
    any_path: bool,
    dense: bool,
) -> Remainder:
    """A shrunken linear estimate from the residual in `frame`, if it holds more than noise.

    Noise is new in every slot and a channel is not, so slots whose combiners overlap add a
    channel up coherently: its back-projection is stronger than that of noise.
    """
    sensing = frame.sensing
    mean, variance = sensing.moments
    residual = energy(frame.values)
    if residual == 0:
        return Remainder(None, 0.0, 0.0, 0.0)
    deviation = 1 / math.sqrt(max(sensing.num_samples * variance, 1e-30))
    blind = deviation * mean >= _BLIND
    if blind:
        evident = not any_path
    else:
        evident = energy(backprojection) / residual - mean > _SIGNIFICANCE * deviation * variance
    if not (evident or dense):
        return Remainder(None, 0.0, 0.0, noise)

    spectrum = decompose(whitener, frame)
    profile, quiet = _delay_profile(whitener, frame)
    # With no paths and no way to tell, take all for channel, as least squares does.
    white = min(spectrum.noise, quiet) if not blind else quiet * any_path
    # Each delay has its own variance, as far as the profile varies more than chance makes it.
    chance = np.mean(profile**2) / (sensing.num_rows + 1)
    trust = max(1 - chance / max(profile.var(), 1e-300), 0.0)
    levels = profile.mean() + trust * (profile - profile.mean())
    signal = np.maximum(levels - white, 1e-9 * profile.mean()) / mean
    values = sensing.svd[1][:, None]
    weights = signal * values / (signal * values**2 + white)
    filtered = scipy.fft.fft(scipy.fft.ifft(spectrum.components) * weights)
    channel = invert(whitener, sensing, filtered * frame.scale)
    recovered = (weights * values * signal).sum() * whitener.num_pilots / channel.size / len(signal)
    power = float(signal.mean())
    return Remainder(channel, power, power - recovered, white or noise)
