"""Sums and inner products of complex64 rows. Numba's own vectoriser has a third of their speed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import helper
from .lanes import spread, summed
from .processor import WIDE
from .tiles import masked

_WORD = ir.IntType(32)
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), WIDE), ir.VectorType(_WORD, WIDE)
_FLAGS = ("contract", "reassoc", "nsz")
_SIGNS = _VECTOR([-1.0, 1.0] * (WIDE // 2))


def _are_rows(*kinds: Any) -> bool:
    return all(each.layout == "C" and each.dtype == types.complex64 for each in kinds)


def _along(builder: Any, row: Any, *emits: Callable[[Any, Any], None]) -> None:
    """Emit a loop over a row's registers, with the index and the mask of each.

    With several `emits`, the loop is unrolled, and they take the registers in half.
    """
    count, each = row.nitems, row.nitems.type(WIDE // 2)
    stride = count.type(len(emits) * WIDE // 2)
    whole = builder.sub(count, builder.urem(count, stride))
    with cgutils.for_range_slice(builder, count.type(0), whole, stride) as (first, _):
        for half, emit in enumerate(emits):
            index = builder.add(first, count.type(half * WIDE // 2))
            emit(index, ir.VectorType(ir.IntType(1), WIDE)([1] * WIDE))
    numbers = _INDICES([i // 2 for i in range(WIDE)])
    with cgutils.for_range_slice(builder, whole, count, each) as (index, _):
        left_over = spread(builder, builder.trunc(builder.sub(count, index), _WORD), WIDE)
        emits[0](index, builder.icmp_signed("<", numbers, left_over))


def _at(builder: Any, row: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(row.data, [index]), _VECTOR.as_pointer())


def _load(builder: Any, row: Any, index: Any, mask: Any) -> Any:
    return masked(builder, "load", _VECTOR, _at(builder, row, index), _WORD(4), mask, _VECTOR(None))


def _crossed(builder: Any, value: Any) -> Any:
    """With each real part and its imaginary part swapped."""
    return builder.shuffle_vector(value, value, _INDICES([i ^ 1 for i in range(WIDE)]))


def _plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return builder.fadd(total, builder.fmul(a, b, flags=_FLAGS), flags=_FLAGS)


def _mixer(adds: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, left, right = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 4)
        )
        factors = []
        for i in (1, 3):
            factor = context.cast(builder, args[i], signature.args[i], types.complex64)
            re, im = (spread(builder, builder.extract_value(factor, j), WIDE) for j in (0, 1))
            factors.append((re, builder.fmul(im, _SIGNS)))

        def emit(index: Any, mask: Any) -> None:
            total = _load(builder, out, index, mask) if adds else _VECTOR(None)
            for row, (re, im) in zip((left, right), factors, strict=True):
                value = _load(builder, row, index, mask)
                total = _plus_product(builder, total, value, re)
                total = _plus_product(builder, total, _crossed(builder, value), im)
            masked(builder, "store", ir.VoidType(), total, _at(builder, out, index), _WORD(4), mask)

        _along(builder, out, emit)
        return context.get_dummy_value()

    def typing(typing_context: Any, out: Any, a: Any, left: Any, b: Any, right: Any) -> Any:
        return (types.void(out, a, left, b, right), lower) if _are_rows(out, left, right) else None

    return intrinsic(typing)


mix = _mixer(adds=False)  # (out, a, left, b, right): out = a left + b right
add_mix = _mixer(adds=True)  # out += a left + b right


@helper
def scale(out: np.ndarray, factor: complex | np.complex64, values: np.ndarray) -> None:
    mix(out, factor, values, 0.0, values)


@intrinsic
def dot(typing_context: Any, left: Any, right: Any) -> Any:
    """left^H right."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1)]
        # Two sets of sums, so that a product does not wait for the one before it.
        sets = [[cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in (0, 1)] for _ in (0, 1)]

        def emit(sums: list[Any], index: Any, mask: Any) -> None:
            a, b = (_load(builder, row, index, mask) for row in rows)
            for each, factor in zip(sums, (a, _crossed(builder, a)), strict=True):
                builder.store(_plus_product(builder, builder.load(each), factor, b), each)

        _along(builder, rows[0], *(partial(emit, each) for each in sets))
        re, im = (builder.fadd(*map(builder.load, pair)) for pair in zip(*sets, strict=True))
        im = builder.fmul(im, _SIGNS)
        return cgutils.make_anonymous_struct(builder, [summed(builder, re), summed(builder, im)])

    return (types.complex128(left, right), lower) if _are_rows(left, right) else None
