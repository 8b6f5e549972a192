"""Arrays in the kernels' layout: subcarriers in blocks of eight, one per lane.

A complex (rows, M) matrix is held as float32 (blocks, rows, 16). Rows are padded with zeros to
a multiple of the products' register tile, and subcarriers to a whole block.
"""

import math

import numpy as np

from .jit import kernel
from .lanes import LANES

TILE = 4


def num_blocks(count: int) -> int:
    return -(-count // LANES)


def padded(rows: int) -> int:
    return -(-rows // TILE) * TILE


def aligned(shape: tuple[int, ...], dtype: type = np.float32, zeroed: bool = True) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeroed else np.empty)(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def real_lanes(*shape: int, width: int = LANES) -> np.ndarray:
    return aligned((*shape, width))


def complex_lanes(*shape: int) -> np.ndarray:
    return real_lanes(*shape, width=2 * LANES)


def in_blocks(values: np.ndarray, width: int = LANES) -> np.ndarray:
    """(..., M) to (..., blocks, width), padded with zeros."""
    count = values.shape[-1]
    result = np.zeros((*values.shape[:-1], -(-count // width) * width), values.dtype)
    result[..., :count] = values
    return result.reshape(*values.shape[:-1], -1, width)


def to_lanes(values: np.ndarray, width: int = LANES) -> np.ndarray:
    """(..., M) to (..., blocks, width) if real; complex lanes are twice as long."""
    blocks = in_blocks(values, width)
    if np.iscomplexobj(blocks):
        blocks = np.concatenate([blocks.real, blocks.imag], axis=-1)
    result = real_lanes(*blocks.shape[:-1], width=blocks.shape[-1])
    result[...] = blocks
    return result


def from_lanes(lanes: np.ndarray, count: int) -> np.ndarray:
    """Complex (..., blocks, 16) to complex64 (..., count)."""
    result = np.empty((*lanes.shape[:-1], LANES), np.complex64)
    result.real, result.imag = lanes[..., :LANES], lanes[..., LANES:]
    return result.reshape(*lanes.shape[:-2], lanes.shape[-2] * LANES)[..., :count]


def planes(matrix: np.ndarray) -> np.ndarray:
    """A matrix as `multiply_block` takes it: one padded plane if it is real, else two."""
    parts = [matrix.real, matrix.imag] if np.any(matrix.imag) else [matrix.real]
    rows, columns = matrix.shape
    result = np.zeros((len(parts), padded(rows), padded(columns)), np.float32)
    result[:, :rows, :columns] = parts
    return result


def packed(matrix: np.ndarray) -> np.ndarray:
    """A matrix as `apply_matrix` takes it: float32 (rows, columns, 1) if it is real, else 2."""
    parts = [matrix.real, matrix.imag] if np.any(matrix.imag) else [matrix.real]
    result = aligned((*matrix.shape, len(parts)))
    for index, part in enumerate(parts):
        result[..., index] = part
    return result


@kernel
def rows_to_lanes(values: np.ndarray, out: np.ndarray) -> None:
    """Complex64 (M, columns) into lanes (blocks, columns)."""
    for m in range(values.shape[0]):
        block, lane = out[m // LANES], m % LANES
        for column in range(values.shape[1]):
            block[column, lane] = values[m, column].real
            block[column, lane + LANES] = values[m, column].imag
