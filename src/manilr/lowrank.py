"""A matrix held as the product of two thin factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manilr.kernels import linalg
from manilr.support.checks import check_indices, check_memory
from manilr.support.types import Array, Shape

_CHUNK = 4096  # cells looked up at a time, so that the gathered rows stay in cache


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """The matrix ``left @ right.T``, which becomes dense only on request.

    Parameters
    ----------
    left : array of shape (m, rank)
    right : array of shape (n, rank)

    Examples
    --------
    >>> matrix = LowRank([[1.0], [2.0]], [[3.0], [4.0], [5.0]])
    >>> matrix.shape, matrix.rank
    ((2, 3), 1)
    >>> matrix.at([0, 1], [2, 0])
    array([5., 6.])
    """

    left: Array
    right: Array

    def __post_init__(self) -> None:
        left, right = np.asarray(self.left), np.asarray(self.right)
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[1]:
            raise ValueError(
                "left and right must have shapes (m, rank) and (n, rank), "
                f"not {left.shape} and {right.shape}."
            )
        dtype = np.result_type(left, right, np.float32)
        object.__setattr__(self, "left", left.astype(dtype, copy=False))
        object.__setattr__(self, "right", right.astype(dtype, copy=False))

    @property
    def shape(self) -> Shape:
        return len(self.left), len(self.right)

    @property
    def rank(self) -> int:
        """The number of columns in each factor."""
        return self.left.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.left.dtype

    def at(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The cells ``(rows[k], cols[k])``. The two arguments broadcast together."""
        i, j = np.broadcast_arrays(
            check_indices(rows, self.shape[0], "rows"), check_indices(cols, self.shape[1], "cols")
        )
        out = np.empty(i.size, self.dtype)
        for start in range(0, out.size, _CHUNK):
            part = slice(start, start + _CHUNK)
            out[part] = np.einsum("ij,ij->i", self.left[i.flat[part]], self.right[j.flat[part]])
        return out.reshape(i.shape)

    def toarray(self) -> Array:
        """The dense matrix. It is refused at once if it cannot fit in memory."""
        m, n = self.shape
        check_memory(
            m * n * self.dtype.itemsize,
            f"A dense {m:,} x {n:,} matrix",
            "Use .at(rows, cols), or the factors .left and .right.",
        )
        return self.left @ self.right.T

    def svd(self) -> tuple[Array, Array, Array]:
        """``U, s, Vt`` of the thin singular value decomposition, found from the factors."""
        u, values, v = linalg.svd(self.left, self.right)
        return u, values, v.T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype)

    def __repr__(self) -> str:
        return f"LowRank(shape={self.shape}, rank={self.rank}, dtype={self.dtype})"
