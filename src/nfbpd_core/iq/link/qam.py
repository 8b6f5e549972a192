"""Square QAM of mean power 1. A symbol's first half of bits is its real part, in Gray code."""

import math

import numpy as np


def _axis(bits: int) -> tuple[np.ndarray, float]:
    """The code of each level from the lowest, and half the step between levels."""
    levels = np.arange(2 ** (bits // 2))
    return levels ^ (levels >> 1), math.sqrt(1.5 / (2**bits - 1))


def modulate(stream: np.ndarray, bits: int) -> np.ndarray:
    codes, half = _axis(bits)
    levels = np.argsort(codes)[stream.reshape(-1, bits // 2) @ (1 << np.arange(bits // 2)[::-1])]
    return ((2 * levels - len(codes) + 1) * half).astype(np.float32).view(np.complex64)


def _levels(symbols: np.ndarray, bits: int) -> np.ndarray:
    count, parts = 2 ** (bits // 2), np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    return np.floor(parts / np.float32(2 * _axis(bits)[1]) + count // 2).clip(0, count - 1)


def nearest(symbols: np.ndarray, bits: int) -> np.ndarray:
    codes, half = _axis(bits)
    return ((2 * _levels(symbols, bits) - len(codes) + 1) * np.float32(half)).view(np.complex64)


def demodulate(symbols: np.ndarray, bits: int) -> np.ndarray:
    table = np.unpackbits(_axis(bits)[0].astype(np.uint8)[:, None], axis=1)[:, -(bits // 2) :]
    return table[_levels(symbols, bits).astype(np.intp).ravel()].ravel()
