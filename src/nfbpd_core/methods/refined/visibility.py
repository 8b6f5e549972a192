"""Paths whose strength changes along the array, as when something shadows a part of it."""

import math

import numpy as np
import scipy.fft

from ...config import SPEED_OF_LIGHT
from ...geometry import channel_from_paths
from ...kernels.lanes import LANES
from ...kernels.layout import complex_lanes, rows_to_lanes
from ...kernels.linear import multiply
from ...kernels.matched import match_antennas, spectrum_peaks
from ...kernels.state import Fit
from ...whitening import Whitened, Whitener
from .pathset import PathSet

_FALSE_ALARM = 0.002  # per path


class Visibility:
    def __init__(self, whitener: Whitener, frequencies: np.ndarray) -> None:
        config = self._config = whitener.config
        self._whitener, self._frequencies = whitener, frequencies
        self._stride = LANES * config.bandwidth_hz / config.num_subcarriers / SPEED_OF_LIGHT
        self._scratch = complex_lanes(2, config.num_antennas)
        self._threshold = math.log(config.num_antennas / _FALSE_ALARM)

    def correction(
        self, frame: Whitened, backprojection: np.ndarray, paths: PathSet, fit: Fit
    ) -> np.ndarray | None:
        """What to add to the channel, if any path's residual shows a pattern over the antennas.

        Of each pattern, the spatial harmonics that stand above the noise are kept.
        """
        config = self._config
        left = np.empty(fit.lengths.shape, np.complex64)
        array = self._frequencies, self._stride
        gains = paths.gains, paths.records
        match_antennas(backprojection, *array, fit.lengths, *gains, self._scratch, left)
        harmonics = scipy.fft.fft(left)
        peaks = np.empty((4, len(left)))
        spectrum_peaks(harmonics, peaks)
        energies = np.maximum(paths.records["energy"], 1e-30)
        needed = self._threshold * np.maximum(energies * paths.noise, peaks[2])
        if not (peaks[1] > needed).any():
            return None
        clear = np.abs(harmonics) ** 2 > needed[:, None]

        channel = np.zeros(config.channel_shape, np.complex64)
        for path in np.flatnonzero(clear.any(axis=1)):
            profile = scipy.fft.ifft(harmonics[path] * clear[path], norm="forward")
            whole = channel_from_paths(config, fit.lengths[[path]], fit.gains[[path]])
            channel += whole * (profile / np.float32(energies[path]))
        return channel * np.float32(self._best_share(frame, channel / np.float32(frame.scale)))

    def _best_share(self, frame: Whitened, channel: np.ndarray) -> float:
        """The harmonics' size assumes a random combiner; least squares corrects it for any."""
        whitener = self._whitener
        lanes = complex_lanes(len(frame.values), frame.sensing.forward.shape[2])
        rows_to_lanes(channel[whitener.rows] * whitener.has_pilot[:, None], lanes)
        sensed = whitener.new_buffer()
        multiply(frame.sensing.forward, lanes, sensed)
        return max(float((sensed * frame.values).sum()) / max(float((sensed**2).sum()), 1e-30), 0)
