"""A graph of arithmetic as one LLVM loop over vectors.

    void loop(int64 count, void **arrays, double *constants, double *sums)

`arrays` are the inputs and then the outputs, which may overwrite them. The loop adds to `sums`.
Nothing is reordered or fused unasked, so what cancels exactly in NumPy does so here.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from manilr.kernels.expressions import functions
from manilr.kernels.expressions.graph import (
    COMPARISONS,
    CONNECTIVES,
    CONSTANT,
    INPUT,
    LITERAL,
    Graph,
    Node,
    Untraceable,
    ancestors,
    operands,
)
from manilr.kernels.expressions.machine import ENTRY, scalar_function
from manilr.kernels.vectors import INDEX, INT, Arithmetic

_BYTES = 64  # of a vector. Where that takes several registers, their chains of steps overlap.
_DOUBLE, _BYTE, _BIT = ir.DoubleType(), ir.IntType(8), ir.IntType(1)
_INSTRUCTIONS: dict[Any, str] = {np.add: "fadd", np.subtract: "fsub", np.negative: "fneg"}
_INSTRUCTIONS |= {np.multiply: "fmul", np.divide: "fdiv"}
_ON_BITS = dict(zip(CONNECTIVES, ("and_", "or_", "xor", "not_"), strict=True))
_INTRINSICS = {np.absolute: "fabs", functions.multiply_add: "fmuladd"}
_INTRINSICS |= {f: f.__name__ for f in (np.sqrt, np.floor, np.ceil, np.rint, np.trunc, np.copysign)}


def _element(dtype: np.dtype[Any]) -> Any:
    if dtype.kind in "biu":
        return ir.IntType(8 * dtype.itemsize)
    if dtype.char not in "fd":
        raise Untraceable(f"it reads an array of {dtype}")
    return _DOUBLE if dtype.char == "d" else ir.FloatType()


class _Operations(Arithmetic):
    """Emits the nodes of a graph, on vectors of numbers or of bits."""

    def __init__(self, builder: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(builder)
        self.lanes, self._info = _BYTES // dtype.itemsize, np.finfo(dtype)
        self.real = self.vector(_element(dtype))
        self._whole = self.vector(ir.IntType(self._info.bits))

    def vector(self, element: Any) -> Any:
        return ir.VectorType(element, self.lanes)

    def filled(self, value: Any, kind: Any = None) -> Any:
        with np.errstate(over="ignore"):
            value = value if kind else float(self._info.dtype.type(value))
        return (kind or self.real)([value] * self.lanes)

    def converted(self, x: Any, kind: Any, signed: bool = False) -> Any:
        if x.type == kind:
            return x
        if isinstance(x.type.element, ir.IntType):
            return (self.b.sitofp if signed else self.b.uitofp)(x, kind)
        return (self.b.fpext if kind.element == _DOUBLE else self.b.fptrunc)(x, kind)

    def _truth(self, x: Any) -> Any:
        return x if x.type.element == _BIT else self.b.fcmp_unordered("!=", x, self.filled(0))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        module, kind = self.b.module, ir.FunctionType(result, [x.type for x in arguments])
        return self.b.call(module.globals.get(name) or ir.Function(module, kind, name), arguments)

    def _lane_by_lane(self, function: Any, x: Any) -> Any:
        name, *flags = scalar_function(function)
        x = out = self.converted(x, self.vector(_DOUBLE))
        for lane in map(INT, range(self.lanes)):
            value = self._call(name, _DOUBLE, self.b.extract_element(x, lane), *map(INT, flags))
            out = self.b.insert_element(out, value, lane)
        return self.converted(out, self.real)

    def _part_of_float(self, function: Any, x: Any) -> Any:
        b, digits, bias = self.b, self._info.nmant, self._info.maxexp - 1

        def whole(value: int) -> Any:
            return self.filled(value, self._whole)

        # Added to 2**digits, a small whole number lies in the lowest bits of a float.
        shifted = self.filled(2.0**digits + bias)
        if function is functions.power_of_two:
            bits = b.bitcast(b.fadd(x, shifted), self._whole)
            return b.bitcast(b.shl(bits, whole(digits)), self.real)
        # The exponent is made to step at the root of 2, and not at 1.
        least = int(np.array(math.sqrt(0.5), self._info.dtype).view(f"i{self._info.bits // 8}"))
        bits = b.add(b.bitcast(x, self._whole), whole((bias << digits) - least))
        if function is functions.mantissa:
            return b.bitcast(b.add(b.and_(bits, whole(2**digits - 1)), whole(least)), self.real)
        bits = b.or_(b.lshr(bits, whole(digits)), whole((bias + digits) << digits))
        return b.fsub(b.bitcast(bits, self.real), shifted)

    def apply(self, function: Any, arguments: list[Any]) -> Any:
        b = self.b
        if function in _ON_BITS:
            return getattr(b, _ON_BITS[function])(*map(self._truth, arguments))
        if function is np.where:
            choices = (self.converted(x, self.real) for x in arguments[1:])
            return b.select(self._truth(arguments[0]), *choices)
        numbers = [self.converted(x, self.real) for x in arguments]
        if function is np.positive:
            return numbers[0]
        if function in _INSTRUCTIONS:
            return getattr(b, _INSTRUCTIONS[function])(*numbers)
        if function in COMPARISONS:
            compare = b.fcmp_unordered if function is np.not_equal else b.fcmp_ordered
            return compare(COMPARISONS[function], *numbers)
        if function in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[function]}.v{self.lanes}f{self._info.bits}"
            return self._call(name, self.real, *numbers)
        if function in (functions.power_of_two, functions.exponent, functions.mantissa):
            return self._part_of_float(function, *numbers)
        return self._lane_by_lane(function, numbers[0])


class _Stream:
    """One array. Its last entries, too few for a vector, pass through a buffer."""

    def __init__(self, b: Any, address: Any, kind: Any, whole: Any, count: Any) -> None:
        self._b, self.kind, self._whole = b, kind, whole
        self._start, self._buffer = b.bitcast(address, kind.element.as_pointer()), b.alloca(kind)
        b.store(kind(None), self._buffer)
        self._ends = [b.gep(self._start, [whole]), self._buffer]
        self._rest = b.sub(count, whole)

    def copy_end(self, inwards: bool, itemsize: int) -> None:
        b = self._b
        source, target = (b.bitcast(x, _BYTE.as_pointer()) for x in self._ends[:: 2 * inwards - 1])
        memcpy = b.module.declare_intrinsic("llvm.memcpy", [target.type, source.type, INDEX])
        b.call(memcpy, [target, source, b.mul(self._rest, INDEX(itemsize)), _BIT(0)])

    def at(self, position: Any) -> Any:
        b = self._b
        inside = b.bitcast(b.gep(self._start, [position]), self.kind.as_pointer())
        return b.select(b.icmp_signed("<", position, self._whole), inside, self._buffer)


def emit(graph: Graph, vectors: Sequence[int], summands: Sequence[int]) -> str:
    """The loop that writes the nodes `vectors`, and sums the nodes `summands`."""
    doubles, addresses = _DOUBLE.as_pointer(), _BYTE.as_pointer().as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [INDEX, addresses, doubles, doubles])
    function = ir.Function(ir.Module(), kind, ENTRY)
    count, arrays, constants, sums = function.args
    before, loop, after = (function.append_basic_block() for _ in range(3))
    b = ir.IRBuilder(before)
    on = _Operations(b, graph.dtype)
    wide, whole = on.vector(_DOUBLE), b.and_(count, INDEX(-on.lanes))
    nodes: dict[int, Node] = {
        k: graph.nodes[k] for k in ancestors(graph.nodes, [*vectors, *summands])
    }

    def stream(position: int, dtype: np.dtype[Any]) -> _Stream:
        address = b.load(b.gep(arrays, [INDEX(position)]))
        return _Stream(b, address, on.vector(_element(dtype)), whole, count)

    values, inputs = {}, {}
    for k, node in nodes.items():
        if node[0] is LITERAL:
            values[k] = on.filled(float.fromhex(node[1]))
        elif node[0] is CONSTANT:
            number = b.load(b.gep(constants, [INDEX(node[1])]))
            values[k] = on.converted(on.broadcast(number, on.lanes), on.real)
        elif node[0] is INPUT:
            inputs[k] = stream(node[1], np.dtype(node[2]))
            inputs[k].copy_end(True, np.dtype(node[2]).itemsize)
    first = sum(node[0] is INPUT for node in graph.nodes)
    outputs = [stream(first + k, graph.dtype) for k in range(len(vectors))]
    b.branch(loop)

    b.position_at_end(loop)
    position, totals = b.phi(INDEX), [b.phi(wide) for _ in summands]
    for k, node in nodes.items():
        if k in inputs:
            loaded = b.load(inputs[k].at(position), align=1)
            values[k] = on.converted(loaded, on.real, np.dtype(node[2]).kind == "i")
        elif k not in values:
            values[k] = on.apply(node[0], [values[j] for j in operands(node)])
    for k, output in zip(vectors, outputs, strict=True):
        b.store(on.converted(values[k], output.kind), output.at(position), align=1)
    left = on.broadcast(b.sitofp(b.sub(count, position), on.real.element), on.lanes)
    inside = b.fcmp_ordered("<", on.real([float(k) for k in range(on.lanes)]), left)
    terms = (b.select(inside, on.converted(values[k], on.real), on.filled(0)) for k in summands)
    grown = [b.fadd(x, on.converted(term, wide)) for x, term in zip(totals, terms, strict=True)]
    following = b.add(position, INDEX(on.lanes))
    for phi, later in zip([position, *totals], [following, *grown], strict=True):
        phi.add_incoming(phi.type(None), before)
        phi.add_incoming(later, loop)
    b.cbranch(b.icmp_signed("<", following, count), loop, after)

    b.position_at_end(after)
    for output in outputs:
        output.copy_end(False, graph.dtype.itemsize)
    for k, total in enumerate(grown):
        place = b.gep(sums, [INDEX(k)])
        b.store(b.fadd(b.load(place), on.first(on.fold(total, 1))), place)
    b.ret_void()
    return str(function.module)
