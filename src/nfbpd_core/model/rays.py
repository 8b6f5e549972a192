"""A channel as its paths alone: small enough to send, and rebuilt at the other end."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..config import SystemConfig, ascending_rows
from ..estimate import Estimate, Path
from ..kernels.frames.amplitudes import normal_equations
from ..kernels.runtime.wide import in_whole_lanes
from ..metrics import quotient
from .array import array_of
from .geometry import band_fractions, channel_from_paths, cycles_per_metre, response, taps_per_metre

_SAMPLED = 32  # subcarriers; an estimate has no noise, so these tell as much as all
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps that never repeat, so no two delays look alike


def _lengths(config: SystemConfig, paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """(L, N) extra lengths over the array, and (L,) delays in taps."""
    array = array_of(config)
    positions = [
        array.position(p.angle_rad, p.elevation_rad, max(p.distance_m, 1e-9)) for p in paths
    ]
    taps = [0.0 if math.isnan(p.delay_s) else p.delay_s * config.bandwidth_hz for p in paths]
    return array.lengths(array.confined(np.array(positions))), np.array(taps)


@lru_cache(maxsize=8)
def _sampling(config: SystemConfig) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], float]:
    """The rows that are fitted, their band fractions, each group's antennas, and cycles a metre."""
    picked = np.unique((np.arange(_SAMPLED) * _GOLDEN % 1 * config.num_subcarriers).astype(int))
    members = [in_whole_lanes(each.astype(np.float32)) for each in array_of(config).members]
    per_metre = float(cycles_per_metre(config, np.zeros(1))[0])
    return ascending_rows(config)[picked], band_fractions(config)[picked], members, per_metre


def fit_amplitudes(config: SystemConfig, estimate: Estimate) -> tuple[np.ndarray, float]:
    """Each path's amplitude in each group, and the share of the channel that is lost."""
    (rows, fractions, groups, per_metre), count = _sampling(config), len(estimate.paths)
    amplitudes, width = np.zeros((count, len(groups)), np.complex64), len(groups[0])
    channel, antennas = np.zeros((len(rows), width), np.complex64), config.num_antennas
    channel[:, :antennas] = estimate.channel[rows]
    peak = max(float(channel.view(np.float32).max()), -float(channel.view(np.float32).min()))
    if not (count and 1e-37 < peak < math.inf):
        return amplitudes, 1.0
    channel.view(np.float32)[:] *= np.float32(1 / peak)
    (lengths, delays), phases = _lengths(config, estimate.paths), np.zeros((2, count, width), "f4")
    cycles = lengths * per_metre
    phases[:, :, :antennas] = cycles - np.rint(cycles), lengths * taps_per_metre(config)
    waves, whole, left = np.empty((count + 1, width), np.complex64), 0.0, 0.0
    for group, own in enumerate(groups):
        gram = np.zeros((count + 1, count + 1), complex)
        normal_equations(phases[0], phases[1], delays, fractions, own, channel, waves, gram)
        gram += gram.conj().T
        gram.flat[:: count + 2] /= 2
        normal, matches = gram[:-1, :-1], gram[:-1, -1]
        fitted = np.linalg.solve(normal + np.diag(1e-6 * normal.diagonal()), matches)
        whole += gram[-1, -1].real
        left += (gram[-1, -1] - np.vdot(fitted, 2 * matches - normal @ fitted)).real
        amplitudes[:, group] = fitted * peak
    return amplitudes, min(max(quotient(left, whole), 0.0), 1.0)


def channel_from_amplitudes(
    config: SystemConfig, paths: Sequence[Path], amplitudes: np.ndarray
) -> np.ndarray:
    """(M, N), from the result of `fit_amplitudes`."""
    if not paths:
        return np.zeros(config.channel_shape, np.complex64)
    lengths, delays = _lengths(config, paths)
    weights = response(config, lengths, np.zeros(1))[0] * amplitudes[:, array_of(config).groups]
    gains = np.exp(-2j * np.pi * np.outer(delays, band_fractions(config)))
    return channel_from_paths(config, weights, lengths * taps_per_metre(config), gains)
