"""Passes over some rows of a sparse matrix. `lanes` describes the `frame` that each one takes.

R is a right factor in the frame's table. Per-entry vectors start at the first row's
first entry. An input vector may instead hold one number, which stands for every entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from manilr.kernels.compiler import kernel
from manilr.kernels.lanes import Pass, sparse_pass
from manilr.kernels.vectors import INDEX
from manilr.support.types import Array

Frame = tuple[tuple[int, int, int], Array, Array, Array, Array]
_DOUBLE = ir.DoubleType()
_DOUBLES = ir.VectorType(_DOUBLE, 4)


def reader(p: Pass, vector: Any) -> Callable[[Any], Any]:
    step = p.b.zext(p.b.icmp_signed(">", vector.nitems, INDEX(1)), INDEX)
    return lambda k: p.load(p.item(vector, p.b.mul(k, step)))


def dot(p: Pass, own: Any, other: Any) -> Any:
    """In every lane of a vector of 32 bytes."""
    total = p.zero()
    for part in p.parts():
        p.accumulate(total, p.load(part(own)), p.load(part(other)))
    return p.everywhere_sum(p.fold(p.load(total), 4 if p.scalar == _DOUBLE else 8))


def add_multiples(p: Pass, by: Any, *pairs: tuple[Any, Any]) -> None:
    """target += by * source, for each pair of padded rows. `by` has one number in every lane."""
    multiple = p.shuffle(by, by, [k % by.type.count for k in range(p.lanes)])
    for part in p.parts():
        for target, source in pairs:
            p.accumulate(part(target), multiple, p.load(part(source)))


def _widened(p: Pass, value: Any, kind: Any) -> Any:
    return value if value.type == kind else p.b.fpext(value, kind)


def _unless_hidden(p: Pass, value: Any, weight: Any) -> Any:
    return p.b.select(p.b.fcmp_unordered("!=", weight, p.scalar(0)), value, p.scalar(0))


@sparse_pass
def _sample(p: Pass, left: Any, out: Any) -> None:
    for row in p.rows():
        own = p.read(left, row)
        for k, right in p.entries():
            p.store(p.first(dot(p, own, right)), p.item(out, k))


@kernel
def sample(frame: Frame, left: Array, out: Array) -> None:
    """Write the entries of `left @ R.T` that these rows observe."""
    _sample(frame, (left, out))


@sparse_pass
def _gather(p: Pass, entries: Any, out: Any) -> None:
    entry = reader(p, entries)
    for row in p.rows():
        total = p.blank()
        for k, right in p.entries():
            add_multiples(p, p.broadcast(entry(k), p.lanes), (total, right))
        p.write(total, out, row)


@kernel
def gather(frame: Frame, entries: Array, out: Array) -> None:
    """Write these rows of G @ R, where G holds `entries`."""
    _gather(frame, (entries, out))


@sparse_pass
def _scatter(p: Pass, entries: Any, left: Any) -> None:
    entry = reader(p, entries)
    for row in p.rows():
        own = p.read(left, row)
        for k, total in p.entries():
            add_multiples(p, p.broadcast(entry(k), p.lanes), (total, own))


@kernel
def scatter(frame: Frame, entries: Array, left: Array) -> None:
    """Add G.T @ left to the table, where G holds `entries`."""
    _scatter(frame, (entries, left))


def _gradient(p: Pass, left: Any, out: Any, loss: Any, terms: Callable[[Any, Any], Any]) -> None:
    """`terms(k, prediction)` gives the slope, and a number whose product with it is the loss."""
    total = p.variable(_DOUBLE(0))
    for row in p.rows():
        own, row_sum = p.read(left, row), p.blank()
        for k, column_sum, right in p.entries(slots=2):
            slope, rest = terms(k, dot(p, own, right))
            add_multiples(p, slope, (column_sum, own), (row_sum, right))
            p.accumulate(total, *(_widened(p, p.first(x), _DOUBLE) for x in (slope, rest)))
        p.write(row_sum, out, row)
    p.store(p.load(total), loss.data)


@sparse_pass
def _squares(p: Pass, values: Any, left: Any, out: Any, loss: Any) -> None:
    def terms(k: Any, prediction: Any) -> Any:
        error = p.minus(prediction, p.broadcast(p.load(p.item(values, k)), prediction.type.count))
        return error, error

    _gradient(p, left, out, loss, terms)


@kernel
def squares(frame: Frame, values: Array, left: Array, out: Array) -> float:
    """`huber` without weights or a cap. Each entry is one long chain of steps that wait for one
    another, so this shorter one is much faster."""
    loss = np.empty(1)
    _squares(frame, (values, left, out, loss))
    return loss[0] / 2


@sparse_pass
def _huber(p: Pass, values: Any, weights: Any, cap: Any, left: Any, out: Any, loss: Any) -> None:
    b, weight_of = p.b, reader(p, weights)

    def terms(k: Any, prediction: Any) -> Any:
        weight = weight_of(k)
        scalars = _unless_hidden(p, p.load(p.item(values, k)), weight), weight, b.fneg(cap), cap
        value, weight, low, high = (p.broadcast(x, prediction.type.count) for x in scalars)
        error = p.minus(prediction, value)
        slope = b.select(b.fcmp_ordered(">", low, error), low, error)
        slope = b.select(b.fcmp_ordered("<", high, slope), high, slope)
        return p.times(weight, slope), p.add(error, p.times(slope, slope.type(-0.5)))

    _gradient(p, left, out, loss, terms)


@kernel
def huber(frame: Frame, values: Array, weights: Array, cap: Any, left: Array, out: Array) -> float:
    """The Huber loss at `left @ R.T`, with R in the table's second slot. With G its gradient,
    write these rows of G @ R, and add G.T @ left to the first slot."""
    loss = np.empty(1)
    _huber(frame, (values, weights, cap, left, out, loss))
    return loss[0]


@sparse_pass
def _line(p: Pass, values: Any, weights: Any, left: Any, move: Any, out: Any) -> None:
    b, weight_of = p.b, reader(p, weights)
    totals = [p.variable(_DOUBLES(None)) for _ in range(2)]
    for row in p.rows():
        own, d_own = p.read(left, row), p.read(move, row)
        for k, right, d_right in p.entries(slots=2):
            weight, dots = weight_of(k), [p.zero() for _ in range(3)]
            for part in p.parts():
                for i, x in enumerate((own, d_own)):
                    for j, y in enumerate((right, d_right)):
                        p.accumulate(dots[i + j], p.load(part(x)), p.load(part(y)))
            terms = p.sums(*map(p.load, (*dots, dots[2])))
            value = _unless_hidden(p, p.load(p.item(values, k)), weight)
            terms = p.minus(terms, b.insert_element(terms.type(None), value, INDEX(0)))
            weighted = p.times(terms, p.broadcast(weight, 4))
            terms, weighted = (_widened(p, x, _DOUBLES) for x in (terms, weighted))
            for lane, total in enumerate(totals, 1):
                p.accumulate(total, weighted, p.shuffle(terms, terms, [lane] * 4))
    for k, total in enumerate(totals):
        p.store(p.load(total), b.bitcast(p.item(out, INDEX(4 * k)), _DOUBLES.as_pointer()))


@kernel
def line(frame: Frame, values: Array, weights: Array, left: Array, move: Array, out: Array) -> None:
    """With dR in the table's second slot, the errors of (left + t move) @ (R + t dR).T are
    e + t a + t**2 b. Write the weighted sums of (a, b) times (e, a, b, b), as a 2 x 4 array."""
    _line(frame, (values, weights, left, move, out))
