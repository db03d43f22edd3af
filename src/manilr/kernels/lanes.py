"""The inner loops over one row's entries, written in explicit LLVM vectors.

LLVM vectorises a loop over a short run-time rank badly, and compiling for each rank would ruin
a rank search. So factors are padded with zeros and cut into panels of a few fixed widths. Each
width has its own loop, with the row's own values held in registers, and a switch picks one at
run time. LLVM lowers the vectors to whatever the processor has.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from manilr.support.types import Array

_PANEL_BYTES = (32, 64, 96, 128, 192, 256)
_CACHE_LINE = 64
_FAST = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(64)


def padded_zeros(rows: int, columns: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, widened to a whole number of panels."""
    itemsize = np.dtype(dtype).itemsize
    whole, rest = divmod(max(columns, 1) * itemsize - 1, _PANEL_BYTES[-1])
    last = next(size for size in _PANEL_BYTES if size > rest and not (whole and size % _CACHE_LINE))
    width = whole * _PANEL_BYTES[-1] + last
    raw = np.zeros(rows * width + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + rows * width].view(dtype).reshape(rows, width // itemsize)


def pad(factor: Array, dtype: DTypeLike) -> Array:
    """A copy of `factor` in the layout that the loops here need."""
    padded = padded_zeros(*factor.shape, dtype)
    padded[:, : factor.shape[1]] = factor
    return padded


class _Panel:
    """Emits loads and stores of one panel of a padded row, as a list of vectors."""

    def __init__(self, builder: Any, scalar: Any, itemsize: int, size: int, offset: Any) -> None:
        vector_bytes = min(size & -size, _CACHE_LINE)
        self.builder, self.offset, self.itemsize = builder, offset, itemsize
        self.lanes = vector_bytes // itemsize
        self.count = size // vector_bytes
        self.type = ir.VectorType(scalar, self.lanes)

    def _pointers(self, array: Any, row: Any) -> Iterator[Any]:
        b = self.builder
        start = b.add(b.mul(row, b.extract_value(array.shape, 1)), self.offset)
        for k in range(self.count):
            pointer = b.gep(array.data, [b.add(start, _INDEX(k * self.lanes))])
            yield b.bitcast(pointer, self.type.as_pointer())

    def load(self, array: Any, row: Any) -> list[Any]:
        return [self.builder.load(p, align=self.itemsize) for p in self._pointers(array, row)]

    def store(self, vectors: Sequence[Any], array: Any, row: Any) -> None:
        for vector, pointer in zip(vectors, self._pointers(array, row), strict=True):
            self.builder.store(vector, pointer, align=self.itemsize)

    def _shuffle(self, vector: Any, lanes: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, vector, mask)

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.type(ir.Undefined), scalar, _INDEX(0))
        return self._shuffle(first, [0] * self.lanes)

    def multiply_add(self, a: Any, b: Any, total: Any) -> Any:
        product = self.builder.fmul(a, b, flags=_FAST)
        return product if total is None else self.builder.fadd(product, total, flags=_FAST)

    def sum(self, vector: Any) -> Any:
        half = self.lanes // 2
        while half:
            low, high = (self._shuffle(vector, range(k, k + half)) for k in (0, half))
            vector = self.builder.fadd(low, high, flags=_FAST)
            half //= 2
        return self.builder.extract_element(vector, _INDEX(0))


