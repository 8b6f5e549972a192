"""The exact spherical wideband channel that paths make on the array (equations 1 and 2)."""

import numpy as np

from ..config import SPEED_OF_LIGHT, SystemConfig, ascending_rows
from ..kernels.frames.channel import new_channel_scratch, spherical_channel


def band_fractions(config: SystemConfig) -> np.ndarray:
    """(f_m - f_c) / B, ascending from -1/2."""
    return np.arange(config.num_subcarriers) / config.num_subcarriers - 0.5


def taps_per_metre(config: SystemConfig) -> float:
    """How far an extra length at an antenna delays a path there. A tap is 1 / B seconds."""
    return config.beam_split * config.bandwidth_hz / SPEED_OF_LIGHT


def cycles_per_metre(config: SystemConfig, fractions: np.ndarray) -> np.ndarray:
    """f / c as the array responds to it, at these `band_fractions`."""
    return 1 / config.wavelength_m + fractions * taps_per_metre(config)


def response(config: SystemConfig, lengths_m: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """exp(-j 2 pi f lengths / c) as (fractions, ...) in double precision."""
    per_metre = cycles_per_metre(config, fractions)
    return np.exp(-2j * np.pi * np.multiply.outer(per_metre, lengths_m))


def channel_from_paths(
    config: SystemConfig, weights: np.ndarray, taps: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """H[m, n] = sum over l of gains[l, m] weights[l, n] exp(-j 2 pi x_m taps[l, n]), complex64.

    x is `band_fractions`. `gains` ascends in frequency; the result's rows are in the config's
    order. `weights` holds each antenna's steering vector at the carrier.
    """
    channel = np.empty(config.channel_shape, np.complex64)
    spherical_channel(
        np.ascontiguousarray(weights, np.complex64),
        np.ascontiguousarray(taps, float),
        np.ascontiguousarray(gains, np.complex64),
        ascending_rows(config),
        new_channel_scratch(len(gains), config.num_antennas),
        channel,
        1.0,
    )
    return channel
