"""The gradient of any compiled loss, in one pass over sparse entries.

A loss wants whole vectors of predictions, and these come one at a time. So the pass takes a few
rows in three stages: it predicts their entries, calls the loss's loop on those, and multiplies by
the slopes while the columns are still in cache. It gets that loop as an address, so it is itself
compiled only once.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from manilr.kernels.compiler import kernel
from manilr.kernels.entries import Frame, add_multiples, dot
from manilr.kernels.lanes import Pass, sparse_pass
from manilr.kernels.vectors import INDEX
from manilr.support.types import Array

_RUN = 1024  # entries at a time, or as many more as finish a row


@sparse_pass
def _predict(p: Pass, left: Any, out: Any) -> None:
    for row in p.rows():
        own = p.read(left, row)
        for k, _, right in p.entries(slots=2):
            p.store(p.first(dot(p, own, right)), p.item(out, k))


@sparse_pass
def _multiply(p: Pass, slopes: Any, left: Any, out: Any) -> None:
    for row in p.rows():
        own, row_sum = p.read(left, row), p.blank()
        for k, column_sum, right in p.entries(slots=2):
            slope = p.broadcast(p.load(p.item(slopes, k)), p.lanes)
            add_multiples(p, slope, (column_sum, own), (row_sum, right))
        p.write(row_sum, out, row)


@intrinsic
def _call(_: Any, loop: Any, count: Any, arrays: Any, constants: Any, sums: Any) -> Any:
    def generate(context: Any, b: Any, signature: Any, values: Any) -> None:
        pairs = zip(signature.args[2:], values[2:], strict=True)
        pointers = [context.make_array(kind)(context, b, value).data for kind, value in pairs]
        kind = ir.FunctionType(ir.VoidType(), [INDEX, *(x.type for x in pointers)])
        b.call(b.inttoptr(values[0], kind.as_pointer()), [values[1], *pointers])

    return types.void(types.int64, types.int64, arrays, constants, sums), generate


@kernel
def gradient(
    frame: Frame, loop: int, vectors: Array, constants: Array, left: Array, out: Array, sums: Array
) -> None:
    """As `entries.huber`, with the slopes that `loop` gives, and with its `sums`.

    `vectors` has the address and the item size of each per-entry vector that the loop takes. A size
    of 0 stands for the predictions, and for the slopes that overwrite them.
    """
    (first, last, offset), starts, columns, table, scratch = frame
    longest = 0
    for row in range(first, last):
        longest = max(longest, starts[row + 1] - starts[row])
    staged, arrays = np.empty(_RUN + longest, left.dtype), np.empty(len(vectors), np.int64)
    while first < last:
        start, end = starts[first], first + 1
        while end < last and starts[end] - start < _RUN:
            end += 1
        for k in range(len(vectors)):
            size = vectors[k, 1]
            arrays[k] = vectors[k, 0] + size * start if size else np.int64(staged.ctypes.data)
        run = (first, end, offset), starts, columns, table, scratch
        _predict(run, (left, staged))
        _call(loop, starts[end] - start, arrays, constants, sums)
        _multiply(run, (staged, left, out))
        first = end
