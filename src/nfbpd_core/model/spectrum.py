"""A channel's power over delay and angle, for any array, in a few milliseconds."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..config import SPEED_OF_LIGHT, SystemConfig, ascending_rows
from .array import array_of

ANGLES_DEG = np.arange(-90, 91)
_RUN_WAVELENGTHS = 16  # so short a run of antennas sees neither curvature nor beam split
_MOST_RUNS, _MOST_DELAYS = 16, 512
_FINE_DELAYS, _LONGEST_FFT = 128, 8192  # a short window is oversampled to so many
_MARGIN_TAPS, _NEARLY_ALL = 6, 0.6


class DelayAngle:
    """It forms beams on short runs of antennas along the array's first axis, and adds their powers.

    Angles are from broadside to that axis. Delays are in taps of 1 / B, modulo M.
    """

    def __init__(self, config: SystemConfig) -> None:
        array, count = array_of(config), config.num_subcarriers
        along, *across = array.coordinates / array.wavelength_m
        stretch = (along - along.min()) // _RUN_WAVELENGTHS
        cells = np.stack([array.groups, stretch, *np.rint(np.array(across) * 4)], axis=1)
        owners = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        runs = sorted((np.flatnonzero(owners == each) for each in np.unique(owners)), key=len)
        runs = [run for run in runs if 2 * len(run) >= len(runs[-1])]
        sines, self._runs = np.sin(np.radians(ANGLES_DEG)), []
        for run in runs[:: math.ceil(len(runs) / _MOST_RUNS)]:
            middle = (along[run].min() + along[run].max()) / 2
            points = along[run] - middle
            taper = np.cos(np.pi * points / (np.ptp(points) + 1)) ** 2
            beams = taper[:, None] * np.exp(-2j * np.pi * np.outer(points, sines))
            early = middle * array.wavelength_m * sines / SPEED_OF_LIGHT * config.bandwidth_hz
            self._runs.append((run, beams.astype(np.complex64), early * config.beam_split))
        self._rows, self._rate_hz = ascending_rows(config), config.bandwidth_hz
        self._hann = np.hanning(count + 2)[1:-1, None].astype(np.float32)

    def window(self, delays_s: Sequence[float], before: range | None = None) -> range:
        """Taps round these delays, or all. The window `before` stays while it suits them."""
        count = len(self._rows)
        taps = np.sort([each * self._rate_hz for each in delays_s if abs(each) < 1])
        if not len(taps):
            return range(count)
        # They lie on a circle, and the window leaves out its longest empty arc.
        wrapped = np.sort(taps % count)
        gaps = np.diff(wrapped, append=wrapped[0] + count)
        first, length = wrapped[(gaps.argmax() + 1) % len(taps)], count - gaps.max()
        first -= count * (first + length / 2 > count - count / 8)
        margin = _MARGIN_TAPS + 0.15 * length
        if before and len(before) < 2 * (length + 2 * margin):
            inside = (taps - before.start) % count
            if len(before) == count or 2 < inside.min() <= inside.max() < len(before) - 2:
                return before
        if length + 2 * margin > _NEARLY_ALL * count:
            return range(count)
        return range(math.floor(first - margin), math.ceil(first + length + margin))

    def levels_db(self, channel: np.ndarray, window: range | None = None) -> np.ndarray:
        """(delays, angles), below the peak. The rows divide the `window` evenly; None is all."""
        window = window or range(len(channel))
        fine = max(min(_FINE_DELAYS // len(window), _LONGEST_FFT // len(channel)), 1)
        fine = fine if len(window) < len(channel) else 1
        channel = np.nan_to_num(channel[self._rows], posinf=0, neginf=0)
        channel = channel * (self._hann / max(np.abs(channel).max(), 1e-30))
        taps, delays = (
            scipy.fft.ifft(channel, fine * len(channel), 0),
            np.arange(fine * len(window)),
        )
        powers = np.zeros((len(delays), len(ANGLES_DEG)), np.float32)
        for run, beams, early in self._runs:
            shifts = np.rint(fine * early).astype(int)
            needed = np.arange(-shifts.max(), len(delays) - shifts.min()) + fine * window.start
            own = np.abs(taps[np.ix_(needed % len(taps), run)] @ beams) ** 2
            powers += np.take_along_axis(own, delays[:, None] + (shifts.max() - shifts), axis=0)
        powers = np.maximum.reduceat(powers, delays[:: math.ceil(len(delays) / _MOST_DELAYS)])
        return 10 * np.log10(np.maximum(powers / (powers.max() or 1), 1e-12))
