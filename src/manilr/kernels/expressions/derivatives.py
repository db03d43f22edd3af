"""Symbolic derivatives, in forward mode.

A trace only notes that a derivative is wanted, since it is taken often and compiled once. In
forward mode the derivative of `where` is itself a `where`, so the branch that is not taken may be
NaN. A tangent of zero likewise stays zero, whatever it is multiplied by.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from manilr.kernels.expressions.functions import FORMULAS, difference, scaled
from manilr.kernels.expressions.graph import (
    LOGICAL,
    Graph,
    Node,
    Symbol,
    Untraceable,
    ancestors,
    operands,
    operation,
)

_ROOT_PI, _ROOT_2 = math.sqrt(math.pi), math.sqrt(2)


@operation
def _marked(x: Any, _: Any) -> Any:
    return x


def variable(x: Any, graph: Graph) -> Symbol:
    """A copy of `x`, a symbol or a number, in which derivatives can be taken."""
    return graph.apply(_marked, x, graph.literal(len(graph.nodes)))


def derivative(value: Any, by: Symbol) -> Symbol:
    """At a kink it is the mean of the slopes on either side."""
    return by.graph.apply(derivative, value, by)


def second_derivative(value: Any, by: Symbol) -> Symbol:
    """It is taken from the right, which is exact where kinks cancel, as in abs(x)**2."""
    return by.graph.apply(second_derivative, value, by)


def _power_by_base(x: Any, y: Any, _: Any) -> Any:
    if (n := y.known) is None:
        return scaled(y, x ** (y - 1))
    return n * x ** (n - 1) if n else 0.0


# For each argument, the partial derivative as a function of the arguments and the result.
_PARTIALS: dict[Any, Sequence[Callable[..., Any]]] = {
    _marked: [lambda x, _, out: 1.0],
    np.positive: [lambda x, out: 1.0],
    np.negative: [lambda x, out: -1.0],
    np.add: [lambda a, b, out: 1.0, lambda a, b, out: 1.0],
    np.subtract: [lambda a, b, out: 1.0, lambda a, b, out: -1.0],
    np.multiply: [lambda a, b, out: b, lambda a, b, out: a],
    np.power: [_power_by_base, lambda x, y, out: scaled(out, np.log(x))],
    np.sqrt: [lambda x, out: 0.5 / out],
    np.hypot: [lambda a, b, out: _share(a, out), lambda a, b, out: _share(b, out)],
    np.copysign: [lambda a, b, out: np.sign(a) * np.copysign(1, b), lambda a, b, out: 0.0],
    np.exp: [lambda x, out: out],
    np.expm1: [lambda x, out: np.exp(x)],
    np.log: [lambda x, out: 1 / x],
    np.log1p: [lambda x, out: 1 / (1 + x)],
    np.logaddexp: [
        lambda a, b, out: special.expit(difference(a, b)),
        lambda a, b, out: special.expit(-difference(a, b)),
    ],
    np.tanh: [lambda x, out: 4 * special.expit(2 * x) * special.expit(-(2 * x))],
    np.cosh: [lambda x, out: np.sinh(x)],
    np.sinh: [lambda x, out: np.cosh(x)],
    np.arcsinh: [lambda x, out: 1 / np.hypot(1, x)],
    np.sin: [lambda x, out: np.cos(x)],
    np.cos: [lambda x, out: -np.sin(x)],
    np.tan: [lambda x, out: 1 + out * out],
    np.arctan: [lambda x, out: 1 / (1 + x * x)],
    special.expit: [lambda x, out: out * special.expit(-x)],
    special.erf: [lambda x, out: 2 / _ROOT_PI * np.exp(-x * x)],
    special.erfc: [lambda x, out: -2 / _ROOT_PI * np.exp(-x * x)],
    special.erfcx: [lambda x, out: 2 * x * out - 2 / _ROOT_PI],
    special.ndtr: [lambda x, out: np.exp(-0.5 * x * x) / (_ROOT_2 * _ROOT_PI)],
    special.log_ndtr: [lambda x, out: _ROOT_2 / _ROOT_PI / special.erfcx(-x / _ROOT_2)],
    special.gammaln: [lambda x, out: special.psi(x)],
    special.gamma: [lambda x, out: out * special.psi(x)],
    special.i0: [lambda x, out: special.i1(x)],
    special.i0e: [lambda x, out: special.i1e(x) - np.sign(x) * out],
}
_STEPS = {*LOGICAL, np.sign, np.floor, np.ceil, np.rint, np.trunc}
_KINKS = np.absolute, np.maximum, np.minimum
_DIFFERENTIABLE = {*_PARTIALS, *_STEPS, *_KINKS, np.where, np.divide, scaled}


def _share(side: Any, length: Any) -> Any:
    return np.where(length == 0, 0, side / length)


def _chained(tangent: Any, partial: Any) -> Any:
    """Their product, where None is zero."""
    if tangent is None:
        return None
    if isinstance(partial, float):
        return {0: None, 1: tangent, -1: -tangent}[int(partial)]
    return partial if tangent.known == 1 else scaled(tangent, partial)


def _sum(*terms: Any) -> Any:
    first, *rest = [term for term in terms if term is not None] or [None]
    return sum(rest, first)


def _at_kink(function: Any, arguments: list[Any], tangents: list[Any], from_right: bool) -> Any:
    if function is np.absolute:
        arguments, tangents = [arguments[0], -arguments[0]], [tangents[0], -tangents[0]]
    (a, b), (da, db) = arguments, tangents
    wins = np.less if function is np.minimum else np.greater
    if from_right:
        return np.where(wins(a, b) | ((a == b) & wins(da, db)), da, db)
    return np.where(wins(a, b), da, np.where(a == b, 0.5 * (da + db), db))


def _tangent(out: Symbol, arguments: list[Any], tangents: list[Any], from_right: bool) -> Any:
    function = out.node[0]
    if function in _STEPS:
        return None
    if function is np.where or function in _KINKS:
        tangents = [out.graph.literal(0) if x is None else x for x in tangents]
        if function is np.where:
            return np.where(arguments[0], *tangents[1:])
        return _at_kink(function, arguments, tangents, from_right)
    if function is scaled:
        (a, b), (da, db) = arguments, tangents
        return _sum(_chained(da, b), None if db is None else scaled(a, db))
    if function is np.divide:  # a quotient that has underflowed stays put
        by_top, by_bottom = (_chained(x, 1 / arguments[1]) for x in tangents)
        return _sum(by_top, None if by_bottom is None else -scaled(out, by_bottom))
    if function not in _PARTIALS:
        raise Untraceable(f"the derivative of {function.__name__} is not known")
    pairs = zip(tangents, _PARTIALS[function], strict=False)
    return _sum(*(_chained(x, partial(*arguments, out)) for x, partial in pairs if x is not None))


def _differentiated(value: Symbol, by: Symbol, from_right: bool = False) -> Symbol:
    graph = value.graph
    found: dict[int, Any] = {by.index: graph.literal(1)}
    for index in ancestors(graph.nodes, [value.index]):
        inputs = operands(graph.nodes[index])
        tangents = [found.get(k) for k in inputs]
        if any(x is not None for x in tangents):
            arguments = [Symbol(graph, k) for k in inputs]
            found[index] = _tangent(Symbol(graph, index), arguments, tangents, from_right)
    tangent = found.get(value.index)
    return graph.literal(0) if tangent is None else tangent


class Differentiating(Graph):
    """A graph that works out each derivative as it is added."""

    def apply(self, operation: Any, *arguments: Any) -> Symbol:
        if operation is derivative:
            return _differentiated(*arguments)
        if operation is second_derivative:
            value, by = arguments
            return _differentiated(_differentiated(value, by, True), by, True)
        body = FORMULAS.get(operation) or getattr(operation, "body", None)
        if body and operation not in _DIFFERENTIABLE:
            return body(*(Symbol(self, self.index_of(x)) for x in arguments))
        return super().apply(operation, *arguments)


def is_alias(node: Node) -> bool:
    """Whether a node only renames its first operand."""
    return node[0] is _marked
