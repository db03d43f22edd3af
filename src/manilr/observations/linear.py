"""Measurements y = A(X) through a general linear operator, which needs X as a dense array."""

from functools import cached_property
from typing import Any

import numpy as np

from manilr.observations.base import Coverage, Products, Residuals, Splitting
from manilr.observations.scanning import Block
from manilr.observations.stored import Stored
from manilr.support.summary import robust_scale
from manilr.support.types import Array, Pair, Shape


class Linear(Stored):
    """One block holds every measurement."""

    entrywise = False

    def __init__(self, operator: Any, values: Array, shape: Shape, weights: Array | None) -> None:
        super().__init__(shape, values, weights)
        self.operator = operator

    def measure(self, matrix: Array) -> Array:
        return np.array(self.operator.matvec(matrix.ravel()), self.dtype)

    def adjoint(self, entries: Array) -> Array:
        return np.asarray(self.operator.rmatvec(entries), self.dtype).reshape(self.shape)

    def _normal(self, matrix: Array) -> Array:
        return self.adjoint(self.weighted(slice(None), self.measure(matrix)))

    def _shares(self, width: int, fused: bool) -> list[list[Block]]:
        return [[Block(0, self.shape[0], slice(None))]]

    def _sample(self, block: Block, left: Array, right: Array) -> Array:
        return self.measure(left @ right.T)

    def _multiply(self, block: Block, entries: Array, lefts: Any, rights: Any) -> None:
        matrix, (left, row_sums), (right, column_sums) = self.adjoint(entries), lefts, rights
        if right is not None:
            row_sums[:] = matrix @ right
        if left is not None:
            column_sums += matrix.T @ left

    def _probe_matrix(self) -> Array:
        # With a seed that users pick, these could be the very signs of their random operator.
        return np.random.default_rng([0x9E3779B9, 7]).choice(
            np.array([-1, 1], self.dtype), self.shape
        )

    @cached_property
    def _gain(self) -> float:
        """The mean of the diagonal of A.T W A, which stands for the weight of every cell."""
        probe = self._probe_matrix()
        return float(np.vdot(probe, self._normal(probe))) / probe.size

    @cached_property
    def lipschitz(self) -> float:
        matrix, estimate = self._probe_matrix(), 0.0
        for _ in range(30):
            matrix = self._normal(matrix / np.linalg.norm(matrix))
            previous, estimate = estimate, float(np.linalg.norm(matrix))
            if estimate <= previous * (1 + 1e-6):
                return estimate
        return 1.05 * estimate  # the power method approaches from below

    def products(self, by_left: Array | None, by_right: Array | None, power: int) -> Products:
        if power:
            return super().products(by_left, by_right, power)
        rows, columns = (
            None if by is None else np.tile(self._gain * by.sum(axis=0), (size, 1))
            for by, size in zip((by_right, by_left), self.shape, strict=True)
        )
        return rows, columns

    def _copy(self, *stale: str) -> Any:
        return super()._copy(*stale, *(["_gain"] if stale else []))

    def _cells(self, positions: Array) -> Pair:
        raise TypeError("A measurement does not belong to one cell.")

    def scatter(self, entries: Array) -> Array:
        return self.adjoint(entries)

    def residual_sample(self, left: Array, right: Array) -> Array:
        residuals = self.values - self.measure(left @ right.T)
        return residuals[self.weights != 0] if self.weights.size else residuals

    @property
    def coverage(self) -> Coverage:
        m, n = self.shape
        return Coverage(np.full(m, n), np.full(n, m), 1)

    def split(self, loss: Any) -> Splitting:
        return LinearSplitting(self, loss)


class LinearSplitting:
    """The constraint A(X + S) = y. A couples the cells of S, so S takes a linearised step."""

    def __init__(self, data: Linear, loss: Any) -> None:
        self._data, self._loss = data, loss
        self._outliers = np.zeros(data.shape, data.dtype)
        self._measured = np.zeros_like(data.values)
        self._multipliers = np.zeros_like(data.values)
        self.target = data.with_values(data.values.copy())

    def _norms(self, matrix: Array) -> Array:
        return np.linalg.norm(matrix, axis=int(self._loss.groups == "rows"), keepdims=True)

    def _prox(self, v: Array, step: float) -> Array:
        if not self._loss.groups:
            return self._loss.prox(v.ravel(), step).reshape(v.shape)
        norms = self._norms(v)
        shrunk = self._loss.prox(norms.ravel(), step).reshape(norms.shape)
        return v * shrunk / np.where(norms > 0, norms, 1)

    def _value(self) -> float:
        split = self._norms(self._outliers) if self._loss.groups else self._outliers
        return float(np.sum(self._loss.value(split.ravel())))

    def update(
        self, left: Array, right: Array, step: float, next_step: float, dual_step: float
    ) -> Residuals:
        data, everything, length = self._data, slice(None), 1 / self._data.lipschitz
        rest = data.values - data.measure(left @ right.T)
        pull = data.weighted(everything, rest - self._measured + step * self._multipliers)
        self._outliers = self._prox(self._outliers + length * data.adjoint(pull), length * step)
        self._measured = data.measure(self._outliers)
        violation = rest - self._measured
        self._multipliers += dual_step / step * violation
        self.target.values[:] = data.values - self._measured + next_step * self._multipliers
        a, b = (float(data.weighted(everything, x) @ x) for x in (violation, self._multipliers))
        return Residuals(a**0.5, b**0.5, self._value())

    def noise(self, left: Array, right: Array) -> float:
        data = self._data
        violation = data.values - data.measure(left @ right.T + self._outliers)
        back = data.adjoint(data.weighted(slice(None), violation))
        return robust_scale(data.lipschitz * self._outliers + back)

    def finish(self, left: Array, right: Array, step: float) -> tuple[float, Any]:
        return self._value(), self._loss.gross(self._outliers)
