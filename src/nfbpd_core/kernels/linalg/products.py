"""Matrix products on plain arrays. They replace BLAS, whose own threads would fight the workers'.

Complex values times a real matrix are two real products, so all is done in float32: the real and
imaginary parts of a row of values are two rows, which are called *split*.
"""

import numpy as np

from ..runtime.jit import brief_kernel, helper, kernel
from ..runtime.lanes import LANES
from ..runtime.processor import WIDE
from ..runtime.tiles import (
    WIDTH,
    Floats,
    floats,
    four_rows,
    narrow_rows,
    ragged_rows,
    six_rows,
    twelve_rows,
)

CHUNK = 24  # complex rows that `apply_matrix` splits at a time


@helper
def multiply(
    left: Floats, right: Floats, out: Floats, rows: int, inner: int, columns: int, stride: int
) -> None:
    """Write out (rows, columns) = left (rows, inner) @ right. Rows of `left` are `stride` apart."""
    sizes = rows, inner, columns, stride
    for column in range(0, columns, WIDTH):
        row = 0
        while row < rows:
            if column + LANES == columns:
                narrow_rows(left, right, out, sizes, row, column)
                row += 8
            elif column + WIDTH > columns:
                ragged_rows(left, right, out, sizes, row, column)
                row += 6
            elif WIDE > 8 and rows - row >= 12:
                twelve_rows(left, right, out, sizes, row, column)
                row += 12
            elif rows - row <= 4 or 6 < rows - row <= 8:
                four_rows(left, right, out, sizes, row, column)
                row += 4
            else:
                six_rows(left, right, out, sizes, row, column)
                row += 6


@helper
def apply_split(
    matrix: np.ndarray, split: np.ndarray, count: int, product: np.ndarray, out: np.ndarray
) -> None:
    """Write out[:count] = values @ matrix for split values, (2 count, at least inner).

    `matrix` is from `packed`, and `out` may have more columns than it. It overwrites `product`,
    which is flat.
    """
    inner, columns, parts = matrix.shape
    width = columns * parts
    multiply(
        floats(split), floats(matrix), floats(product), 2 * count, inner, width, split.shape[1]
    )
    for row in range(count):
        re, im, target = product[2 * row * width :], product[(2 * row + 1) * width :], out[row]
        if parts == 1:
            for c in range(columns):
                target[c] = complex(re[c], im[c])
        else:
            for c in range(columns):
                target[c] = complex(re[2 * c] - im[2 * c + 1], re[2 * c + 1] + im[2 * c])


@kernel
def apply_matrix(
    matrix: np.ndarray, values: np.ndarray, split: np.ndarray, product: np.ndarray, out: np.ndarray
) -> None:
    """Write out = values @ matrix. It overwrites `split` and `product`, which hold a `CHUNK`."""
    for first in range(0, len(values), CHUNK):
        count = min(CHUNK, len(values) - first)
        for row in range(count):
            source, re, im = values[first + row], split[2 * row], split[2 * row + 1]
            for i in range(matrix.shape[0]):
                re[i], im[i] = source[i].real, source[i].imag
        apply_split(matrix, split, count, product, out[first:])


@brief_kernel
def energy(values: np.ndarray) -> float:
    """The sum of squared magnitudes of a complex64 matrix."""
    result = 0.0
    for row in range(len(values)):
        parts, total = floats(values[row]), np.float32(0)
        for i in range(2 * values.shape[1]):
            total += parts[i] * parts[i]
        result += float(total)
    return result
