"""How one parameter of a path changes: an interacting multiple model (IMM) bank of Kalman filters.

Each filter follows a value and its speed, under another process noise. The filters are weighted by
how well they have predicted, so nobody need say how fast things change.

A *bank* is an array (`FIELDS`, `MODELS`). Its `unit` is the square of the change in the parameter
that moves the path's phase by one radian rms.
"""

import math

import numpy as np

from ..runtime.jit import helper

VALUE, SPEED, _VALUE_VARIANCE, _COVARIANCE, _SPEED_VARIANCE, WEIGHT, FIELDS = range(7)

# In radians rms a frame: half the models take random steps, and half random accelerations.
_STEPS, _ACCELERATIONS = 1e-4 * 4.0 ** np.arange(8), 1e-5 * 4.0 ** np.arange(8)
_VALUE_NOISE = np.append(_STEPS**2, 0 * _ACCELERATIONS)
_SPEED_NOISE = np.append(0 * _STEPS, _ACCELERATIONS**2)
_FIRST_SPEEDS = np.minimum(100 * np.append(_STEPS / 100, _ACCELERATIONS), 1.5) ** 2
MODELS = len(_VALUE_NOISE)
_SWITCH = 0.005  # the chance in a frame that the model is drawn anew
_LOST = 50.0  # squared standard deviations, by which every model may miss


@helper
def start(bank: np.ndarray, value: float, variance: float, unit: float) -> None:
    """From a first measurement."""
    for k in range(MODELS):
        bank[VALUE, k], bank[SPEED, k], bank[WEIGHT, k] = value, 0.0, 1 / MODELS
        bank[_VALUE_VARIANCE, k], bank[_COVARIANCE, k] = variance, 0.0
        bank[_SPEED_VARIANCE, k] = _FIRST_SPEEDS[k] * unit


@helper
def take_speed(bank: np.ndarray, other: np.ndarray) -> None:
    """After `start`: expect the speed that another bank has learnt."""
    speed = 0.0
    for k in range(MODELS):
        speed += other[WEIGHT, k] * other[SPEED, k]
    for k in range(MODELS):
        bank[SPEED, k] = speed


@helper
def _variance_after(bank: np.ndarray, k: int, frames: int, unit: float) -> float:
    known = bank[_VALUE_VARIANCE, k] + frames * (
        2 * bank[_COVARIANCE, k] + frames * bank[_SPEED_VARIANCE, k]
    )
    return known + unit * frames * (_VALUE_NOISE[k] + frames**2 * _SPEED_NOISE[k] / 3)


@helper
def forecast(bank: np.ndarray, frames: int, unit: float) -> tuple[float, float]:
    """The mean and the variance of the value, so many frames later."""
    mean = variance = 0.0
    for k in range(MODELS):
        mean += bank[WEIGHT, k] * (bank[VALUE, k] + frames * bank[SPEED, k])
    for k in range(MODELS):
        apart = bank[VALUE, k] + frames * bank[SPEED, k] - mean
        variance += bank[WEIGHT, k] * (apart**2 + _variance_after(bank, k, frames, unit))
    return mean, variance


@helper
def _mix(bank: np.ndarray) -> None:
    """Give each model the share that may have switched to it, with the moments of the whole."""
    value = speed = by_value = both = by_speed = 0.0
    for k in range(MODELS):
        value += bank[WEIGHT, k] * bank[VALUE, k]
        speed += bank[WEIGHT, k] * bank[SPEED, k]
    for k in range(MODELS):
        weight, off, fast = bank[WEIGHT, k], bank[VALUE, k] - value, bank[SPEED, k] - speed
        by_value += weight * (bank[_VALUE_VARIANCE, k] + off * off)
        both += weight * (bank[_COVARIANCE, k] + off * fast)
        by_speed += weight * (bank[_SPEED_VARIANCE, k] + fast * fast)
    for k in range(MODELS):
        bank[WEIGHT, k] += _SWITCH * (1 / MODELS - bank[WEIGHT, k])
        new = _SWITCH / MODELS / bank[WEIGHT, k]
        off, fast, old = value - bank[VALUE, k], speed - bank[SPEED, k], 1 - new
        bank[VALUE, k] += new * off
        bank[SPEED, k] += new * fast
        bank[_VALUE_VARIANCE, k] += new * (by_value - bank[_VALUE_VARIANCE, k] + old * off * off)
        bank[_COVARIANCE, k] += new * (both - bank[_COVARIANCE, k] + old * off * fast)
        bank[_SPEED_VARIANCE, k] += new * (by_speed - bank[_SPEED_VARIANCE, k] + old * fast * fast)


@helper
def observe(
    bank: np.ndarray, value: float, variance: float, frames: int, unit: float
) -> tuple[float, float]:
    """Take a measurement, so many frames after the last.

    It returns the posterior mean less the measurement, and the prediction's share in that mean.
    """
    _mix(bank)
    whole = correction = share = 0.0
    closest = math.inf
    for k in range(MODELS):
        by_value, noise = _variance_after(bank, k, frames, unit), unit * frames * _SPEED_NOISE[k]
        both = bank[_COVARIANCE, k] + frames * (bank[_SPEED_VARIANCE, k] + noise / 2)
        innovation = value - bank[VALUE, k] - frames * bank[SPEED, k]
        precision = 1 / (by_value + variance)
        kept, distance = variance * precision, innovation**2 * precision
        bank[VALUE, k] = value - kept * innovation
        bank[SPEED, k] += both * precision * innovation
        bank[_VALUE_VARIANCE, k], bank[_COVARIANCE, k] = kept * by_value, kept * both
        bank[_SPEED_VARIANCE, k] += noise - both**2 * precision
        bank[WEIGHT, k] *= math.sqrt(kept) * math.exp(-0.5 * min(distance, 8 * _LOST))
        whole += bank[WEIGHT, k]
        correction -= bank[WEIGHT, k] * kept * innovation
        share += bank[WEIGHT, k] * kept
        closest = min(closest, distance)
    if not (closest < _LOST and whole > 0):
        start(bank, value, variance, unit)
        return 0.0, 0.0
    for k in range(MODELS):
        bank[WEIGHT, k] /= whole
    return correction / whole, share / whole
