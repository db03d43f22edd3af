"""From a function to a loop: trace it, and look the trace up among the compiled programs.

Tracing takes some tens of microseconds, so it is done anew for each pass over the data. A function
is therefore always taken as it now is, whatever has become of its globals.
"""

from __future__ import annotations

import ctypes
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from manilr.kernels.expressions import machine
from manilr.kernels.expressions.derivatives import Differentiating, is_alias
from manilr.kernels.expressions.emission import emit
from manilr.kernels.expressions.functions import FORMULAS, scaled
from manilr.kernels.expressions.graph import (
    CONSTANT,
    INPUT,
    LITERAL,
    Graph,
    Node,
    Symbol,
    Untraceable,
    ancestors,
    operands,
)
from manilr.support.targets import extras_of
from manilr.support.types import Array

_MOST_NODES = 20_000  # of arithmetic. More would take seconds to compile.
# On single numbers these are ten times as quick as NumPy's functions.
_ON_SCALARS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.where: lambda condition, a, b: a if condition else b,
    scaled: lambda factor, x: factor and factor * x,
}


class _Lowering(Graph):
    """A graph that holds each function as its formula."""

    def apply(self, operation: Any, *arguments: Any) -> Symbol:
        symbols = [Symbol(self, self.index_of(x)) for x in arguments]
        if operation in FORMULAS:
            return FORMULAS[operation](*symbols)
        if operation is np.multiply and symbols[0].known == 1:
            return symbols[1]
        if operation is np.absolute and symbols[0].node[0] is np.negative:
            return self.add(operation, symbols[0].node[1])  # so that f(x) and f(-x) share work
        return super().apply(operation, *symbols)


class Program:
    """A compiled trace. `reads` are the positions of the arrays that it needs.

    What is the same for all entries is left to NumPy, which works it out in double precision.
    """

    def __init__(self, nodes: Sequence[Node], roots: Sequence[int], vectors: int, dtype: Any):
        self.vectors, self.sums = vectors, len(roots) - vectors
        whole = Differentiating(dtype, literal=True)
        found: dict[int, Symbol] = {}
        for k in ancestors(nodes, roots):
            inputs = [found[j] for j in operands(nodes[k])]
            found[k] = whole.apply(nodes[k][0], *inputs) if inputs else whole.add(*nodes[k])
        roots = [found[k].index for k in roots]
        live = {k: whole.nodes[k] for k in ancestors(whole.nodes, roots)}
        read = [node for node in live.values() if node[0] is INPUT]
        self.reads = [node[1] for node in read]
        # As in NumPy, wide integers need double precision.
        self.dtype = np.result_type(
            whole.dtype, *(node[2] for node in read if node[2] in "dilqILQ")
        )
        graph = _Lowering(self.dtype, literal=True)
        outputs = self._lower(live, roots, graph)
        if len(graph.nodes) > _MOST_NODES:
            raise Untraceable("it is too long")
        self.loop = machine.load(emit(graph, outputs[:vectors], outputs[vectors:]))
        self.address = ctypes.cast(self.loop, ctypes.c_void_p).value

    def _lower(self, nodes: dict[int, Node], roots: Sequence[int], graph: Graph) -> list[int]:
        self._uniform: dict[int, Node] = {}
        self._passed: list[int] = []  # the uniform nodes that the loop gets as constants
        found: dict[int, Symbol] = {}

        def symbol(k: int) -> Symbol:
            if k not in found:
                found[k] = graph.add(CONSTANT, len(self._passed))
                self._passed.append(k)
            return found[k]

        for k, node in nodes.items():
            if node[0] is INPUT:
                found[k] = graph.add(INPUT, self.reads.index(node[1]), node[2])
            elif all(j in self._uniform for j in operands(node)):
                self._uniform[k] = node
                if node[0] is LITERAL:
                    found[k] = graph.add(*node)
            elif is_alias(node):
                found[k] = symbol(node[1])
            else:
                found[k] = graph.apply(node[0], *map(symbol, node[1:]))
        return [symbol(k).index for k in roots]

    def constants_for(self, numbers: Sequence[float]) -> Array:
        """The loop's constants, given those of the trace."""
        values: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for k, (operation, *rest) in self._uniform.items():
                if operation is CONSTANT:
                    value = numbers[rest[0]]
                elif operation is LITERAL:
                    value = float.fromhex(rest[0])
                else:
                    value = (_ON_SCALARS.get(operation) or operation)(*map(values.get, rest))
                values[k] = value if type(value) is np.float64 else np.float64(value)
        return np.array([values[k] for k in self._passed], np.float64)


