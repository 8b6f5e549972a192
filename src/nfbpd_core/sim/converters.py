"""What IQ mixers and coarse converters do to a frame (P, M, N_RF)."""

import functools

import numpy as np
import scipy.fft

from ..config import SystemConfig, ascending_rows


def carrier_row(config: SystemConfig) -> int:
    return int(np.abs(config.frequencies_hz - config.carrier_hz).argmin())


def with_image(config: SystemConfig, frame: np.ndarray, level_db: float) -> np.ndarray:
    """Each subcarrier gains the conjugate of its mirror image about the carrier."""
    rows = ascending_rows(config)
    mirrors, centre = np.empty_like(rows), np.argsort(rows)[carrier_row(config)]
    mirrors[rows] = rows[(2 * centre - np.arange(len(rows))) % len(rows)]
    return frame + np.float32(10 ** (level_db / 20)) * frame[:, mirrors].conj()


def quantised(config: SystemConfig, frame: np.ndarray, bits: int) -> np.ndarray:
    """Each slot is one OFDM symbol. Each chain's gain is set for the frame, and then undone."""
    rows = np.roll(ascending_rows(config), -np.argsort(ascending_rows(config))[carrier_row(config)])
    result = np.empty_like(frame)
    result[:, rows] = scipy.fft.fft(converted(scipy.fft.ifft(frame[:, rows], axis=1), bits), axis=1)
    return result


def converted(samples: np.ndarray, bits: int) -> np.ndarray:
    """The same for samples, (any, any, N_RF)."""
    step, gain = _best_step(bits)
    steps = step * np.sqrt(np.mean(np.abs(samples) ** 2, axis=(0, 1), dtype=float) / 2).clip(1e-300)
    real, imag = (_rounded(part / steps, bits) for part in (samples.real, samples.imag))
    return (real + 1j * imag) * (steps / gain)


def _rounded(values: np.ndarray, bits: int) -> np.ndarray:
    return np.clip(np.floor(values), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1) + 0.5


@functools.cache
def _best_step(bits: int) -> tuple[float, float]:
    """For a Gaussian of variance 1: the step with the least error, and the gain that it has."""
    values = np.linspace(-7, 7, 4001) + 1e-4
    density = np.exp(-(values**2) / 2) / np.exp(-(values**2) / 2).sum()
    steps = np.linspace(1.4, 6.5, 52)[:, None] / 2 ** (bits - 1)
    outputs = steps * _rounded(values / steps, bits)
    best = ((outputs - values) ** 2 @ density).argmin()
    return float(steps[best, 0]), float(outputs[best] * values @ density)
