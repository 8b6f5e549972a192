"""Error measures."""

import math

import numpy as np

from .config import SystemConfig, judged_rows


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf if ratio == 0 else math.nan


def quotient(numerator: float, denominator: float) -> float:
    """A ratio of powers: infinite over zero, and NaN for zero over zero."""
    if denominator:
        return numerator / denominator
    return math.inf if numerator else math.nan


def total_power(values: np.ndarray) -> float:
    """The sum of squared magnitudes, accumulated in double precision and without BLAS threads."""
    flat = np.ascontiguousarray(values).ravel()
    parts = flat.view(flat.real.dtype)
    return float(np.einsum("i,i->", parts, parts, dtype=np.float64))


def nmse(estimate: np.ndarray, truth: np.ndarray, common_phase: bool = False) -> float:
    """||H - estimate||^2 / ||H||^2 as a ratio; average these before taking decibels.

    With `common_phase`, the estimate is first rotated by the one phase that suits it best. Against
    a truth of zeros the result is infinite, or NaN for an estimate of zeros.
    """
    if np.shape(estimate) != np.shape(truth):
        raise ValueError(f"the estimate is {np.shape(estimate)} but the truth {np.shape(truth)}")
    if common_phase:
        estimate = estimate * np.exp(
            1j * np.angle(np.sum(np.conj(estimate, dtype=complex) * truth))
        )
    return quotient(total_power(estimate - truth), total_power(truth))


def judged_nmse(
    estimate: np.ndarray, truth: np.ndarray, config: SystemConfig, is_iq: bool = False
) -> float | None:
    """`nmse` between the guards, where the truth is not all zeros; None if that is nowhere.

    It is up to the common phase and delay that the config leaves unknown; `is_iq` leaves both.
    """
    if np.shape(estimate) != np.shape(truth):
        raise ValueError(f"the estimate is {np.shape(estimate)} but the truth {np.shape(truth)}")
    known = truth.any(axis=1) & judged_rows(config)
    if is_iq or config.correct_slot_timing or config.timing == "free":
        estimate = aligned(estimate, truth * known[:, None], config.frequencies_hz)
    if not known.all():
        estimate, truth = estimate[known], truth[known]
    return nmse(estimate, truth, config.correct_slot_phase) if known.any() else None


def aligned(estimate: np.ndarray, truth: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    """The estimate with the common phase and delay that suit the truth best. IQ tells neither."""
    order, count = np.argsort(frequencies_hz), len(truth)
    overlaps = np.nan_to_num(np.sum(np.conj(estimate, dtype=complex) * truth, axis=1))[order]
    x = np.arange(count) - count / 2
    slope = 2 * np.pi * np.abs(np.fft.fft(overlaps, 8 * count)).argmax() / (8 * count)
    for _ in range(4):  # Newton's method on the phases' slope
        rotated = overlaps * np.exp(-1j * slope * x)
        rotated *= np.exp(-1j * np.angle(rotated.sum()))
        away = x - rotated.real @ x / (rotated.real.sum() or 1)
        slope += rotated.imag @ away / (rotated.real @ away**2 or 1)
    rotations = np.exp(1j * (slope * x + np.angle(overlaps @ np.exp(-1j * slope * x))))
    return estimate * rotations[np.argsort(order), None]
