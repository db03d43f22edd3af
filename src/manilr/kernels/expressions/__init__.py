"""Element-wise NumPy functions, compiled to vector code.

`graph` traces a function, `derivatives` differentiates the trace, `functions` reduces it to
arithmetic, `emission` writes that as an LLVM loop, and `machine` compiles and caches the loop.
`program` ties them together.
"""

from manilr.kernels.expressions.derivatives import derivative, second_derivative, variable
from manilr.kernels.expressions.functions import weighted
from manilr.kernels.expressions.graph import Symbol, pure
from manilr.kernels.expressions.program import Compiled

__all__ = [
    "Compiled",
    "Symbol",
    "derivative",
    "pure",
    "second_derivative",
    "variable",
    "weighted",
]
