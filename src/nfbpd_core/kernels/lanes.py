"""SIMD values for Numba: eight float32 or complex64 numbers that act as one.

Numba's own vectoriser gives up on FFT butterflies and register-tiled products. With these two
types a kernel is written as scalar arithmetic and handles eight subcarriers an instruction.
LLVM maps them onto whatever the processor has.

In memory, real lanes are the last axis (8 long) of a float32 array, and complex lanes are a
last axis 16 long: eight real parts, then eight imaginary parts. Nothing checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8
Lanes = Any  # in annotations: a real or complex SIMD value, which exists only inside kernels

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FLAGS = ("contract", "reassoc", "nsz")

# An operand in LLVM: its real vector, and its imaginary vector or None.
Parts = tuple[Any, Any]


class _Lanes(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("complex_lanes" if is_complex else "real_lanes")


_REAL, _COMPLEX = _Lanes(False), _Lanes(True)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _PAIR if kind.is_complex else _VECTOR)


def _is_complex(kind: Any) -> bool:
    return kind == _COMPLEX or isinstance(kind, types.Complex)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(_VECTOR, ir.Undefined)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    )


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Parts:
    if kind == _COMPLEX:
        return builder.extract_value(value, 0), builder.extract_value(value, 1)
    if kind == _REAL:
        return value, None
    if isinstance(kind, types.Complex):
        single = context.cast(builder, value, kind, types.complex64)
        re, im = (_broadcast(builder, builder.extract_value(single, i)) for i in (0, 1))
        return re, im
    return _broadcast(builder, context.cast(builder, value, kind, types.float32)), None


def _pack(builder: Any, parts: Parts) -> Any:
    re, im = parts
    if im is None:
        return re
    return builder.insert_value(builder.insert_value(_PAIR(ir.Undefined), re, 0), im, 1)


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    re, im = (
        y if x is None else x if y is None else builder.fadd(x, y, flags=_FLAGS)
        for x, y in zip(a, b, strict=True)
    )
    return re, im


def _negate(builder: Any, vector: Any) -> Any:
    return None if vector is None else builder.fneg(vector, flags=_FLAGS)


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return _add(builder, a, (_negate(builder, b[0]), _negate(builder, b[1])))


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    def times(x: Any, y: Any) -> Any:
        return None if x is None or y is None else builder.fmul(x, y, flags=_FLAGS)

    by_real = times(a[0], b[0]), times(a[0], b[1])
    by_imaginary = times(_negate(builder, a[1]), b[1]), times(a[1], b[0])
    return _add(builder, by_real, by_imaginary)


def _define_operator(symbols: tuple[Any, ...], emit: Callable[[Any, Parts, Parts], Parts]) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: tuple[Any, ...], kwargs: Any) -> Any:
            known = all(isinstance(kind, _Lanes | types.Number) for kind in args)
            if known and any(isinstance(kind, _Lanes) for kind in args):
                return (_COMPLEX if any(map(_is_complex, args)) else _REAL)(*args)
            return None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = (_unpack(context, builder, *pair) for pair in zip(signature.args, args, strict=True))
        return _pack(builder, emit(builder, a, b))

    for symbol in symbols:
        infer_global(symbol)(type("Typing", (Typing,), {}))
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(symbol, *kinds)(lower)


_define_operator((operator.add, operator.iadd), _add)
_define_operator((operator.sub, operator.isub), _subtract)
_define_operator((operator.mul, operator.imul), _multiply)


def _elementwise(result: _Lanes | None) -> Callable[[Callable[..., Parts]], Any]:
    """Make a kernel function of one operand. A `result` of None follows the operand's kind."""

    def define(emit: Callable[..., Parts]) -> Any:
        def typing(typing_context: Any, value: Any) -> Any:
            def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                return _pack(builder, emit(builder, *_unpack(context, builder, value, args[0])))

            return (result or (_COMPLEX if _is_complex(value) else _REAL))(value), lower

        typing.__name__, typing.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typing)

    return define


def _llvm(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, [vector])


@_elementwise(None)
def splat(builder: Any, re: Any, im: Any) -> Parts:
    """A scalar in every lane."""
    return re, im


@_elementwise(_COMPLEX)
def conj(builder: Any, re: Any, im: Any) -> Parts:
    return re, _negate(builder, im)


@_elementwise(_COMPLEX)
def times_j(builder: Any, re: Any, im: Any) -> Parts:
    return _negate(builder, im), re


@_elementwise(_REAL)
def real(builder: Any, re: Any, im: Any) -> Parts:
    return re, None


@_elementwise(_REAL)
def imag(builder: Any, re: Any, im: Any) -> Parts:
    return im, None


@_elementwise(_REAL)
def power(builder: Any, re: Any, im: Any) -> Parts:
    """Squared magnitude."""
    return _multiply(builder, (re, im), (re, _negate(builder, im)))[0], None


@_elementwise(_REAL)
def sqrt(builder: Any, re: Any, im: Any) -> Parts:
    return _llvm(builder, "sqrt", re), None


