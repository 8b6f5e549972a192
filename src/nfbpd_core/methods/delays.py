"""Finding the dominant delay of gains across subcarriers. A tap is 1 / B seconds."""

import numpy as np
import scipy.fft

from ..config import SystemConfig
from ..kernels.matched import spectrum_peaks

_OVERSAMPLING = 2
# Taps before `min_delay_s` that still count as inside the window: a path at the very start of it
# must not jump to the far end for an error of a fraction of a tap.
_MARGIN = 1.0


def delay_window(config: SystemConfig) -> tuple[float, float]:
    """The first tap and the length of the span within which the pilots tell delays apart."""
    period = config.num_subcarriers / config.pilot_comb
    return config.min_delay_s * config.bandwidth_hz - min(_MARGIN, period / 8), period


def reported_delay_s(config: SystemConfig, taps: float) -> float:
    start, period = delay_window(config)
    return float(start + (taps - start) % period) / config.bandwidth_hz


def strongest_delays(gains: np.ndarray) -> np.ndarray:
    """(4, paths) from gains (paths, M).

    The rows are the delay in taps, |sum aligned to it|^2, sum |gain|^2, and what is left of that
    sum without the dominant delays.
    """
    peaks = np.empty((4, len(gains)))
    spectrum_peaks(scipy.fft.ifft(gains, _OVERSAMPLING * gains.shape[1], norm="forward"), peaks)
    peaks[0] /= _OVERSAMPLING
    return peaks
