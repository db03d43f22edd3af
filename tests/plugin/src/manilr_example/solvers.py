"""Riemannian L-BFGS, with manilr's preconditioner as its first guess of the inverse Hessian."""

from manilr.solvers import RiemannianSolver


class LBFGS(RiemannianSolver):
    """Remembers the last `memory` steps, and how the gradient changed along each."""

    name = "l-bfgs"

    def __init__(self, memory=5, **options):
        super().__init__(**options)
        self.memory = memory

    def iterate(self, at, start, rounding):
        here, manifold, pairs = start, start.manifold, []
        while True:
            direction = -self._newton_step(here, pairs)
            slope = here.inner(here.gradient, direction)
            length = 1.0 if pairs else here.step(direction, slope) or 1.0
            for _ in range(40):
                there = at(manifold.retraction(here.point, length * direction))
                if there.cost <= here.cost + 1e-4 * length * slope + rounding:
                    break
                length /= 2
            else:
                return
            yield there
            carried = [
                [manifold.transport(here.point, there.point, vector) for vector in pair]
                for pair in [*pairs, (length * direction, here.gradient)][-self.memory :]
            ]
            carried[-1][1] = there.gradient - carried[-1][1]
            # Only pairs of positive curvature keep the next direction one of descent.
            here, pairs = there, [(s, y) for s, y in carried if there.inner(s, y) > 0]

    def _newton_step(self, here, pairs):
        """The two-loop recursion."""
        vector, shares = here.gradient, []
        for s, y in reversed(pairs):
            shares.append(here.inner(s, vector) / here.inner(s, y))
            vector = vector - shares[-1] * y
        vector = here.precondition(vector)
        if pairs:
            s, y = pairs[-1]
            vector = here.inner(s, y) / here.inner(y, here.precondition(y)) * vector
        for (s, y), share in zip(pairs, reversed(shares), strict=True):
            vector = vector + (share - here.inner(y, vector) / here.inner(s, y)) * s
        return vector
