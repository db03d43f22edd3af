"""X = L @ R.T where each column of L has length 1, as in dictionary learning."""

import numpy as np

from manilr.manifolds import LowRankManifold, Vector


def _radial(left, move):
    return np.sum(left * move, axis=0)


class UnitColumns(LowRankManifold):
    """The left factor cannot grow, so a penalty on the right one cannot be escaped."""

    def count_dimensions(self):
        return self.rank * (sum(self.shape) - 1)

    def factors(self, point):
        return point

    def from_factors(self, left, right):
        lengths = np.linalg.norm(left, axis=0)
        left = np.where(lengths > 0, left, 1)  # any direction serves a component that is zero
        return left / np.linalg.norm(left, axis=0), right * lengths

    def projection(self, point, vector):
        left = point[0]
        return Vector((vector[0] - left * _radial(left, vector[0]), vector[1]))

    def retraction(self, point, tangent_vector):
        left, right = Vector(point) + tangent_vector
        return left / np.linalg.norm(left, axis=0), right

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, tangent_vector):
        bending = tangent_vector[0] * _radial(point[0], gradient[0])
        return self.projection(point, (hessian[0] - bending, hessian[1]))
