"""Paths whose strength changes along the array, as when something shadows a part of it."""

import math

import numpy as np
import scipy.fft

from ...config import SPEED_OF_LIGHT
from ...geometry import channel_from_paths
from ...kernels.lanes import LANES
from ...kernels.layout import complex_lanes, from_lanes, rows_to_lanes
from ...kernels.linear import multiply
from ...kernels.matched import match_antennas
from ...whitening import Whitened, Whitener
from .pathset import Fit

_FALSE_ALARM = 0.002  # per path


class Visibility:
    def __init__(self, whitener: Whitener, frequencies: np.ndarray) -> None:
        config = self._config = whitener.config
        self._whitener, self._frequencies = whitener, frequencies
        self._stride = LANES * config.bandwidth_hz / config.num_subcarriers / SPEED_OF_LIGHT
        self._scratch = complex_lanes(3, config.num_antennas)
        self._threshold = math.log(config.num_antennas / _FALSE_ALARM)

    def correction(
        self, frame: Whitened, backprojection: np.ndarray, fit: Fit, noise: float
    ) -> np.ndarray | None:
        """What to add to the channel, if any path's residual shows a pattern over the antennas.

        Of each pattern, the spatial harmonics that stand above the noise are kept.
        """
        config = self._config
        left = np.empty(fit.lengths.shape, np.complex64)
        array = self._frequencies, self._stride
        match_antennas(backprojection, *array, fit.lengths, fit.gains, self._scratch, left)
        harmonics = scipy.fft.fft(left)
        powers = harmonics.real**2 + harmonics.imag**2
        levels = np.maximum(fit.energies * noise, powers.mean(axis=1))[:, None]
        clear = powers > self._threshold * levels
        if not clear.any():
            return None

        gains = from_lanes(fit.gains, config.num_subcarriers)
        channel = np.zeros(config.channel_shape, np.complex64)
        for path in np.flatnonzero(clear.any(axis=1)):
            profile = scipy.fft.ifft(harmonics[path] * clear[path], norm="forward")
            whole = channel_from_paths(config, fit.lengths[[path]], gains[[path]])
            channel += whole * (profile / np.float32(fit.energies[path]))
        return channel * np.float32(self._best_share(frame, channel) * frame.scale)

    def _best_share(self, frame: Whitened, channel: np.ndarray) -> float:
        """The harmonics' size assumes a random combiner; least squares corrects it for any."""
        whitener = self._whitener
        lanes = complex_lanes(len(frame.values), frame.sensing.forward.shape[2])
        rows_to_lanes(channel[whitener.rows] * whitener.has_pilot[:, None], lanes)
        sensed = whitener.new_buffer()
        multiply(frame.sensing.forward, lanes, sensed)
        return max(float((sensed * frame.values).sum()) / max(float((sensed**2).sum()), 1e-30), 0)
