"""Products with the weighted values w y, but with w y**2 in the table's first column.

A regression needs both, and a pass for one column costs nearly as much as one for thirty. The
frame must have one of the unrolled widths.
"""

from collections.abc import Callable, Iterator
from typing import Any

from manilr.kernels.compiler import kernel
from manilr.kernels.entries import Frame, reader
from manilr.kernels.lanes import Pass, sparse_pass
from manilr.kernels.vectors import INDEX, INT
from manilr.support.types import Array


def _multipliers(p: Pass, values: Any, weights: Any) -> Callable[[Any], Iterator[Any]]:
    """For an entry, each part of a row and the vector that multiplies it."""
    b, weight_of = p.b, reader(p, weights)
    is_first = b.icmp_signed("==", p.offset, INDEX(0))

    def of_entry(k: Any) -> Iterator[Any]:
        value = p.load(p.item(values, k))
        once = p.times(weight_of(k), value)
        twice = p.times(once, b.select(is_first, value, p.scalar(1)))
        rest = p.broadcast(once, p.lanes)
        for at, part in enumerate(p.parts()):
            yield part, rest if at else b.insert_element(rest, twice, INT(0))

    return of_entry


@sparse_pass
def _gather(p: Pass, values: Any, weights: Any, out: Any) -> None:
    multipliers = _multipliers(p, values, weights)
    for row in p.rows():
        total = p.blank()
        for k, right in p.entries():
            for part, multiplier in multipliers(k):
                p.accumulate(part(total), multiplier, p.load(part(right)))
        p.write(total, out, row)


@kernel
def gather(frame: Frame, values: Array, weights: Array, out: Array) -> None:
    _gather(frame, (values, weights, out))


@sparse_pass
def _scatter(p: Pass, values: Any, weights: Any, left: Any) -> None:
    multipliers = _multipliers(p, values, weights)
    for row in p.rows():
        own = p.read(left, row)
        for k, total in p.entries():
            for part, multiplier in multipliers(k):
                p.accumulate(part(total), multiplier, p.load(part(own)))


@kernel
def scatter(frame: Frame, values: Array, weights: Array, left: Array) -> None:
    _scatter(frame, (values, weights, left))
