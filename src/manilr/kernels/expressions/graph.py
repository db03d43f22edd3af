"""Tracing: a `Symbol` stands in for an array, and records what NumPy is asked to do with it.

A node is a tuple of an operation and the indices of earlier nodes, or else one of three leaves:
(INPUT, position, type code), (CONSTANT, position) and (LITERAL, number in hexadecimal). The value
of a constant is kept apart from the nodes, so that one compiled loop serves for any value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from manilr.support.targets import Targets

Node: TypeAlias = tuple[Any, ...]

INPUT, CONSTANT, LITERAL = "input", "constant", "literal"
COMPARISONS = {
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "==",
    np.not_equal: "!=",
}
CONNECTIVES = np.logical_and, np.logical_or, np.logical_xor, np.logical_not
LOGICAL = {*COMPARISONS, *CONNECTIVES, np.isnan, np.isinf, np.isfinite}
_ON_TRUTHS = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.add: np.logical_or,
    np.multiply: np.logical_and,
}
# These whole and half powers become products and a root, so each is compiled apart.
_SIMPLE_POWERS = frozenset(k / 2 for k in range(-16, 17))


class Untraceable(TypeError):
    """The function does something that no element-wise expression can."""


def operands(node: Node) -> Node:
    return () if isinstance(node[0], str) else node[1:]


def ancestors(nodes: Sequence[Node], roots: Iterable[int]) -> list[int]:
    """The roots and all that they depend on, in order."""
    needed = set(roots)
    for index in range(max(needed, default=-1), -1, -1):
        if index in needed:
            needed.update(operands(nodes[index]))
    return sorted(needed)


class Graph:
    """Nodes without repeats, computed in `dtype`. Numbers in it are constants, or `literal`."""

    def __init__(self, dtype: Any, literal: bool = False) -> None:
        self.dtype, self._literal = np.dtype(dtype), literal
        self.nodes: list[Node] = []
        self.constants: list[float] = []
        self._indices: dict[Node, int] = {}
        self._numbers: dict[int, tuple[Any, int]] = {}

    def _index(self, node: Node) -> int:
        index = self._indices.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def add(self, *node: Any) -> Symbol:
        return Symbol(self, self._index(node))

    def literal(self, number: float) -> Symbol:
        return self.add(LITERAL, float(number).hex())

    def index_of(self, x: Any) -> int:
        """The node of a symbol, or of a number."""
        if type(x) is Symbol:
            if x.graph is not self:
                raise Untraceable("it keeps an array from an earlier call")
            return x.index
        if not isinstance(x, (float, int)):
            x = np.asarray(x)
            if x.size != 1 or x.dtype.kind not in "biuf":
                raise Untraceable("it holds an array, or something other than a real number")
            x = x.item()
        if self._literal:
            return self.literal(x).index
        # By identity: if equal values were merged, the nodes would depend on those values.
        if id(x) not in self._numbers:
            self._numbers[id(x)] = x, self._index((CONSTANT, len(self.constants)))
            self.constants.append(float(x))
        return self._numbers[id(x)][1]

    def apply(self, operation: Any, *arguments: Any) -> Symbol:
        return Symbol(self, self._index((operation, *map(self.index_of, arguments))))


def operation(function: Callable[..., Any]) -> Any:
    """Make `function` one node of a trace, as NumPy's own functions are."""

    @wraps(function)
    def dispatch(*arguments: Any) -> Any:
        for x in arguments:
            if type(x) is Symbol:
                return x.graph.apply(dispatch, *arguments)
        return function(*arguments)

    return dispatch


def pure(function: Callable[..., Any]) -> Any:
    """The same for a function that depends on its arguments alone. Its body is traced only when it
    is compiled, which makes a long formula as quick to trace as a short one."""
    node = operation(function)
    node.body = function
    return node


def _is_truth(x: Any) -> bool:
    return x.is_truth if type(x) is Symbol else isinstance(x, (bool, np.bool_))


