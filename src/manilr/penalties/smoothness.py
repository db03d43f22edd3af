"""Smoothness of X from row to row, or from column to column:  weight * |D @ L @ R.T|**2 / 2.

D takes differences along the left factor: between consecutive rows, or across a graph's edges.
They are measured in the units of X. The bare |D @ L| could be made as small as one likes by
moving scale into R, and has no meaning where a point fixes only the product. The two agree when R
is orthonormal. This form is convex in X (Kalofolias, Bresson, Bronstein and Vandergheynst, Matrix
completion on graphs, 2014).
"""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from manilr.kernels import linalg
from manilr.penalties.base import Penalty
from manilr.penalties.factors import sides_of
from manilr.support.checks import check_count, check_number
from manilr.support.types import Array, Pair, Shape

# The rows of a Laplacian that was built in single precision sum to less than this share.
_ZERO_SUM = 1e-5


def _adjacency(graph: Any, size: int, lines: str) -> Any:
    """The weights of the edges, made symmetric, from those weights or from their Laplacian."""
    try:
        matrix = scipy.sparse.csr_array(graph, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"graph must be a dense or sparse matrix, not {graph!r}.") from error
    if matrix.shape != (size, size):
        raise ValueError(
            f"graph must have shape {(size, size)}, with a node for each of the matrix's {lines}, "
            f'not {matrix.shape}. factor="left" smooths over rows, and "right" over columns.'
        )
    edges = matrix - scipy.sparse.diags_array(matrix.diagonal())
    if np.all(np.abs(matrix.sum(axis=1)) <= _ZERO_SUM * matrix.diagonal()):
        edges = -edges
    if not np.all((edges.data >= 0) & (edges.data < np.inf)):
        raise ValueError(
            "graph must hold the finite, non-negative weights of its edges, or be their "
            "Laplacian, whose rows sum to zero."
        )
    return (edges + edges.T) / 2


def _graph_differences(adjacency: Any, order: int) -> Any:
    """D with `D.T @ D` the Laplacian to the power `order`."""
    edges = scipy.sparse.triu(adjacency, 1, format="coo")
    nodes = scipy.sparse.eye_array(adjacency.shape[0], format="csr")
    incidence = scipy.sparse.diags_array(np.sqrt(edges.data)) @ (
        nodes[edges.row] - nodes[edges.col]
    )
    differences = nodes
    for k in range(order):
        differences = (incidence.T if k % 2 else incidence) @ differences
    return differences.tocsr()


def _serial_differences(size: int, order: int) -> Any:
    differences = scipy.sparse.eye_array(size, format="csr")
    for _ in range(min(order, size)):
        differences = differences[1:] - differences[:-1]
    return differences


@dataclass(frozen=True, eq=False, repr=False)
class Smooth(Penalty):
    """``weight / 2`` times the squared differences between neighbouring rows, or columns, of X.

    The differences run along one factor, and are measured in the units of ``X = left @ right.T``,
    so the other factor cannot grow to escape them. It is convex in X and works on every manifold.

    Parameters
    ----------
    weight : float, default 1
    factor : {"left", "right", "both"}, default "left"
        "left" compares rows of X, and "right" compares columns.
    graph : square array or sparse matrix, optional
        The weights of the edges between them, or the Laplacian of those. A directed edge counts
        half. By default each is joined to the next.
    order : int, default 1
        With 2 it takes second differences, so that a straight line costs nothing. On a graph the
        value is ``weight / 2 * trace(X.T @ matrix_power(laplacian, order) @ X)``.

    Examples
    --------
    >>> round(Smooth(2).value(np.array([[0.0], [1.0], [3.0]]), np.ones((1, 1))), 6)
    5.0
    """

    weight: float = 1.0
    _: KW_ONLY
    factor: str = "left"
    graph: Any = None
    order: int = 1
    _built: dict[Any, Any] = field(default_factory=dict, init=False)

    invariant = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", check_number(self.weight, "weight"))
        check_count(self.order, "order")
        sides_of(self.factor)

    def __repr__(self) -> str:
        graph = "" if self.graph is None else ", graph=..."
        return f"Smooth({self.weight}, factor={self.factor!r}{graph}, order={self.order})"

    def _differences(self, side: int, size: int, dtype: Any = np.float64) -> Any:
        key = size, np.dtype(dtype)
        if key not in self._built:
            if self.graph is None:
                built = _serial_differences(size, self.order)
            else:
                adjacency = _adjacency(self.graph, size, ("rows", "columns")[side])
                built = _graph_differences(adjacency, self.order)
            self._built[key] = (self.weight**0.5 * built).astype(dtype)
        return self._built[key]

    def _each(self, *pair: Array) -> list[tuple[int, Any]]:
        """Each side that is smoothed, and its D with the weight included."""
        sides = sides_of(self.factor)
        return [(k, self._differences(k, len(pair[k]), pair[k].dtype)) for k in sides]

    def check(self, shape: Shape, rank: int) -> None:
        for side in sides_of(self.factor):
            self._differences(side, shape[side])

    def value(self, left: Array, right: Array) -> float:
        x = left, right
        return sum(_squared_norm(d @ x[k], x[1 - k]) for k, d in self._each(*x)) / 2

    def gradient(self, left: Array, right: Array) -> Pair:
        x, total = (left, right), [np.zeros_like(left), np.zeros_like(right)]
        for k, d in self._each(*x):
            rough, other = d @ x[k], x[1 - k]
            total[k] += d.T @ (rough @ (other.T @ other))
            total[1 - k] += other @ (rough.T @ rough)
        return total[0], total[1]

    def hessian(self, left: Array, right: Array, direction: Pair) -> Pair:
        x, total = (left, right), [np.zeros_like(left), np.zeros_like(right)]
        for k, d in self._each(*x):
            (rough, other), (d_rough, d_other) = ((d @ y[k], y[1 - k]) for y in (x, direction))
            d_gram, d_roughness = (
                2 * linalg.symmetric(a.T @ b) for a, b in ((other, d_other), (rough, d_rough))
            )
            total[k] += d.T @ (d_rough @ (other.T @ other) + rough @ d_gram)
            total[1 - k] += d_other @ (rough.T @ rough) + other @ d_roughness
        return total[0], total[1]

    def metric(self, left: Array, right: Array) -> Pair:
        x, metrics = (left, right), list(super().metric(left, right))
        for k, d in self._each(*x):
            metrics[1 - k] = linalg.gram(d @ x[k])
        return metrics[0], metrics[1]

    @property
    def coupled_sides(self) -> tuple[int, ...]:
        return sides_of(self.factor) if self.weight else ()

    def coupling(self, side: int, size: int) -> Any:
        differences = self._differences(side, size)
        return differences.T @ differences

    def curvature_along(self, left: Array, right: Array, direction: Pair) -> float:
        velocity = np.hstack([direction[0], left]), np.hstack([right, direction[1]])
        return max(2 * self.value(*velocity), 0.0)

    @property
    def least_at_zero(self) -> bool:
        return True

    @property
    def convex_in_product(self) -> bool:
        return True


def _squared_norm(left: Array, right: Array) -> float:
    """Of `left @ right.T`."""
    return float(np.vdot(linalg.gram(left), linalg.gram(right)))
