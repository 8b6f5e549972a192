"""Yardsticks that are told the true paths. Both are in double precision."""

from collections.abc import Sequence

import numpy as np

from .config import SPEED_OF_LIGHT
from .estimate import Path
from .geometry import antenna_positions_m, extra_lengths_m
from .whitening import Whitener

_CHUNK = 8  # subcarriers at a time, to stay in the cache


def _places(paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    return np.sin([path.angle_rad for path in paths]), np.array([path.distance_m for path in paths])


def _responses(whitener: Whitener, paths: Sequence[Path]) -> np.ndarray:
    """(M, paths, N), subcarriers ascending."""
    config = whitener.config
    seconds = extra_lengths_m(config, *_places(paths)) / SPEED_OF_LIGHT
    responses = np.empty((config.num_subcarriers, *seconds.shape), complex)
    responses[0] = np.exp(-2j * np.pi * (config.carrier_hz - config.bandwidth_hz / 2) * seconds)
    responses[1:] = np.exp(-2j * np.pi * config.bandwidth_hz / config.num_subcarriers * seconds)
    return np.cumprod(responses, axis=0, out=responses)


def _sensed(whitener: Whitener, vectors: np.ndarray) -> np.ndarray:
    rows = vectors.reshape(-1, vectors.shape[-1]) @ whitener.matrix.T
    return rows.reshape(*vectors.shape[:-1], -1)


def oracle_least_squares(
    whitener: Whitener, observations: np.ndarray, paths: Sequence[Path]
) -> np.ndarray:
    """The channel (M, N) from least squares at each subcarrier on the true paths' responses."""
    frame = whitener.apply(observations, None, whitener.new_buffer())
    responses = _responses(whitener, paths)
    values = whitener.as_matrix(frame).T[:, None] * frame.scale
    channel = np.empty(whitener.config.channel_shape, np.complex64)
    sensed = _sensed(whitener, responses)
    adjoint = sensed.conj().transpose(0, 2, 1)
    gains = values @ adjoint @ np.linalg.pinv(sensed @ adjoint, rcond=1e-13, hermitian=True)
    channel[whitener.rows] = (gains @ responses)[:, 0]
    return channel


def cramer_rao_error(
    whitener: Whitener, channel: np.ndarray, paths: Sequence[Path], noise_variance: float
) -> float:
    """The least ||H - estimate||^2 that an unbiased estimator can expect, for flat gains.

    Each path has five real unknowns: complex gain, delay, angle and curvature. With J the
    channel's Jacobian and F the Fisher information, the bound is trace(F^-1 Re J^H J).
    """
    config = whitener.config
    sines, distances = _places(paths)
    hertz = config.frequencies_hz[whitener.rows]
    delays = np.exp(-2j * np.pi * np.outer(hertz, [path.delay_s for path in paths]))
    rays = _responses(whitener, paths) * delays[:, :, None]
    flat = rays.transpose(1, 0, 2).reshape(len(paths), -1)
    gains = np.linalg.lstsq(
        flat.conj() @ flat.T, flat.conj() @ channel[whitener.rows].ravel(), None
    )[0]
    # Scaling a parameter leaves the bound as it is, so each slope is given up to a real factor.
    rays *= np.exp(1j * np.angle(gains))[:, None]
    x, nearness = antenna_positions_m(config), 1 / distances[:, None]
    ratio = 1 + extra_lengths_m(config, sines, distances) * nearness
    by_curvature = x**2 / (ratio * (ratio + 1 - nearness * x * sines[:, None]))
    slopes = np.stack([np.ones_like(ratio), x / ratio, by_curvature])

    count = len(paths)
    which = np.concatenate([np.tile(np.arange(count), 3), np.arange(count, 3 * count)])
    flat_in_frequency, relative = np.ones(len(hertz)), hertz / config.carrier_hz
    offsets = (hertz - config.carrier_hz) / config.bandwidth_hz
    factors = [
        flat_in_frequency,
        1j * flat_in_frequency,
        1j * offsets,
        1j * relative,
        1j * relative,
    ]
    by_frequency = np.repeat(np.stack(factors, axis=1), count, axis=1)

    def real_gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        grams = (columns.conj() @ columns.transpose(0, 2, 1))[:, which[:, None], which]
        return np.einsum("mi,mij,mj->ij", weights.conj(), grams, weights).real

    size, information = np.zeros((2, len(which), len(which)))
    for first in range(0, len(hertz), _CHUNK):
        part = slice(first, first + _CHUNK)
        vectors = (rays[part, None] * slopes).reshape(-1, 3 * count, len(x))
        size += real_gram(vectors, by_frequency[part])
        piloted = by_frequency[part] * whitener.has_pilot[part, None]
        information += 2 * real_gram(_sensed(whitener, vectors), piloted)
    scale = 1 / np.sqrt(np.maximum(np.diag(size), 1e-300))
    scale = np.outer(scale, scale)
    inverse = np.linalg.pinv(information * scale, rcond=1e-12, hermitian=True)
    return float(np.trace(inverse @ (size * scale))) * noise_variance / whitener.noise_unit
