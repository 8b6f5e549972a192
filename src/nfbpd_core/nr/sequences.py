"""The pseudo-random sequence (TS 38.211, 5.2.1) and the low-PAPR base sequences (5.2.2)."""

import functools
import math

import numpy as np

from .tables import SHORT_PHASES

GROUPS = 30
_DISCARDED = 1600  # bits, at the start of the Gold sequence


@functools.lru_cache(maxsize=64)
def gold_bits(seed: int, count: int) -> np.ndarray:
    first, second, bits = 1, seed, []
    for _ in range(_DISCARDED + count):
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second & 15).bit_count() & 1) << 30
    return np.array(bits[_DISCARDED:])


def base_sequence(length: int, group: int, number: int) -> np.ndarray:
    """r_uv, for the lengths that an SRS can have."""
    if length in SHORT_PHASES:
        return np.asarray(np.exp(0.25j * np.pi * SHORT_PHASES[length][group]))
    prime = next(n for n in range(length - 1, 1, -1) if _is_prime(n))
    doubled = 2 * prime * (group + 1) // 31
    root, m = (doubled + 1) // 2 + number * (-1) ** doubled, np.arange(length) % prime
    return np.asarray(np.exp(-1j * np.pi * (root * m * (m + 1) % (2 * prime)) / prime))


def _is_prime(number: int) -> bool:
    return all(number % each for each in range(2, math.isqrt(number) + 1))
