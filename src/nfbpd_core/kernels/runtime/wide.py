"""Lanes as wide as the processor's registers, for loops along a row of *whole lanes*."""

import numpy as np

from .lanes import sources
from .layout import aligned
from .processor import WIDE

splat, load, load_real, load_interleaved = sources(WIDE)


def whole_lanes(count: int) -> int:
    return -(-count // WIDE) * WIDE


def in_whole_lanes(values: np.ndarray) -> np.ndarray:
    """A copy of a vector or of rows, each with zeros after it."""
    count = values.shape[-1]
    result = aligned((*values.shape[:-1], whole_lanes(count)), values.dtype.type, zeroed=False)
    result[..., :count], result[..., count:] = values, 0
    return result


def wide_rows(rows: int, count: int) -> np.ndarray:
    """Room for rows of `count` complex values, as complex lanes."""
    return aligned((rows, whole_lanes(count) // WIDE, 2 * WIDE))
