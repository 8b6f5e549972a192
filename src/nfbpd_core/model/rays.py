"""A channel as its paths alone: small enough to send, and rebuilt at the other end."""

import math
from collections.abc import Sequence

import numpy as np

from ..config import SystemConfig, ascending_rows
from ..estimate import Path
from ..kernels.frames.amplitudes import AmplitudeFit, fit_amplitudes
from ..kernels.runtime.layout import aligned
from ..kernels.runtime.wide import in_whole_lanes, whole_lanes
from ..util import limits
from .array import Array, array_of
from .geometry import band_fractions, channel_from_paths, cycles_per_metre, response, taps_per_metre

_SAMPLED = 32  # subcarriers; an estimate has no noise, so these tell as much as all
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps that never repeat, so no two delays look alike


def _places(config: SystemConfig, array: Array, paths: Sequence[Path]) -> np.ndarray:
    """(L, 5): each one's position, and its delay in taps."""
    places = np.empty((len(paths), 5))
    for place, path in zip(places, paths, strict=True):
        place[:4] = array.position(path.angle_rad, path.elevation_rad, max(path.distance_m, 1e-9))
        place[4] = 0.0 if math.isnan(path.delay_s) else path.delay_s * config.bandwidth_hz
    return places


class Amplitudes:
    """Fits the paths' amplitudes to a channel. One thread may use it at a time."""

    def __init__(self, config: SystemConfig) -> None:
        self._config, self._array = config, array_of(config)
        self._fit = self._new_fit(limits.LISTED_PATHS)

    def fit(self, paths: Sequence[Path], channel: np.ndarray) -> tuple[np.ndarray, float]:
        """Each path's amplitude in each group, and the share of the channel that is lost."""
        if len(paths) > len(self._fit.phases):
            self._fit = self._new_fit(len(paths))
        amplitudes = np.zeros((len(self._fit.members), len(paths)), np.complex64)
        places = _places(self._config, self._array, paths)
        channel = np.require(channel, np.complex64, ["C", "A", "W"])
        return amplitudes.T, fit_amplitudes(self._fit, places, channel, amplitudes)

    def _new_fit(self, paths: int) -> AmplitudeFit:
        config, array, width = self._config, self._array, whole_lanes(self._config.num_antennas)
        steps = np.arange(_SAMPLED) * _GOLDEN % 1 * config.num_subcarriers
        picked = list(dict.fromkeys(steps.astype(int).tolist()))
        return AmplitudeFit(
            coordinates=np.ascontiguousarray(array.coordinates),
            rank=array.rank,
            per_metre=float(cycles_per_metre(config, np.zeros(1))[0]),
            taps_per_metre=float(taps_per_metre(config)),
            max_inverse_range=float(array.max_inverse_range),
            members=in_whole_lanes(array.members.astype(np.float32)),
            rows=ascending_rows(config)[picked],
            fractions=band_fractions(config)[picked],
            lengths=np.zeros(config.num_antennas),
            phases=aligned((paths, 2, width)),
            waves=aligned((paths + 1, width), np.complex64),
            gram=np.zeros((paths + 1, paths + 1), complex),
            normal=np.zeros((2 * paths + 1, 2 * paths)),
            firsts=np.zeros(2 * paths, np.int64),
        )


def channel_from_amplitudes(
    config: SystemConfig, paths: Sequence[Path], amplitudes: np.ndarray
) -> np.ndarray:
    """(M, N), from the result of `Amplitudes.fit`."""
    if not paths:
        return np.zeros(config.channel_shape, np.complex64)
    array = array_of(config)
    places = _places(config, array, paths)
    lengths, delays = array.lengths(array.confined(places[:, :4])), places[:, 4]
    weights = response(config, lengths, np.zeros(1))[0] * amplitudes[:, array.groups]
    gains = np.exp(-2j * np.pi * np.outer(delays, band_fractions(config)))
    return channel_from_paths(config, weights, lengths * taps_per_metre(config), gains)