@lru_cache(maxsize=1024)
def _program(*trace: Any) -> Program | None:
    try:
        with machine.lock:
            return Program(*trace)
    except Untraceable:
        return None


class Bound(NamedTuple):
    """A program, with the numbers that its function held when it was traced."""

    program: Program
    constants: Array

    def inputs(self, arguments: Sequence[Any]) -> list[Array]:
        arrays = _arrays(arguments)
        return [arrays[k] for k in self.program.reads]


def _arrays(arguments: Sequence[Any]) -> list[Array]:
    return [x for each in arguments if each is not None for x in (each, *extras_of(each).values())]


def _address(array: Array) -> int:
    if array.size and array.flags.writeable:  # this way takes a third of the time
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def _trace(function: Callable[..., Any], arguments: Sequence[Any]) -> Bound | None:
    graph = Graph(arguments[0].dtype)

    def symbol(array: Array) -> Any:
        own = graph.add(INPUT, len(graph.nodes), array.dtype.char if array.dtype.isnative else "V")
        own.extras = {name: symbol(extra) for name, extra in extras_of(array).items()}
        return own

    try:
        vectors, summands = function(*[x if x is None else symbol(x) for x in arguments])
        roots = tuple(map(graph.index_of, (*vectors, *summands)))
    except Exception:  # if the fault is the function's own, it will show on arrays too
        return None
    program = _program(tuple(graph.nodes), roots, len(vectors), graph.dtype)
    return None if program is None else Bound(program, program.constants_for(graph.constants))


class Compiled:
    """`function(*arrays)` as one loop. Make one for each pass over the data.

    The function gets arrays of one shape, which may have extras, or None. The first is real, and
    sets the least precision. It returns a list of vectors, and a list of vectors to be summed.
    `check(program, arrays)` may refuse a program.
    """

    def __init__(
        self, function: Callable[..., Any], check: Callable[..., bool] | None = None
    ) -> None:
        self._function, self._check = function, check
        self._traces: dict[Any, Bound | None] = {}

    def __reduce__(self) -> Any:
        return Compiled, (self._function, self._check)  # another process has its own programs

    def bound(self, *arguments: Any) -> Bound | None:
        """The program for arrays like these, or None if the function cannot be traced."""
        types = tuple(x if x is None else (x.dtype, *extras_of(x)) for x in arguments)
        if types not in self._traces:
            bound = _trace(self._function, arguments)
            refused = bound and self._check and not self._check(bound.program, arguments)
            self._traces[types] = None if refused else bound
        return self._traces[types]

    def __call__(self, *arguments: Any) -> tuple[list[Array], Array] | None:
        """The vectors and the sums, or None if the function cannot be traced."""
        if (bound := self.bound(*arguments)) is None:
            return None
        (program, constants), shape = bound, arguments[0].shape
        inputs = [
            np.ascontiguousarray(x if x.shape == shape else np.broadcast_to(x, shape))
            for x in bound.inputs(arguments)
        ]
        vectors = [np.empty(shape, program.dtype) for _ in range(program.vectors)]
        sums = np.zeros(program.sums)
        addresses = list(map(_address, (*inputs, *vectors)))
        arrays = (ctypes.c_void_p * len(addresses))(*addresses)
        program.loop(arguments[0].size, arrays, _address(constants), _address(sums))
        return vectors, sums
