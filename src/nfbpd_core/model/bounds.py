"""Yardsticks that are told the true paths. Both are in double precision."""

from collections.abc import Sequence

import numpy as np

from ..config import judged_rows
from ..estimate import Path
from .array import array_of
from .geometry import band_fractions, response, taps_per_metre
from .whitening import Whitener

_CHUNK = 8  # subcarriers at a time, to stay in the cache


def _positions(whitener: Whitener, paths: Sequence[Path]) -> np.ndarray:
    array = array_of(whitener.config)
    return np.array([array.position(p.angle_rad, p.elevation_rad, p.distance_m) for p in paths])


def _responses(whitener: Whitener, paths: Sequence[Path]) -> np.ndarray:
    """(M, paths x groups, N), subcarriers ascending: each path as one group alone sees it."""
    config, array = whitener.config, array_of(whitener.config)
    lengths, count = array.lengths(_positions(whitener, paths)), config.num_subcarriers
    members = array.members
    responses = np.empty((count, len(paths), *members.shape), complex)
    responses[0] = response(config, lengths, band_fractions(config)[:1])[0, :, None] * members
    responses[1:] = np.exp(-2j * np.pi * taps_per_metre(config) / count * lengths)[:, None]
    return np.cumprod(responses, axis=0, out=responses).reshape(count, -1, config.num_antennas)


def _sensed(whitener: Whitener, vectors: np.ndarray) -> np.ndarray:
    rows = vectors.reshape(-1, vectors.shape[-1]) @ whitener.matrix.T
    return rows.reshape(*vectors.shape[:-1], -1)


def oracle_least_squares(
    whitener: Whitener, observations: np.ndarray, paths: Sequence[Path]
) -> np.ndarray:
    """The channel (M, N) by least squares at each subcarrier, on the true steering vectors.

    Where there is no pilot, each path's gain is interpolated round its true delay.
    """
    frame = whitener.apply(observations, None, whitener.new_buffer())
    responses = _responses(whitener, paths)
    values = frame.values[:, None] * frame.scale
    channel = np.empty(whitener.config.channel_shape, np.complex64)
    sensed = _sensed(whitener, responses)
    adjoint = sensed.conj().transpose(0, 2, 1)
    gains = values @ adjoint @ np.linalg.pinv(sensed @ adjoint, rcond=1e-13, hermitian=True)
    if not (has_pilot := whitener.has_pilot).all():
        config, fractions = whitener.config, band_fractions(whitener.config)
        taps = np.repeat(
            [path.delay_s * config.bandwidth_hz for path in paths], array_of(config).num_groups
        )
        for own, tap in zip(gains[:, 0].T, taps, strict=True):
            phasors = np.exp(-2j * np.pi * fractions * tap)
            filled = (
                np.interp(fractions, fractions[has_pilot], (own * phasors.conj())[has_pilot])
                * phasors
            )
            own[~has_pilot] = np.nan_to_num(filled[~has_pilot])
    channel[whitener.rows] = (gains @ responses)[:, 0]
    return channel


def cramer_rao_error(
    whitener: Whitener, channel: np.ndarray, paths: Sequence[Path], noise_variance: float
) -> float:
    """The least ||H - estimate||^2 that an unbiased estimator can expect between the guards.

    A path's real unknowns are one complex gain in each group, its delay, its direction and its
    inverse range. With J the channel's Jacobian and F the Fisher information, the bound is
    trace(F^-1 Re J^H J).
    """
    config, array = whitener.config, array_of(whitener.config)
    fractions, count, groups = band_fractions(config), len(paths), array.num_groups
    taps = np.repeat([path.delay_s * config.bandwidth_hz for path in paths], groups)
    rays = _responses(whitener, paths) * np.exp(-2j * np.pi * np.outer(fractions, taps))[..., None]
    flat = rays.transpose(1, 0, 2).reshape(len(taps), -1)
    gains = np.linalg.lstsq(
        flat.conj() @ flat.T, flat.conj() @ channel[whitener.rows].ravel(), None
    )[0].reshape(count, groups, 1)
    # Scaling an unknown leaves the bound as it is, so each derivative is given up to a real factor.
    derivatives = np.array(
        [array.tangents(p) @ array.derivatives(p) for p in _positions(whitener, paths)]
    )
    derivatives = np.concatenate([np.ones_like(derivatives[:, :1]), derivatives], axis=1)

    # A column of J is one of a path's vectors times a factor that depends only on frequency.
    scaled = 1 + fractions * taps_per_metre(config) * config.wavelength_m
    level = np.ones(len(fractions))
    factors = [level] * groups + [1j * level] * groups + [1j * fractions]
    by_frequency = np.tile(
        np.stack(factors + [1j * scaled] * (derivatives.shape[1] - 1), axis=1), count
    )
    each = groups + derivatives.shape[1]
    which = np.add.outer(each * np.arange(count), [*range(groups), *range(each)]).ravel()

    def real_gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        grams = (columns.conj() @ columns.transpose(0, 2, 1))[:, which[:, None], which]
        return np.einsum("mi,mij,mj->ij", weights.conj(), grams, weights).real

    is_judged = judged_rows(config)[whitener.rows]
    size, information = np.zeros((2, len(which), len(which)))
    for first in range(0, len(fractions), _CHUNK):
        part = slice(first, first + _CHUNK)
        by_group = rays[part].reshape(-1, count, groups, config.num_antennas)
        sloped = (by_group * gains).sum(axis=2, keepdims=True) * derivatives
        vectors = np.concatenate([by_group, sloped], axis=2).reshape(
            -1, count * each, config.num_antennas
        )
        size += real_gram(vectors, by_frequency[part] * is_judged[part, None])
        piloted = by_frequency[part] * whitener.has_pilot[part, None]
        information += 2 * real_gram(_sensed(whitener, vectors), piloted)
    scale = 1 / np.sqrt(np.maximum(np.diag(size), 1e-300))
    scale = np.outer(scale, scale)
    inverse = np.linalg.pinv(information * scale, rcond=1e-12, hermitian=True)
    return float(np.trace(inverse @ (size * scale))) * noise_variance / whitener.noise_unit
