"""The frame of a pass over sparse entries, written in explicit LLVM vectors.

LLVM vectorises a loop over a short run-time rank badly, and compiling for each rank would ruin
a rank search. So rows are padded with zeros to one of a few widths. Each width has its own
unrolled loop, with the left factor's row in registers, and a switch picks one at run time.
Wider rows share a loop over cache lines.

Left factors are read in order, and are used as they come. What belongs to a column is read at
random, so it lies side by side in one padded `table`, and is prefetched some entries ahead.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from manilr.kernels.padding import CACHE_LINE, UNROLLED
from manilr.kernels.vectors import INDEX, INT, Arithmetic

_AHEAD, _AHEAD_IF_WIDE = 16, 4  # entries


class Pass(Arithmetic):
    """Emits one pass, for padded rows of `size` bytes, or of any size if that is None.

    Each `for` over `rows`, `entries` or `parts` emits a loop. A padded row is a pointer to its
    first vector, and `part(row)` points to one of them.
    """

    def __init__(self, builder: Any, itemsize: int, size: int | None, frame: Sequence[Any]) -> None:
        super().__init__(builder)
        (*self._span, self.offset), self._starts, self._columns, self._table, self._scratch = frame
        self.scalar = ir.DoubleType() if itemsize == 8 else ir.FloatType()
        vector_bytes = min(size & -size, CACHE_LINE) if size else CACHE_LINE
        self.lanes, self._size = vector_bytes // itemsize, size
        self.vector = ir.VectorType(self.scalar, self.lanes)
        self._count = size // vector_bytes if size else 0
        self._width = builder.extract_value(self._scratch.shape, 1)
        self._vectors = INDEX(self._count) if size else builder.udiv(self._width, INDEX(self.lanes))
        self._taken = 0
        self._wanted: list[Any] = []

    def _row_of(self, array: Any, row: Any) -> Any:
        b = self.b
        return b.gep(self.item(array, self.offset), [b.mul(row, b.extract_value(array.shape, 1))])

    def _least(self, x: Any, y: Any) -> Any:
        return self.b.select(self.b.icmp_signed("<", x, y), x, y)

    def rows(self) -> Iterator[Any]:
        b, (first, last) = self.b, self._span
        self._origin = b.load(self.item(self._starts, first))
        with cgutils.for_range_slice(b, first, last, INDEX(1)) as (row, _):
            bounds = row, b.add(row, INDEX(1))
            self._begin, self._end = (b.load(self.item(self._starts, k)) for k in bounds)
            yield row

    def _slots(self, entry: Any, count: int) -> list[Any]:
        b = self.b
        column = b.zext(b.load(self.item(self._columns, entry)), INDEX)
        first = b.bitcast(self._row_of(self._table, column), self.vector.as_pointer())
        return [b.gep(first, [b.mul(INDEX(k), self._vectors)]) for k in range(count)]

    def _prefetch(self, pointer: Any, offset: int = 0) -> None:
        b, byte = self.b, ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, INT, INT, INT])
        function = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        b.call(function, [b.gep(b.bitcast(pointer, byte), [INDEX(offset)]), *map(INT, (0, 3, 1))])

    def entries(self, slots: int = 1) -> Iterator[tuple[Any, ...]]:
        """Each entry's position from the first row's start, and its column's slots in the table."""
        b, room = self.b, self.b.sub(self._columns.nitems, self._end)
        ahead = self._least(INDEX(_AHEAD if self._size else _AHEAD_IF_WIDE), room)
        with cgutils.for_range_slice(b, self._begin, self._end, INDEX(1)) as (entry, _):
            coming = self._slots(b.add(entry, ahead), slots)
            for offset in range(0, slots * (self._size or 0), CACHE_LINE):
                self._prefetch(coming[0], offset)
            self._wanted = coming  # a wide row is fetched a line at a time, by the next `parts`
            yield b.sub(entry, self._origin), *self._slots(entry, slots)
            self._wanted = []

    def parts(self) -> Iterator[Callable[[Any], Any]]:
        def at(index: Any) -> Callable[[Any], Any]:
            return lambda row: self.b.gep(row, [index])

        if self._size:
            yield from (at(INDEX(k)) for k in range(self._count))
            return
        with cgutils.for_range(self.b, self._vectors) as loop:
            while self._wanted:
                self._prefetch(at(loop.index)(self._wanted.pop()))
            yield at(loop.index)

    def zero(self) -> Any:
        """A vector variable."""
        return self.variable(self.vector(None))

    def _spare_row(self) -> Any:
        spare = self.item(self._scratch, self.b.mul(INDEX(self._taken), self._width))
        self._taken += 1
        return self.b.bitcast(spare, self.vector.as_pointer())

    def _working_row(self) -> Any:
        if not self._size:
            return self._spare_row()
        return cgutils.alloca_once(self.b, self.vector, self._count)  # it ends up in registers

    def _copy(self, source: Any, target: Any) -> Any:
        for part in self.parts():
            self.store(self.load(part(source)), part(target))
        return target

    def _columns_in(self, factor: Any) -> Any:
        rest = self.b.sub(self.b.extract_value(factor.shape, 1), self.offset)
        return self._least(rest, self._width)

    def _copy_unpadded(self, source: Any, target: Any, factor: Any) -> None:
        cgutils.raw_memcpy(self.b, target, source, self._columns_in(factor), factor.itemsize)

    def _overruns(self, factor: Any, row: Any) -> Any:
        """Whether a padded row at this place would reach past the rows of this pass."""
        b = self.b
        room = b.mul(b.sub(self._span[1], row), b.extract_value(factor.shape, 1))
        return b.icmp_signed("<", room, b.add(self.offset, self._width))

    def _blend(self, factor: Any, first: Any, second: Any, target: Any) -> None:
        """Set `target` to `first` in the factor's columns, and to `second` or zero beyond."""
        b = self.b
        columns = self.broadcast(b.trunc(self._columns_in(factor), INT), self.lanes)
        for k, part in enumerate(self.parts()):
            lanes = columns.type(list(range(k * self.lanes, (k + 1) * self.lanes)))
            beyond = self.vector(None) if second is None else self.load(part(second))
            inside = b.icmp_signed("<", lanes, columns)
            self.store(b.select(inside, self.load(part(first)), beyond), part(target))

    def read(self, factor: Any, row: Any) -> Any:
        """A row of a left factor, padded."""
        b, spare, place = self.b, self._spare_row(), self._row_of(factor, row)
        if not self._size:
            self._copy_unpadded(place, spare, factor)
            return spare
        overruns, padded = self._overruns(factor, row), self._working_row()
        with b.if_then(overruns, likely=False):
            self._copy_unpadded(place, spare, factor)
        self._blend(factor, b.select(overruns, spare, b.bitcast(place, spare.type)), None, padded)
        return padded

    def blank(self) -> Any:
        """A padded row of zeros."""
        padded = self._working_row()
        for part in self.parts():
            self.store(self.vector(None), part(padded))
        return padded

    def write(self, padded: Any, factor: Any, row: Any) -> None:
        b, place = self.b, self._row_of(factor, row)
        if not self._size:
            self._copy_unpadded(padded, place, factor)
            return
        spare, overruns = self._spare_row(), self._overruns(factor, row)
        target = b.select(overruns, spare, b.bitcast(place, spare.type))
        self._blend(factor, padded, target, target)
        with b.if_then(overruns, likely=False):
            self._copy_unpadded(spare, place, factor)


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An argument, with its tuples as lists and its arrays as structures."""
    if isinstance(kind, types.BaseTuple):
        items = cgutils.unpack_tuple(builder, value)
        return [_unpack(context, builder, *pair) for pair in zip(kind, items, strict=True)]
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value)
    return value


def sparse_pass(emit: Callable[..., None]) -> Any:
    """An intrinsic `(frame, arguments)` from `emit(Pass, *arguments)`, for every width.

    `frame` is ((first row, last row, offset), CSR starts, CSR columns, table, scratch), where
    `scratch` is two padded rows of zeros. The pass works on that many of the factors' columns,
    from `offset` on. Every array is in C order.
    """

    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        frame, arguments = (
            _unpack(context, b, *pair) for pair in zip(signature.args, values, strict=True)
        )
        itemsize = signature.args[0][-1].dtype.bitwidth // 8
        wide, done = b.append_basic_block(), b.append_basic_block()
        switch = b.switch(b.extract_value(frame[-1].shape, 1), wide)
        for size in (*UNROLLED, None):
            block = b.append_basic_block() if size else wide
            if size:
                switch.add_case(INDEX(size // itemsize), block)
            b.position_at_end(block)
            emit(Pass(b, itemsize, size, frame), *arguments)
            b.branch(done)
        b.position_at_end(done)

    @intrinsic
    def run(_: Any, frame: Any, arguments: Any) -> Any:
        return types.void(frame, arguments), generate

    return run