def _each_panel(context: Any, b: Any, array: Any, dtype: Any, emit: Callable[..., None]) -> None:
    """Emit a loop over the panels of `array`'s rows, with `emit(panel)` for each width."""
    itemsize = dtype.bitwidth // 8
    width, widest = b.extract_value(array.shape, 1), _INDEX(_PANEL_BYTES[-1] // itemsize)
    with cgutils.for_range_slice(b, _INDEX(0), width, widest) as (offset, _):
        rest = b.sub(width, offset)
        done = b.append_basic_block()
        switch = b.switch(b.select(b.icmp_signed("<", rest, widest), rest, widest), done)
        for size in _PANEL_BYTES:
            block = b.append_basic_block()
            switch.add_case(_INDEX(size // itemsize), block)
            b.position_at_end(block)
            emit(_Panel(b, context.get_value_type(dtype), itemsize, size, offset))
            b.branch(done)
        b.position_at_end(done)


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An argument as array structures, or as a 64-bit integer."""
    if isinstance(kind, types.BaseTuple):
        items = cgutils.unpack_tuple(builder, value)
        return [_unpack(context, builder, *pair) for pair in zip(kind, items, strict=True)]
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value)
    return context.cast(builder, value, kind, types.int64)


def _row_loop(emit: Callable[..., None], used: int = 0) -> Any:
    """An intrinsic `(columns, start, count, row, lefts, rights, buffers)`.

    It visits entries `start` to `start + count` of `row`. `lefts` and `rights` are tuples of
    padded factors; `buffers` is a tuple of vectors that hold one number for each entry visited.
    `lefts[used]` gives the width.
    """

    def generate(context: Any, b: Any, signature: Any, arguments: Any) -> None:
        columns, start, count, row, lefts, rights, buffers = (
            _unpack(context, b, *pair) for pair in zip(signature.args, arguments, strict=True)
        )

        def entries() -> Iterator[tuple[Any, list[Any]]]:
            with cgutils.for_range(b, count) as loop:
                column = b.load(b.gep(columns.data, [b.add(start, loop.index)]))
                yield b.zext(column, _INDEX), [b.gep(x.data, [loop.index]) for x in buffers]

        dtype = signature.args[4][0].dtype
        _each_panel(context, b, lefts[used], dtype, lambda p: emit(p, row, lefts, rights, entries))

    @intrinsic
    def loop(
        _: Any, columns: Any, start: Any, count: Any, row: Any, left: Any, right: Any, out: Any
    ) -> Any:
        return types.void(columns, start, count, row, left, right, out), generate

    return loop


def _dots(*formulas: Sequence[tuple[int, int]]) -> Any:
    """buffers[k] = the sum of lefts[a][row] . rights[b][column] over (a, b) in formulas[k]."""

    def emit(panel: _Panel, row: Any, lefts: Any, rights: Any, entries: Any) -> None:
        b = panel.builder
        own = [panel.load(left, row) for left in lefts]
        first_panel = b.icmp_signed("==", panel.offset, _INDEX(0))
        for column, slots in entries():
            other = [panel.load(right, column) for right in rights]
            for formula, slot in zip(formulas, slots, strict=True):
                total = None
                for i, j in formula:
                    for x, y in zip(own[i], other[j], strict=True):
                        total = panel.multiply_add(x, y, total)
                total = panel.sum(total)
                with b.if_else(first_panel) as (first, later):
                    with first:
                        b.store(total, slot)
                    with later:
                        b.store(b.fadd(b.load(slot), total), slot)

    return _row_loop(emit)


def _products(*, to_row: bool, to_columns: bool) -> Any:
    """With g = buffers[0], lefts = (L, P) and rights = (R, Q): P += G @ R and Q += G.T @ L."""

    def emit(panel: _Panel, row: Any, lefts: Any, rights: Any, entries: Any) -> None:
        b = panel.builder
        own = panel.load(lefts[0], row) if to_columns else []
        sums = [cgutils.alloca_once(b, panel.type) for _ in range(panel.count * to_row)]
        for total in sums:
            b.store(panel.type(None), total)
        for column, (slot,) in entries():
            g = panel.broadcast(b.load(slot))
            if to_row:
                for total, x in zip(sums, panel.load(rights[0], column), strict=True):
                    b.store(panel.multiply_add(g, x, b.load(total)), total)
            if to_columns:
                pairs = zip(own, panel.load(rights[1], column), strict=True)
                panel.store([panel.multiply_add(g, x, y) for x, y in pairs], rights[1], column)
        if to_row:
            pairs = zip(sums, panel.load(lefts[1], row), strict=True)
            panel.store([b.fadd(b.load(total), y) for total, y in pairs], lefts[1], row)

    return _row_loop(emit, used=int(to_row))


row_dots = _dots([(0, 0)])
# The three coefficients of (L + t dL) @ (R + t dR).T, a quadratic in t.
row_line = _dots([(0, 0)], [(1, 0), (0, 1)], [(1, 1)])
row_gather = _products(to_row=True, to_columns=False)
row_scatter = _products(to_row=False, to_columns=True)
row_gather_and_scatter = _products(to_row=True, to_columns=True)
