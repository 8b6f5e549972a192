"""Digital weights at each subcarrier."""

import math

import numpy as np

from ..linalg.cholesky import invert
from ..runtime.jit import helper, kernel
from ..runtime.rows import add_mix, dot, scale
from ..runtime.tiles import floats

# Diagonal loading, relative to each user's power: users in one place must not break the solve.
LOADING = 1e-6


@helper
def _normalise(values: np.ndarray, out: np.ndarray) -> float:
    """Write a row with unit norm, or zeros; return its squared norm."""
    parts, power = floats(values), 0.0
    for i in range(2 * len(values)):
        power += float(np.float64(parts[i])) ** 2
    scale(out, 1 / math.sqrt(power) if power > 1e-74 else 0.0, values)
    return power


@kernel
def normalise(rows: np.ndarray, out: np.ndarray) -> None:
    """Write complex64 rows with unit norm. Rows of zeros stay so."""
    for row in range(len(rows)):
        _normalise(rows[row], out[row])


@kernel
def mmse(channels: np.ndarray, noise: float, directions: np.ndarray, gram: np.ndarray) -> None:
    """Overwrite channels (K, M, N) with the rows of (H H^H + noise I)^-1 H, each of unit norm.

    It overwrites `directions`, (K, N), and `gram`, (2 K, 2 K): a complex matrix in its real form.
    """
    users = len(channels)
    for m in range(channels.shape[1]):
        for k in range(users):
            power = _normalise(channels[k, m], directions[k])
            for j in range(k + 1):
                value = dot(directions[j], directions[k])
                if j == k:
                    value = complex(value.real + LOADING + min(noise / max(power, 1e-200), 1e12))
                gram[k, j] = gram[j, k] = value.real
                gram[users + k, users + j] = gram[users + j, users + k] = value.real
                gram[users + k, j] = gram[j, users + k] = value.imag
                gram[users + j, k] = gram[k, users + j] = -value.imag
        is_solved = invert(gram, 2 * users)
        for k in range(users):
            out = channels[k, m]
            scale(out, 0.0 if is_solved else 1.0, directions[k])
            for j in range(0, users if is_solved else 0, 2):
                other = min(j + 1, users - 1)
                first = complex(gram[k, j], gram[users + k, j])
                second = complex(gram[k, other], gram[users + k, other]) * (other - j)
                add_mix(out, first, directions[j], second, directions[other])
            _normalise(out, out)
