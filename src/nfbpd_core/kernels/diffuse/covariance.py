"""Covariances S = B diag(v) B^H + noise I of several taps at once, with one tap in each lane.

A *factor* is complex lanes (components, components). With S = L L^H, it holds L below the diagonal,
and from the diagonal on the transpose of L's inverse. A batch is two factors, or `WIDTH` taps.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.products import multiply
from ..runtime.bundle import Bundle
from ..runtime.jit import helper, kernel
from ..runtime.lanes import Lanes, conj, imag, is_positive, real, reciprocal, sqrt, store
from ..runtime.processor import WIDE
from ..runtime.rows import scale
from ..runtime.tiles import WIDTH, floats
from ..runtime.wide import load, load_real, splat


@dataclass(frozen=True, eq=False)
class SensedBeams(Bundle):
    """B, in the two layouts that its outer products are made from."""

    by_beam: np.ndarray  # complex64 (beams, components)
    by_component: np.ndarray  # float32 (components, real or imaginary, beams in whole lanes)


@helper
def _dot(left: np.ndarray, right: np.ndarray, first: int, end: int, sign: float) -> Lanes:
    """The sum of left[k] right[k]; with a `sign` of -1, right is conjugated."""
    by_real = by_imaginary = splat(0j)
    for k in range(first, end):
        own, other = load(left, k), load(right, k)
        by_real += own * real(other)
        by_imaginary += own * imag(other)
    return by_real + by_imaginary * complex(0.0, sign)


@helper
def _assemble(
    beams: SensedBeams,
    variances: np.ndarray,
    factors: np.ndarray,
    outer: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write the lower triangles of B diag(v) B^H."""
    rows, count = beams.by_component, len(beams.by_beam)
    width = rows.shape[2]
    for i in range(len(rows)):
        for b in range(0, width, WIDE):
            re, im = load_real(rows, (i, 0, b)), load_real(rows, (i, 1, b))
            for j in range(i + 1):
                other_re, other_im = load_real(rows, (j, 0, b)), load_real(rows, (j, 1, b))
                store(outer, 2 * j * width + b, re * other_re + im * other_im)
                store(outer, (2 * j + 1) * width + b, im * other_re - re * other_im)
        multiply(floats(outer), floats(variances), floats(sums), 2 * i + 2, count, WIDTH, width)
        for half in range(2):
            for j in range(i + 1):
                for part in range(2):
                    value = load_real(sums, (2 * j + part, half * WIDE))
                    store(factors, (half, i, j, part * WIDE), value)


@helper
def _decompose(factor: np.ndarray, noise: Lanes) -> None:
    """From a lower triangle without its noise."""
    for i in range(len(factor)):
        row = factor[i]
        for j in range(i):
            value = load(row, j) - _dot(row, factor[j], 0, j, -1.0)
            store(row, j, value * load_real(factor, (j, j)))
        left = real(load(row, i) - _dot(row, row, 0, i, -1.0))
        inverse = reciprocal(sqrt(left * is_positive(left) + noise))  # rounding may go below zero
        store(row, i, splat(0j) + inverse)
        for j in range(i):
            store(factor, (j, i), _dot(row, factor[j], j, i, 1.0) * inverse * -1.0)


@helper
def _inform(
    beams: SensedBeams,
    factors: np.ndarray,
    outer: np.ndarray,
    sums: np.ndarray,
    information: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """Write the diagonals of B^H S^-1 B and of S^-1, a row of S^-1 at a time."""
    count, size = beams.by_beam.shape
    entries, products = sums[: 2 * size], sums[2 * size :]
    for i in range(size):
        for half in range(2):
            for j in range(i + 1):
                entry = _dot(factors[half, i], factors[half, j], i, size, -1.0) * (1.0 + (j < i))
                store(entries, (2 * j, half * WIDE), real(entry))
                store(entries, (2 * j + 1, half * WIDE), imag(entry))
            store(precisions, (i, half * WIDE), load_real(entries, (2 * i, half * WIDE)))
        for b in range(count):
            own = beams.by_beam[b]
            scale(outer[b * (i + 1) : (b + 1) * (i + 1)], own[i].conjugate(), own)
        multiply(
            floats(outer), floats(entries), floats(products), count, 2 * i + 2, WIDTH, 2 * i + 2
        )
        for b in range(count):
            for lane in range(0, WIDTH, WIDE):
                known = load_real(information, (b, lane))
                store(information, (b, lane), known + load_real(products, (b, lane)))


@kernel
def factorise(
    beams: SensedBeams,
    variances: np.ndarray,
    noise: np.ndarray,
    outer: np.ndarray,
    outer_parts: np.ndarray,
    sums: np.ndarray,
    factors: np.ndarray,
    information: np.ndarray,
    precisions: np.ndarray,
) -> None:
    """For a batch with `variances` (beams, WIDTH): write its `factors`, and the diagonals.

    It adds to `information`, which has that shape, and writes `precisions`, (components, WIDTH).
    It overwrites `sums`, (2 components + beams, WIDTH), and `outer`: complex64, as large as B in
    whole lanes. `outer_parts` is the same memory as float32.
    """
    _assemble(beams, variances, factors, outer_parts, sums)
    for half in range(2):
        _decompose(factors[half], load_real(noise, half * WIDE))
    _inform(beams, factors, outer, sums, information, precisions)


@kernel
def apply_root(
    factors: np.ndarray, values: np.ndarray, adjoint: bool, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Write L^-1, or its `adjoint`, times each of the `values`, (taps, any, components).

    `factors` are those of all batches in a row. It overwrites `scratch`: complex lanes
    (2, any, components).
    """
    (taps, count, size), given, found = values.shape, scratch[0], scratch[1]
    for first in range(0, taps, WIDE):
        factor, lanes = factors[first // WIDE], min(WIDE, taps - first)
        for lane in range(lanes):
            for a in range(count):
                for k in range(size):
                    value = values[first + lane, a, k]
                    given[a, k, lane], given[a, k, WIDE + lane] = value.real, value.imag
        for k in range(size - 1, -1, -1):
            for a in range(count):
                if adjoint:
                    store(found, (a, k), conj(_dot(factor[k], given[a], k, size, -1.0)))
                    continue
                own = load(given, (a, k))
                store(found, (a, k), splat(0j))
                for i in range(k, size):
                    store(found, (a, i), load(found, (a, i)) + load(factor, (k, i)) * own)
        for lane in range(lanes):
            for a in range(count):
                for k in range(size):
                    out[first + lane, a, k] = complex(found[a, k, lane], found[a, k, WIDE + lane])
