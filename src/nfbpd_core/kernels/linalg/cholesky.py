"""Symmetric positive definite systems: banded ones are solved, and small ones inverted."""

import math

import numpy as np

from ..runtime.jit import helper


@helper
def _inner(left: np.ndarray, right: np.ndarray) -> float:
    result = 0.0
    for i in range(len(left)):
        result += left[i] * right[i]
    return result


@helper
def solve(matrix: np.ndarray, firsts: np.ndarray, size: int, vector: np.ndarray) -> bool:
    """Overwrite `vector` with the solution; return False if the matrix is not positive definite.

    Row i holds its entries from column firsts[i] to i, and is overwritten with the factor's.
    """
    for i in range(size):
        row, first = matrix[i], firsts[i]
        for j in range(first, i):
            start = max(first, firsts[j])
            row[j] = (row[j] - _inner(row[start:j], matrix[j, start:j])) / matrix[j, j]
        pivot = row[i] - _inner(row[first:i], row[first:i])
        if not pivot > 0:
            return False
        row[i] = math.sqrt(pivot)
        vector[i] = (vector[i] - _inner(row[first:i], vector[first:i])) / row[i]
    for i in range(size - 1, -1, -1):
        vector[i] /= matrix[i, i]
        for j in range(firsts[i], i):
            vector[j] -= matrix[i, j] * vector[i]
    return True


@helper
def invert(matrix: np.ndarray, size: int) -> bool:
    """Overwrite a full matrix with its inverse, by Gauss-Jordan steps; return as `solve` does."""
    for k in range(size):
        pivot, own = matrix[k, k], matrix[k]
        if not pivot > 0:
            return False
        own[k] = 1.0
        for j in range(size):
            own[j] /= pivot
        for i in range(size):
            if i != k:
                factor, row = matrix[i, k], matrix[i]
                row[k] = 0.0
                for j in range(size):
                    row[j] -= factor * own[j]
    return True
