"""Noticing that a trace is transposed, conjugated or in FFT order."""

import itertools
from typing import NamedTuple

import numpy as np

from ..config import SystemConfig, ascending_rows
from ..estimate import Estimate
from ..files.traces import Trace
from ..methods import make_estimator
from ..metrics import decibels, nmse
from .emulator import Emulator

_RAYS = 16
_SNR_DB = 30.0
_FAR_BETTER_DB = 6.0
_GOOD_DB = -8.0


class Reading(NamedTuple):
    nmse_db: float
    estimate: Estimate
    hint: str | None


def check_orientation(trace: Trace, config: SystemConfig) -> Reading:
    """Fit a few paths to the first channel, as read and in each other reading."""
    plain = SystemConfig(
        config.num_antennas,
        4,
        config.num_subcarriers,
        min(max(config.num_antennas // 8, 2), 32),
        config.carrier_hz,
        config.bandwidth_hz,
        antenna_spacing_m=config.antenna_spacing_m,
    )
    estimator = make_estimator("bpd-refined", plain, max_paths=_RAYS)
    as_read = trace.channel()[ascending_rows(config)]
    as_stored = np.fft.ifftshift(as_read, axes=0) if trace.fft_order else as_read
    square = config.num_antennas == config.num_subcarriers
    fits = {}
    for changes in itertools.product((False, True)[: 1 + square], (False, True), (False, True)):
        transpose, conjugate, reorder = changes
        channel = as_stored.T if transpose else as_stored
        channel = channel.conj() if conjugate else channel
        channel = np.fft.fftshift(channel, axes=0) if reorder != trace.fft_order else channel
        frame = next(Emulator(plain, trace=channel, snr_db=_SNR_DB))
        estimate = estimator.estimate(frame.observations)
        fits[changes] = decibels(nmse(estimate.channel, channel)), estimate

    own_db, estimate = next(iter(fits.values()))
    best_db = min(level for level, _ in fits.values())
    if not (best_db < _GOOD_DB and best_db < own_db - _FAR_BETTER_DB):
        return Reading(own_db, estimate, None)
    # Of the readings that fit about as well as the best, the one with the fewest changes.
    changes = min((key for key in fits if fits[key][0] < best_db + 1), key=sum)
    words, options = zip(*itertools.compress(_remedies(trace), changes), strict=True)
    hint = (
        f"the trace fits far better {' and '.join(words)} ({fits[changes][0]:.1f} dB against "
        f"{own_db:.1f} dB): {' and '.join(options)}"
    )
    return Reading(own_db, estimate, hint)


def _remedies(trace: Trace) -> list[tuple[str, str]]:
    swap = {"antenna": "subcarrier", "subcarrier": "antenna"}
    axes = ",".join(swap.get(axis, axis) for axis in trace.axes)
    return [
        ("transposed", f"pass --axes {axes}"),
        ("conjugated", f"{'drop' if trace.conjugate else 'pass'} --conjugate"),
        ("in ascending order", "drop --trace-fft-order")
        if trace.fft_order
        else ("in FFT order", "pass --trace-fft-order"),
    ]
