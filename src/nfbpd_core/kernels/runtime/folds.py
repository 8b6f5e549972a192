"""Register tiles that take a residual to its nodes and back, written in LLVM's own instructions.

Each walks a band from both ends at once, a register's width of its columns at a time. Rows are
complex64, and a *table* is float32 (half the band, even or odd, pairs of nodes).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .lanes import spread
from .processor import WIDE
from .rows import SIGNS, crossed, plus_product
from .tiles import masked

STEP = 3  # pairs; a tile takes a multiple of it, so a table is padded to one
TALLEST = 3 * WIDE // 4  # pairs, whose two parts leave a few registers free

_WORD, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), WIDE)


class _Tile(NamedTuple):
    """Its arguments in LLVM. `gains` and `band` begin at the band's first row."""

    builder: Any
    table: Any
    gains: Any
    band: Any
    nodes: Any  # (2 pairs, width): the even parts, then the odd ones
    span: Any  # rows of the band
    pairs: Any
    width: Any  # floats in a row
    mask: Any  # None if all lanes are in use

    def load(self, base: Any, row: Any) -> Any:
        if self.mask is None:
            return self.builder.load(self._at(base, row), align=4)
        known = self._at(base, row), _WORD(4), self.mask, _VECTOR(None)
        return masked(self.builder, "load", _VECTOR, *known)

    def store(self, value: Any, base: Any, row: Any) -> None:
        if self.mask is None:
            self.builder.store(value, self._at(base, row), align=4)
        else:
            known = value, self._at(base, row), _WORD(4), self.mask
            masked(self.builder, "store", ir.VoidType(), *known)

    def node(self, part: int, pair: int) -> Any:
        return self.builder.add(
            self.builder.mul(self.pairs, self.span.type(part)), self.span.type(pair)
        )

    def weight(self, row: Any, part: int, pair: int) -> Any:
        first = self.builder.mul(self.builder.add(row, row), self.pairs)
        return self._scalar(self.builder.gep(self.table, [first]), self.node(part, pair))

    def turned(self, total: Any, value: Any, row: Any, sign: float) -> Any:
        """`total` plus `value` times a row's gain; with a `sign` of -1, times its conjugate."""
        builder, gain = self.builder, self.builder.gep(self.gains, [self.builder.add(row, row)])
        re, im = (self._scalar(gain, row.type(part)) for part in (0, 1))
        across = crossed(builder, builder.fmul(value, im))
        signs = SIGNS if sign > 0 else builder.fneg(SIGNS)
        return plus_product(builder, plus_product(builder, total, value, re), across, signs)

    def along(self, emit: Callable[[Any, Any], None]) -> None:
        """Emit a loop over the rows of the band's lower half, each with its mirror image."""
        builder, one = self.builder, self.span.type(1)
        with cgutils.for_range(builder, builder.lshr(builder.add(self.span, one), one)) as loop:
            emit(loop.index, builder.sub(builder.sub(self.span, one), loop.index))

    def _at(self, base: Any, row: Any) -> Any:
        first = self.builder.gep(base, [self.builder.mul(row, self.width)])
        return self.builder.bitcast(first, _VECTOR.as_pointer())

    def _scalar(self, base: Any, index: Any) -> Any:
        return spread(self.builder, self.builder.load(self.builder.gep(base, [index])), WIDE)


def _fold(tile: _Tile, height: int) -> None:
    builder, zero = tile.builder, _VECTOR(None)
    places = [(part, pair) for part in (0, 1) for pair in range(height)]
    sums = [cgutils.alloca_once(builder, _VECTOR) for _ in places]
    for each in sums:
        builder.store(zero, each)

    def emit(*rows: Any) -> None:
        low, high = (tile.turned(zero, tile.load(tile.band, row), row, -1) for row in rows)
        parts = builder.fadd(low, high), builder.fsub(low, high)
        for (part, pair), each in zip(places, sums, strict=True):
            weight = tile.weight(rows[0], part, pair)
            builder.store(plus_product(builder, builder.load(each), parts[part], weight), each)

    tile.along(emit)
    for place, each in zip(places, sums, strict=True):
        tile.store(builder.load(each), tile.nodes, tile.node(*place))


def _unfold(tile: _Tile, height: int) -> None:
    builder = tile.builder
    held = [[tile.load(tile.nodes, tile.node(part, k)) for k in range(height)] for part in (0, 1)]

    def emit(*rows: Any) -> None:
        parts = [_VECTOR(None), _VECTOR(None)]
        for part in (0, 1):
            for pair, value in enumerate(held[part]):
                weight = tile.weight(rows[0], part, pair)
                parts[part] = plus_product(builder, parts[part], value, weight)
        even, odd = parts
        for row, value in zip(
            rows, (builder.fadd(even, odd), builder.fsub(even, odd)), strict=True
        ):
            tile.store(tile.turned(tile.load(tile.band, row), value, row, 1), tile.band, row)

    tile.along(emit)


def _tiles(emit: Callable[[_Tile, int], None]) -> Any:
    """A kernel function of (table, gains, band, nodes), (span, pairs, width), a pair and a column.

    It takes up to `TALLEST` pairs from that one on, and a register from that column on.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table, gains, band, nodes = cgutils.unpack_tuple(builder, args[0])
        span, pairs, width = cgutils.unpack_tuple(builder, args[1])
        pair, column = args[2:]
        nodes = builder.gep(nodes, [builder.add(builder.mul(pair, width), column)])
        table, band = builder.gep(table, [pair]), builder.gep(band, [column])
        whole = _Tile(builder, table, gains, band, nodes, span, pairs, width, None)
        left_over, rest = builder.trunc(builder.sub(width, column), _WORD), builder.sub(pairs, pair)
        numbers = ir.VectorType(_WORD, WIDE)(list(range(WIDE)))
        mask = builder.icmp_signed("<", numbers, spread(builder, left_over, WIDE))
        for height in range(STEP, TALLEST + 1, STEP):
            fits = builder.icmp_signed(">=" if height == TALLEST else "==", rest, rest.type(height))
            is_whole = builder.icmp_signed(">=", left_over, _WORD(WIDE))
            with builder.if_then(fits), builder.if_else(is_whole) as branches:
                for branch, tile in zip(branches, (whole, whole._replace(mask=mask)), strict=True):
                    with branch:
                        emit(tile, height)
        return context.get_dummy_value()

    @intrinsic
    def tiles(_: Any, addresses: Any, sizes: Any, pair: Any, column: Any) -> Any:
        return types.void(addresses, sizes, types.intp, types.intp), lower

    return tiles


fold = _tiles(_fold)  # nodes = the table's transpose, times the band matched to the gains
unfold = _tiles(_unfold)  # band += the gains, times the table, times the nodes
