"""Arithmetic on explicit LLVM vectors, which LLVM lowers to whatever the processor has."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_FAST = ("reassoc", "contract", "nsz")
_IN_ORDER = ("nsz",)  # numba would put its own flags on an instruction that had none
INDEX, INT = ir.IntType(64), ir.IntType(32)


class Arithmetic:
    """Emits operations on scalars and vectors."""

    def __init__(self, builder: Any) -> None:
        self.b = builder

    def add(self, x: Any, y: Any) -> Any:
        return self.b.fadd(x, y, flags=_FAST)

    def minus(self, x: Any, y: Any) -> Any:
        return self.b.fsub(x, y, flags=_IN_ORDER)

    def times(self, x: Any, y: Any) -> Any:
        return self.b.fmul(x, y, flags=_FAST)

    def accumulate(self, pointer: Any, x: Any, y: Any) -> None:
        self.store(self.add(self.times(x, y), self.load(pointer)), pointer)

    def load(self, pointer: Any) -> Any:
        return self.b.load(pointer, align=4)

    def store(self, value: Any, pointer: Any) -> None:
        self.b.store(value, pointer, align=4)

    def variable(self, value: Any) -> Any:
        pointer = cgutils.alloca_once(self.b, value.type)
        self.b.store(value, pointer)
        return pointer

    def item(self, array: Any, index: Any) -> Any:
        return self.b.gep(array.data, [index])

    def shuffle(self, x: Any, y: Any, lanes: Sequence[int]) -> Any:
        return self.b.shuffle_vector(x, y, ir.VectorType(INT, len(lanes))(list(lanes)))

    def broadcast(self, scalar: Any, lanes: int) -> Any:
        one = self.b.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, INT(0))
        return self.shuffle(one, one, [0] * lanes)

    def fold(self, vector: Any, lanes: int) -> Any:
        """A vector of fewer lanes that has the same sum."""
        while (half := vector.type.count // 2) >= lanes:
            vector = self.add(
                *(self.shuffle(vector, vector, range(k, k + half)) for k in (0, half))
            )
        return vector

    def first(self, vector: Any) -> Any:
        return self.b.extract_element(vector, INT(0))

    def everywhere_sum(self, vector: Any) -> Any:
        """The sum in every lane, which is ready sooner than a sum and then a broadcast."""
        lanes = vector.type.count
        for bit in range(lanes.bit_length() - 1):
            swapped = self.shuffle(vector, vector, [k ^ (1 << bit) for k in range(lanes)])
            vector = self.b.fadd(vector, swapped, flags=_IN_ORDER)
        return vector

    def sums(self, *vectors: Any) -> Any:
        """The sums of four vectors as one vector, in fewer steps than they would take apart."""

        def merged(x: Any, y: Any, first: list[int], second: list[int]) -> Any:
            return self.add(self.shuffle(x, y, first), self.shuffle(x, y, second))

        a, b, c, d = (self.fold(vector, 4) for vector in vectors)
        ab, cd = (merged(x, y, [0, 4, 2, 6], [1, 5, 3, 7]) for x, y in ((a, b), (c, d)))
        return merged(ab, cd, [0, 1, 4, 5], [2, 3, 6, 7])