class Symbol(NDArrayOperatorsMixin):
    """A vector of unknown length. Like an array, it can be changed in place."""

    ndim = 1
    extras = Targets.extras

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    @property
    def node(self) -> Node:
        return self.graph.nodes[self.index]

    @property
    def is_truth(self) -> bool:
        node = self.graph.nodes[self.index]
        return node[0] in LOGICAL or (node[0] is INPUT and node[2] == "?")

    @property
    def known(self) -> float | None:
        """Its value, if it is a literal."""
        return float.fromhex(self.node[1]) if self.node[0] is LITERAL else None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool) if self.is_truth else self.graph.dtype

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        out, mask = options.pop("out", (None,))[0], options.pop("where", True)
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            raise Untraceable(f"it calls {ufunc.__name__} in a way that is not element-wise")
        if ufunc in _ON_TRUTHS and _is_truth(inputs[0]) and _is_truth(inputs[-1]):
            ufunc = _ON_TRUTHS[ufunc]
        elif ufunc is np.power and np.isscalar(inputs[1]) and inputs[1] in _SIMPLE_POWERS:
            inputs = inputs[0], self.graph.literal(inputs[1])  # type: ignore[arg-type]
        result = self.graph.apply(ufunc, *inputs)
        if out is None:
            return result
        if type(out) is not Symbol:
            raise Untraceable("it writes to an array of its own")
        out.index = (
            result if mask is True else self.graph.apply(np.where, mask, result, out)
        ).index
        return out

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function not in _ARRAY_FUNCTIONS:
            raise Untraceable(f"it calls {function.__name__}")
        return _ARRAY_FUNCTIONS[function](self.graph, *arguments, **options)

    def __getitem__(self, mask: Any) -> Symbol:
        """All entries are computed, and the assignment that follows picks those of the mask."""
        if type(mask) is not Symbol or not mask.is_truth:
            raise Untraceable("it picks entries by position")
        return self.copy()

    def __setitem__(self, mask: Any, values: Any) -> None:
        self.index = self.graph.apply(np.where, mask, values, self[mask]).index

    def copy(self) -> Symbol:
        twin = Symbol(self.graph, self.index)
        twin.extras = self.extras
        return twin

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """Asking for double precision anywhere gives it to the whole expression."""
        dtype = np.dtype(dtype)
        if dtype.kind == "b":
            return self != 0
        if self.is_truth:
            return self.graph.apply(np.positive, self)
        if dtype.kind != "f":
            return np.trunc(self)
        self.graph.dtype = np.promote_types(self.graph.dtype, dtype)
        return self.copy()

    def clip(self, min: Any = None, max: Any = None) -> Any:
        raised = self if min is None else np.maximum(self, min)
        return raised if max is None else np.minimum(raised, max)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable("it needs the array's values or its length")

    __array__ = __bool__ = __float__ = __index__ = __iter__ = __len__ = _refuse


def _filled(graph: Graph, like: Any, fill_value: Any, dtype: Any = None) -> Symbol:
    return Symbol(graph, graph.index_of(fill_value)).astype(dtype or like.dtype)


def _clip(graph: Graph, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    return Symbol(graph, graph.index_of(a)).clip(**{"min": a_min, "max": a_max} | named)


def _select(graph: Graph, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = graph.apply(np.where, condition, choice, default)
    return default


_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda graph, mask, a, b: graph.apply(np.where, mask, a, b),
    np.clip: _clip,
    np.select: _select,
    np.full_like: _filled,
    np.zeros_like: lambda graph, a, dtype=None: _filled(graph, a, 0.0, dtype),
    np.empty_like: lambda graph, a, dtype=None: _filled(graph, a, 0.0, dtype),
    np.ones_like: lambda graph, a, dtype=None: _filled(graph, a, 1.0, dtype),
    np.copy: lambda _, a: a.copy(),
    np.round: lambda _, a: np.rint(a),
    np.ndim: lambda _, a: 1,
}
