"""Weighted sums of complex64 rows, which Numba's own vectoriser does at a third of the speed."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .products import WIDTH, masked, spread

_SIZE, _WORD = WIDTH // 2, ir.IntType(32)  # floats in one register
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), _SIZE), ir.VectorType(_WORD, _SIZE)
_FLAGS = ("contract", "reassoc", "nsz")


def _mixer(adds: bool) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, left, right = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 4)
        )
        factors = []
        for i in (1, 3):
            factor = context.cast(builder, args[i], signature.args[i], types.complex64)
            re, im = (spread(builder, builder.extract_value(factor, j), _SIZE) for j in (0, 1))
            factors.append((re, builder.fmul(im, _VECTOR([-1.0, 1.0] * (_SIZE // 2)))))

        def emit(index: Any, mask: Any) -> None:
            def at(array: Any) -> Any:
                return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())

            def load(array: Any) -> Any:
                return masked(builder, "load", _VECTOR, at(array), _WORD(4), mask, _VECTOR(None))

            total = load(out) if adds else _VECTOR(None)
            for array, (re, im) in zip((left, right), factors, strict=True):
                value = load(array)
                crossed = builder.shuffle_vector(
                    value, value, _INDICES([i ^ 1 for i in range(_SIZE)])
                )
                for pair in ((value, re), (crossed, im)):
                    total = builder.fadd(total, builder.fmul(*pair, flags=_FLAGS), flags=_FLAGS)
            masked(builder, "store", ir.VoidType(), total, at(out), _WORD(4), mask)

        count, each = out.nitems, out.nitems.type(_SIZE // 2)
        rest = builder.urem(count, each)
        whole, numbers = builder.sub(count, rest), _INDICES([i // 2 for i in range(_SIZE)])
        with cgutils.for_range_slice(builder, count.type(0), whole, each) as (index, _):
            emit(index, ir.VectorType(ir.IntType(1), _SIZE)([1] * _SIZE))
        with builder.if_then(builder.icmp_unsigned("!=", rest, rest.type(0))):
            left_over = spread(builder, builder.trunc(rest, _WORD), _SIZE)
            emit(whole, builder.icmp_signed("<", numbers, left_over))
        return context.get_dummy_value()

    def typing(typing_context: Any, out: Any, a: Any, left: Any, b: Any, right: Any) -> Any:
        usable = all(x.layout == "C" and x.dtype == types.complex64 for x in (out, left, right))
        return (types.void(out, a, left, b, right), lower) if usable else None

    return intrinsic(typing)


mix = _mixer(adds=False)  # (out, a, left, b, right): out = a left + b right
add_mix = _mixer(adds=True)  # out += a left + b right