@_elementwise(_REAL)
def is_positive(builder: Any, re: Any, im: Any) -> Parts:
    """1 in lanes above zero, 0 in the others."""
    above = builder.fcmp_ordered(">", re, _constant(0.0))
    return builder.select(above, _constant(1.0), _constant(0.0)), None


@_elementwise(_REAL)
def reciprocal(builder: Any, re: Any, im: Any) -> Parts:
    """1 / x, or 0 in lanes that are not clearly above zero."""
    above = builder.fcmp_ordered(">", re, _constant(1e-30))
    return builder.select(above, builder.fdiv(_constant(1.0), re), _constant(0.0)), None


@_elementwise(_COMPLEX)
def phasor(builder: Any, cycles: Any, im: Any) -> Parts:
    """exp(j 2 pi cycles), as the square of a Taylor series for half the angle."""
    turn = builder.fsub(cycles, _llvm(builder, "rint", cycles)), None
    square = _multiply(builder, turn, turn)

    def series(first_order: int) -> Parts:
        total: Parts = (None, None)
        for order in reversed(range(first_order, 13, 2)):
            term = (-1) ** (order // 2) * math.pi**order / math.factorial(order)
            total = _add(builder, _multiply(builder, total, square), (_constant(term), None))
        return total

    half = series(0)[0], _multiply(builder, series(1), turn)[0]
    return _multiply(builder, half, half)


@intrinsic
def total(typing_context: Any, value: Any) -> Any:
    """The sum of the lanes, as a double-precision scalar."""
    result = types.complex128 if value == _COMPLEX else types.float64

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = []
        for vector in _unpack(context, builder, value, args[0]):
            if vector is not None:
                terms = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(LANES)]
                while len(terms) > 1:
                    terms = [*terms[2:], builder.fadd(terms[0], terms[1], flags=_FLAGS)]
                sums.append(builder.fpext(terms[0], ir.DoubleType()))
        return cgutils.make_anonymous_struct(builder, sums) if len(sums) == 2 else sums[0]

    return result(value), lower


def _pointers(context: Any, builder: Any, kinds: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """Addresses of the real and imaginary vectors at `index`, which omits the lane axis."""
    array_kind, index_kind = kinds
    several = isinstance(index_kind, types.BaseTuple)
    values = cgutils.unpack_tuple(builder, index) if several else [index]
    indices = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(values, index_kind if several else [index_kind], strict=True)
    ]
    indices += [context.get_constant(types.intp, 0)] * (array_kind.ndim - len(indices))
    view = context.make_array(array_kind)(context, builder, array)
    first = cgutils.get_item_pointer(context, builder, array_kind, view, indices)
    second = builder.gep(first, [context.get_constant(types.intp, LANES)])
    return builder.bitcast(first, _VECTOR.as_pointer()), builder.bitcast(
        second, _VECTOR.as_pointer()
    )


def _loader(result: _Lanes) -> Any:
    def load(typing_context: Any, array: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            re, im = _pointers(context, builder, signature.args, *args)
            imaginary = builder.load(im, align=4) if result.is_complex else None
            return _pack(builder, (builder.load(re, align=4), imaginary))

        return (result(array, index), lower) if array.dtype == types.float32 else None

    return intrinsic(load)


load = _loader(_COMPLEX)
load_real = _loader(_REAL)


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write real or complex lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature.args[:2], *args[:2])
        for pointer, vector in zip(
            pointers, _unpack(context, builder, value, args[2]), strict=True
        ):
            if vector is not None:
                builder.store(vector, pointer, align=4)
        return context.get_dummy_value()

    return (types.void(array, index, value), lower) if array.dtype == types.float32 else None


@intrinsic
def store_interleaved(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write complex lanes as eight neighbours in a complex64 array, from the full `index` on."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, _ = _pointers(context, builder, signature.args[:2], *args[:2])
        order = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
        mask = ir.Constant(ir.VectorType(ir.IntType(32), 2 * LANES), order)
        mixed = builder.shuffle_vector(*_unpack(context, builder, value, args[2]), mask)
        builder.store(mixed, builder.bitcast(pointer, mixed.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.void(array, index, value), lower) if array.dtype == types.complex64 else None


@intrinsic
def load_interleaved(typing_context: Any, array: Any, index: Any) -> Any:
    """Read eight neighbours in a complex64 array, from the full `index` on, as complex lanes."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, _ = _pointers(context, builder, signature.args, *args)
        both = ir.VectorType(ir.FloatType(), 2 * LANES)
        mixed = builder.load(builder.bitcast(pointer, both.as_pointer()), align=4)
        orders = (
            ir.VectorType(ir.IntType(32), LANES)(list(range(i, 2 * LANES, 2))) for i in (0, 1)
        )
        re, im = (builder.shuffle_vector(mixed, mixed, order) for order in orders)
        return _pack(builder, (re, im))

    return (_COMPLEX(array, index), lower) if array.dtype == types.complex64 else None
