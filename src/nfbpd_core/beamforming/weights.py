"""Weights from channel estimates, and what they achieve.

Weights w are (M, N) with unit norm at each subcarrier, and combine as w^H y. They are for the real
antennas: where the config has a calibration, y includes its gains.
"""

import dataclasses
import logging
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..config import SPEED_OF_LIGHT, SystemConfig, at_antennas
from ..estimate import Estimate, Path
from ..kernels.beams.weights import mmse
from ..model.array import Array, array_of
from ..model.combiner import unit_rows
from ..util import checks

JOINT_MODES = ("zero-forcing", "mmse")
MODES = ("maximum-ratio", *JOINT_MODES, "phase-only", "delay-phase")
DELAY_LINES = 32


def beamforming_weights(
    mode: str, config: SystemConfig, estimates: Sequence[Estimate], delay_lines: int = DELAY_LINES
) -> np.ndarray:
    """Weights (K, M, N) complex64 for the K users of one frame.

    Args:
        mode: "maximum-ratio", "zero-forcing" or "mmse" per subcarrier; "phase-only", one phase
            shifter per antenna; or "delay-phase", which adds true time delays. The last two focus
            on the strongest path.
        config: the system.
        estimates: one per user. "mmse" takes the noise from them.
        delay_lines: for "delay-phase"; each serves a tile of neighbouring antennas.
    """
    checks.choice("mode", mode, MODES)
    lines = min(checks.whole("delay_lines", delay_lines, 1), config.num_antennas)
    estimates = checked_estimates(config, estimates)
    if mode in ("phase-only", "delay-phase"):
        return np.stack(
            [_focus(config, e, lines if mode == "delay-phase" else 0) for e in estimates]
        )
    channels = np.array([each.channel for each in estimates], np.complex64)
    channels = at_antennas(config, channels)
    if mode == "maximum-ratio" or len(estimates) == 1:
        return unit_rows(channels)
    noise, users = mean_noise(estimates) if mode == "mmse" else 0.0, len(estimates)
    mmse(channels, noise, np.empty_like(channels[:, 0]), np.empty((2 * users, 2 * users)))
    return channels


def warm_weights() -> None:
    """Compile or load the kernels now, and not when estimates are waiting."""
    one = unit_rows(np.ones((1, 1, 1)))
    mmse(one, 0.0, np.empty_like(one[0]), np.empty((2, 2)))


def checked_estimates(config: SystemConfig, estimates: Sequence[Estimate]) -> list[Estimate]:
    if not estimates or any(np.shape(each.channel) != config.channel_shape for each in estimates):
        shape = checks.dimensions(config.channel_shape)
        raise ValueError(f"give one or more estimates, each with a channel of {shape}")
    return [_usable(each) for each in estimates]


def mean_noise(estimates: Sequence[Estimate]) -> float:
    """Users share a receiver, so those whose noise is known speak for the others."""
    known = [each.noise_variance for each in estimates if math.isfinite(each.noise_variance)]
    if not known:
        _warn_once("no estimate has a noise level, so mmse is zero forcing; give noise_variance")
    return float(np.clip(known or 0, 0, None).mean())


_warn_once = lru_cache(logging.getLogger("nfbpd").warning)


def _usable(estimate: Estimate) -> Estimate:
    """Another sender's estimate may have gaps. They must not spread to every weight and user."""
    if np.isfinite(estimate.channel.sum()):
        return estimate
    return dataclasses.replace(
        estimate, channel=np.nan_to_num(estimate.channel, posinf=0, neginf=0)
    )


def _has_place(array: Array, path: Path) -> bool:
    angles = path.angle_rad + (path.elevation_rad if array.rank > 1 else 0)
    return math.isfinite(angles) and path.distance_m > 0


_tiles = lru_cache(maxsize=8)(Array.tiles)


def _focus(config: SystemConfig, estimate: Estimate, lines: int) -> np.ndarray:
    """Phase shifters set at the carrier, behind `lines` time delays (0 for none)."""
    count, array = config.num_antennas, array_of(config)
    offsets = config.frequencies_hz - SPEED_OF_LIGHT / config.wavelength_m
    if not (estimate.paths and _has_place(array, estimate.paths[0])):
        # Nothing to focus on: follow the phase of the channel nearest the carrier.
        nearest = np.lexsort((np.abs(offsets), ~estimate.channel.any(axis=1)))[0]
        phases = np.exp(1j * np.angle(at_antennas(config, estimate.channel)[nearest]))
        return np.tile(phases / math.sqrt(count), (len(offsets), 1)).astype(np.complex64)
    path = estimate.paths[0]
    position = array.position(path.angle_rad, path.elevation_rad, path.distance_m)
    seconds = array.lengths(position) / SPEED_OF_LIGHT
    line_of = _tiles(array, max(lines, 1))
    delays = np.bincount(line_of, seconds) / np.bincount(line_of) * (lines > 0) * config.beam_split
    delayed = np.exp(-2j * np.pi * np.outer(offsets, delays)).astype(np.complex64)[:, line_of]
    shifters = np.exp(-2j * np.pi * SPEED_OF_LIGHT / config.wavelength_m * seconds) / math.sqrt(
        count
    )
    if array.num_groups > 1:  # only the channel says how the groups' phases differ
        along = estimate.channel * (delayed * shifters).conj()
        by_group = along @ array.members.T
        principal = np.linalg.svd(by_group, full_matrices=False)[2][0]
        shifters *= np.exp(1j * np.angle(principal))[array.groups]
    shifters *= np.exp(1j * np.angle(config.calibration or 1.0))
    return np.multiply(delayed, shifters.astype(np.complex64), order="C")


def combine(weights: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """w^H y at each subcarrier, for (..., M, N) arrays."""
    # Not matmul: OpenBLAS 0.3.21 reads past the end of a strided complex vector, and can crash.
    return np.einsum("...n,...n->...", weights.conj(), samples)


def relative_gain(weights: np.ndarray, channel: np.ndarray) -> np.ndarray:
    """(M,): the received power, over what perfect knowledge and maximum ratio give."""
    return np.abs(combine(weights, unit_rows(channel))) ** 2


def spectral_efficiency(
    weights: np.ndarray, channels: np.ndarray, user: int, noise_variance: float
) -> float:
    """One user's mean log2(1 + SINR) in bit/s/Hz, with all of `channels` (K, M, N) sending."""
    powers = np.abs(combine(weights, channels)).astype(float) ** 2
    unwanted = np.delete(powers, user, axis=0).sum(axis=0) + noise_variance
    return float(
        np.log2(1 + powers[user] / np.maximum(unwanted, 1e-12 * powers[user] + 1e-300)).mean()
    )
