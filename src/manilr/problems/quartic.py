"""The best step along a line. Both factors move, so for the squared loss the cost is a quartic."""

import math
from collections.abc import Sequence

from manilr.problems.terms import Terms

# Newton's method squares its error, so after a change this small twice the digits are right.
_LAST_CHANGE, _MOST_NEWTON_STEPS = 1e-6, 100


def best_step(problem: Terms, slope: float, sums: Sequence[float], bend: float) -> float | None:
    """For errors e + t a + t**2 b, `sums` are those of e b, a a, a b and b b. The penalties have
    the second derivative `bend`. Any other loss is taken for a multiple of the squared one."""
    eb, aa, ab, bb = sums
    curvature = float(problem.stiffness * aa + bend)
    if not (aa > 0 and 0 < curvature < math.inf):
        return None
    newton = -slope / curvature
    if problem.loss.cap != math.inf:
        return newton
    # The quartic in units of that step, where its coefficients are all of a size.
    a, b, c = 0.5 + eb / curvature, ab * newton / curvature, bb * newton * newton / curvature
    return newton * minimiser(a, b, c / 2)


def minimiser(a: float, b: float, c: float) -> float:
    """Where  -t + a t**2 + b t**3 + c t**4  is lowest, for positive t."""

    def slope(t: float) -> float:
        return t * (2 * a + t * (3 * b + t * 4 * c)) - 1

    def root(t: float) -> float:
        for _ in range(_MOST_NEWTON_STEPS):
            change = slope(t) / (2 * a + t * (6 * b + t * 12 * c) or math.inf)
            t -= change
            if not abs(change) > _LAST_CHANGE * t:
                break
        return t

    # The slope is concave and then convex. So Newton's method reaches its first root from zero if
    # that lies in the concave part, and its last root from above if that lies in the other.
    if b >= 0 and a > 0:
        return root(min(1 / (2 * a), 2.0))
    if not (c > 0 and math.isfinite(a + b + c)):
        return 1 / (2 * a) if 0 < a < math.inf else 1.0
    inflection, spread = -b / (4 * c), math.sqrt(max(9 * b * b - 24 * a * c, 0)) / (12 * c)
    minima = []
    if inflection > spread and not slope(inflection - spread) < 0:
        minima.append(root(0.0))
    if not minima or slope(inflection + spread) < 0:
        bounds = -b / c, math.sqrt(max(-2 * a / c, 0)), c ** (-1 / 3)
        minima.append(root(1.5 * max(bounds)))
    return min(minima, key=lambda t: t * (t * (a + t * (b + t * c)) - 1))
