"""Sums and inner products of complex64 rows. Numba's own vectoriser has a third of their speed."""

from collections.abc import Callable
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
SIGNS = _VECTOR([-1.0, 1.0] * (WIDE // 2))


def _are_rows(*kinds: Any) -> bool:
    return all(each.layout == "C" and each.dtype == types.complex64 for each in kinds)


def _along(builder: Any, row: Any, emit: Callable[[Any, Any], None]) -> None:
    """Emit a loop over a row's registers, with the index and the mask of each."""
    count, each = row.nitems, row.nitems.type(WIDE // 2)
    rest = builder.urem(count, each)
    whole, numbers = builder.sub(count, rest), _INDICES([i // 2 for i in range(WIDE)])
    with cgutils.for_range_slice(builder, count.type(0), whole, each) as (index, _):
        emit(index, ir.VectorType(ir.IntType(1), WIDE)([1] * WIDE))
    with builder.if_then(builder.icmp_unsigned("!=", rest, rest.type(0))):
        left_over = spread(builder, builder.trunc(rest, _WORD), WIDE)
        emit(whole, builder.icmp_signed("<", numbers, left_over))


def _at(builder: Any, row: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(row.data, [index]), _VECTOR.as_pointer())


def _load(builder: Any, row: Any, index: Any, mask: Any) -> Any:
    return masked(builder, "load", _VECTOR, _at(builder, row, index), _WORD(4), mask, _VECTOR(None))


def crossed(builder: Any, value: Any) -> Any:
    """With each real part and its imaginary part swapped."""
    return builder.shuffle_vector(value, value, _INDICES([i ^ 1 for i in range(WIDE)]))


def plus_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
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
            factors.append((re, builder.fmul(im, SIGNS)))

        def emit(index: Any, mask: Any) -> None:
            total = _load(builder, out, index, mask) if adds else _VECTOR(None)
            for row, (re, im) in zip((left, right), factors, strict=True):
                value = _load(builder, row, index, mask)
                total = plus_product(builder, total, value, re)
                total = plus_product(builder, total, crossed(builder, value), im)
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
        sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(2)]

        def emit(index: Any, mask: Any) -> None:
            a, b = (_load(builder, row, index, mask) for row in rows)
            for each, factor in zip(sums, (a, crossed(builder, a)), strict=True):
                builder.store(plus_product(builder, builder.load(each), factor, b), each)

        _along(builder, rows[0], emit)
        re, im = builder.load(sums[0]), builder.fmul(builder.load(sums[1]), SIGNS)
        return cgutils.make_anonymous_struct(builder, [summed(builder, re), summed(builder, im)])

    return (types.complex128(left, right), lower) if _are_rows(left, right) else None
