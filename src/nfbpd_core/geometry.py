"""The array, and the exact spherical wideband channel that paths make on it (equations 1, 2)."""

import numpy as np

from .config import SPEED_OF_LIGHT, SystemConfig, ascending_rows
from .kernels.lanes import LANES
from .kernels.layout import num_blocks
from .kernels.synthesis import spherical_channel


def antenna_positions_m(config: SystemConfig) -> np.ndarray:
    """delta_n d: each antenna's place along the array, from its centre."""
    return (np.arange(config.num_antennas) - (config.num_antennas - 1) / 2) * config.spacing_m


def band_fractions(config: SystemConfig) -> np.ndarray:
    """(f_m - f_c) / B, ascending from -1/2."""
    return np.arange(config.num_subcarriers) / config.num_subcarriers - 0.5


def extra_lengths_m(config: SystemConfig, sines: np.ndarray, distances_m: np.ndarray) -> np.ndarray:
    """r_l^(n) - r_l, (paths, N), in a form that holds for an infinite distance too."""
    x = antenna_positions_m(config)
    nearness = 1 / np.asarray(distances_m, float)[:, None]
    rise = nearness * x**2 - 2 * x * np.asarray(sines)[:, None]
    return rise / (1 + np.sqrt(np.maximum(1 + nearness * rise, 0)))


def channel_from_paths(
    config: SystemConfig, lengths_m: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """H[m, n] = sum over l of gains[l, m] exp(-j 2 pi f_m lengths_m[l, n] / c), as complex64.

    `gains` ascends in frequency; the result's rows are in the config's order.
    """
    channel = np.empty(config.channel_shape, np.complex64)
    spherical_channel(
        np.ascontiguousarray(lengths_m),
        (config.carrier_hz - config.bandwidth_hz / 2) / SPEED_OF_LIGHT,
        config.bandwidth_hz / config.num_subcarriers / SPEED_OF_LIGHT,
        np.ascontiguousarray(gains, np.complex64),
        ascending_rows(config),
        np.empty((4 * len(gains) + 1, num_blocks(config.num_antennas), 2 * LANES), np.float32),
        channel,
    )
    return channel
