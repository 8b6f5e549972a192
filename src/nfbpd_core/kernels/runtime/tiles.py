"""The register tiles of a float32 matrix product, written in LLVM's own instructions."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import LANES, spread
from .processor import WIDE

Floats = Any  # in annotations: the address of float32 values, which exists only inside kernels

# A tile of 6 rows by two vectors keeps 12 sums in registers, which fills two FMA units.
WIDTH = 2 * WIDE


@intrinsic
def floats(typing_context: Any, array: Any) -> Any:
    """The address of a contiguous float32 or complex64 array."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(data, ir.FloatType().as_pointer())

    usable = array.layout == "C" and array.dtype in (types.float32, types.complex64)
    return (types.CPointer(types.float32)(array), lower) if usable else None


def masked(builder: Any, verb: str, result: Any, *args: Any) -> Any:
    """In LLVM, a "load" or "store" of the floats that a mask allows."""
    kind = ir.FunctionType(result, [each.type for each in args])
    name = f"llvm.masked.{verb}.v{args[-1].type.count}f32.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _tile(height: int, width: int = WIDTH, ragged: bool = False) -> Any:
    """One tile of a product. Rows past the last repeat it; a ragged tile masks its columns."""
    vector, word = ir.VectorType(ir.FloatType(), width), ir.IntType(32)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, out = args[:3]
        rows, inner, columns, stride = cgutils.unpack_tuple(builder, args[3])
        row, column = args[4:]
        numbers = ir.VectorType(word, width)(list(range(width)))
        left_over = builder.trunc(builder.sub(columns, column), word)
        mask = builder.icmp_signed("<", numbers, spread(builder, left_over, width))

        def at(base: Any, index: Any) -> Any:
            offset = builder.add(builder.mul(index, columns), column)
            return builder.bitcast(builder.gep(base, [offset]), vector.as_pointer())

        last = builder.sub(rows, rows.type(1))
        indices = [builder.add(row, row.type(i)) for i in range(height)]
        indices = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in indices]
        starts = [builder.gep(left, [builder.mul(i, stride)]) for i in indices]
        sums = [cgutils.alloca_once(builder, vector) for _ in indices]
        for each in sums:
            builder.store(vector(None), each)
        with cgutils.for_range(builder, inner) as loop:
            source = at(right, loop.index)
            if ragged:
                values = masked(builder, "load", vector, source, word(4), mask, vector(None))
            else:
                values = builder.load(source, align=4)
            for start, each in zip(starts, sums, strict=True):
                factor = spread(builder, builder.load(builder.gep(start, [loop.index])), width)
                term = builder.fmul(factor, values, flags=("contract",))
                builder.store(builder.fadd(builder.load(each), term, flags=("contract",)), each)
        for index, each in zip(indices, sums, strict=True):
            value, target = builder.load(each), at(out, index)
            if ragged:
                masked(builder, "store", ir.VoidType(), value, target, word(4), mask)
            else:
                builder.store(value, target, align=4)
        return context.get_dummy_value()

    @intrinsic
    def tile(_: Any, left: Any, right: Any, out: Any, sizes: Any, row: Any, column: Any) -> Any:
        return types.void(left, right, out, sizes, types.intp, types.intp), lower

    return tile


six_rows, four_rows, ragged_rows = _tile(6), _tile(4), _tile(6, ragged=True)
twelve_rows = _tile(12)  # for 32 registers
narrow_rows = _tile(8, LANES)  # on some processors a masked store takes as long as the whole tile
