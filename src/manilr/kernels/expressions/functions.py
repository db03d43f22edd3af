"""Mathematical functions in terms of arithmetic, comparisons and the parts of a float.

They have no branches, so they run in every lane of a vector at once. Exponentials and logarithms
reduce their argument as Cody and Waite do, and sum a power series to the precision in use. They
are right to a few units in the last place, and at zero, the infinities and NaN.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from manilr.kernels.expressions.graph import operation

_LN2 = math.log(2)
# Nine bits, so that its product with any exponent is exact, and what is left of log(2).
_LN2_HIGH, _LN2_LOW = 355 / 512, -2.1219444005469058277e-4
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(2, 17))
_LOG_SERIES = tuple(2 / n for n in range(3, 27, 2))


@operation
def scaled(factor: Any, x: Any) -> Any:
    """`factor * x`, but zero where `factor` is, even if `x` is infinite or NaN."""
    return factor * np.where(factor != 0, x, 0)


def weighted(weights: Any, x: Any) -> Any:
    """The same, where None stands for weights of 1."""
    return x if weights is None else scaled(weights, x)


@operation
def multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


@operation
def power_of_two(k: Any) -> Any:
    """For a whole `k` in the range of normal numbers."""
    return np.exp2(k)


@operation
def exponent(x: Any) -> Any:
    """The power of two that is nearest to a positive normal number, on a logarithmic scale."""
    return np.rint(np.log2(x))


@operation
def mantissa(x: Any) -> Any:
    """`x` over that power."""
    return x / np.exp2(exponent(x))


@cache
def _economised(series: tuple[float, ...], low: float, high: float, terms: int) -> list[float]:
    """A power series in fewer terms, which are nearly the best on this interval (Lanczos)."""
    whole = np.polynomial.Polynomial(series).convert([low, high], np.polynomial.Chebyshev)
    # The tail is subtracted, so that converting to and fro costs the leading terms no digits.
    whole.coef[:terms] = 0
    tail = whole.convert(kind=np.polynomial.Polynomial).coef
    return (np.array(series[:terms]) - tail[:terms]).tolist()


def _polynomial(x: Any, coefficients: Sequence[Any]) -> Any:
    """Estrin's scheme, in which few steps must wait for one another."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd_one = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [*(multiply_add(b, x, a) for a, b in pairs), *odd_one], x * x
    return coefficients[0]


def _exp_parts(x: Any) -> tuple[Any, Any, Any]:
    """q, a and b with exp(x) = (1 + q) a b. Two powers of two reach the subnormal numbers."""
    reach = 1.1 * math.log(np.finfo(x.dtype).max) + 10  # beyond it, the result is 0 or infinite
    x = np.where(x < -reach, -reach, x)
    x = np.where(x > reach, reach, x)
    k = np.rint(x * (1 / _LN2))
    r = multiply_add(k, -_LN2_LOW, multiply_add(k, -_LN2_HIGH, x))
    series = _economised(_EXP_SERIES, -0.347, 0.347, 10 if x.dtype == np.float64 else 5)
    half = np.floor(k * 0.5)
    q = multiply_add(r * r, _polynomial(r, series), r)
    return q, power_of_two(half), power_of_two(k - half)


def _exp(x: Any) -> Any:
    q, a, b = _exp_parts(x)
    return multiply_add(q, a, a) * b


def _expm1(x: Any) -> Any:
    q, a, b = _exp_parts(x)
    return np.where(x > 40, _exp(x), multiply_add(q, a * b, a * b - 1))


def _log_from(k: Any, s: Any) -> Any:
    """k log(2) + log((1 + s) / (1 - s)), for s within 0.172 of zero."""
    series = _economised(_LOG_SERIES, 0, 0.172**2, 7 if s.dtype == np.float64 else 3)
    square = s * s
    return multiply_add(k, _LN2, multiply_add(s * square, _polynomial(square, series), s + s))


def _at_the_ends(x: Any, logarithm: Any) -> Any:
    finite = np.where(x < np.inf, logarithm, x)
    return np.where(x <= 0, np.where(x < 0, np.nan, -np.inf), finite)


def _log(x: Any) -> Any:
    subnormal = x < np.finfo(x.dtype).tiny
    normal = np.where(subnormal, x * 2.0**64, x)
    k, m = exponent(normal) - np.where(subnormal, 64, 0), mantissa(normal)
    return _at_the_ends(x, _log_from(k, (m - 1) / (m + 1)))


def _log1p(x: Any) -> Any:
    whole = 1 + x
    k = exponent(whole)
    f = np.where(k == 0, x, mantissa(whole) - 1)
    return _at_the_ends(whole, _log_from(k, f / (f + 2)))


def _logaddexp(a: Any, b: Any) -> Any:
    tail = np.exp(-np.abs(difference(a, b)))
    # It lies between 0 and 1, so its log1p has no special cases.
    k = np.where(tail > math.sqrt(2) - 1, 1, 0)
    return np.where(a > b, a, b) + _log_from(k, (tail - k) / (tail + (k + 2)))


def difference(a: Any, b: Any) -> Any:
    """`a - b`, which is zero for equal infinities too."""
    return np.where(a == b, 0, a - b)


def _expit(x: Any) -> Any:
    tail = np.exp(-np.abs(x))
    return np.where(x < 0, tail, 1) * (1 / (1 + tail))


def _tanh(x: Any) -> Any:
    fall = np.expm1(-2 * np.abs(x))
    return np.copysign(fall / (fall + 2), x)


def _cosh(x: Any) -> Any:
    root = np.exp(0.5 * np.abs(x))  # exp(x) itself overflows a little too soon
    return 0.5 * root * root + 0.5 / (root * root)


def _sinh(x: Any) -> Any:
    return np.tanh(x) * np.cosh(x)


def _arcsinh(x: Any) -> Any:
    size = np.abs(x)
    near = np.log1p(size + size * (size / (1 + np.hypot(1, size))))
    return np.copysign(np.where(size > 1e9, np.log(size) + _LN2, near), x)


def _hypot(a: Any, b: Any) -> Any:
    a, b = np.abs(a), np.abs(b)
    large, small = np.where(a > b, a, b), np.where(a > b, b, a)
    ratio = np.where(a == b, 1, small / large)
    return np.where((a == np.inf) | (b == np.inf), np.inf, large * np.sqrt(1 + ratio * ratio))


def _whole_power(x: Any, n: int) -> Any:
    if n < 2:
        return x if n else np.ones_like(x)
    root = _whole_power(x, n // 2)
    return root * root * x if n % 2 else root * root


def _power(x: Any, y: Any) -> Any:
    if (n := y.known) is not None and (2 * n).is_integer():
        power = _whole_power(x, int(abs(n)))
        power = power if n.is_integer() else power * np.sqrt(x)
        return 1 / power if n < 0 else power
    logarithm = np.log(np.abs(x))
    size = np.exp(np.where((y == 0) | (logarithm == 0), 0, y * logarithm))
    signed = np.where(np.floor(0.5 * y) == 0.5 * y, size, -size)
    fractional = np.where(x == -np.inf, size, np.nan)
    return np.where(x < 0, np.where(np.floor(y) == y, signed, fractional), size)


def _huber(width: Any, x: Any) -> Any:
    inner = np.clip(x, -width, width)
    return np.where(width < 0, np.inf, inner * (x - 0.5 * inner))


def _pseudo_huber(width: Any, x: Any) -> Any:
    return np.where(width < 0, np.inf, scaled(width, x * (x / (width + np.hypot(width, x)))))


def _rel_entr(x: Any, y: Any) -> Any:
    return np.where((x < 0) | (y < 0), np.inf, special.xlogy(x, np.where(x == 0, 1, np.abs(x / y))))


# Those that `derivatives` has no rule for are differentiated as they are written here.
FORMULAS: dict[Any, Callable[..., Any]] = {
    scaled: lambda factor, x: np.where(factor != 0, factor * x, 0),
    np.exp: _exp,
    np.expm1: _expm1,
    np.exp2: lambda x: np.exp(x * _LN2),
    np.log: _log,
    np.log1p: _log1p,
    np.log2: lambda x: np.log(x) * (1 / _LN2),
    np.log10: lambda x: np.log(x) * (1 / math.log(10)),
    np.logaddexp: _logaddexp,
    np.power: _power,
    np.float_power: np.power,
    np.square: lambda x: x**2,
    np.reciprocal: lambda x: 1 / x,
    np.hypot: _hypot,
    np.tanh: _tanh,
    np.cosh: _cosh,
    np.sinh: _sinh,
    np.arcsinh: _arcsinh,
    np.arctanh: lambda x: 0.5 * (np.log1p(x) - np.log1p(-x)),
    np.fabs: np.abs,
    np.maximum: lambda a, b: np.where(a != a, a, np.where(a > b, a, b)),
    np.minimum: lambda a, b: np.where(a != a, a, np.where(a < b, a, b)),
    np.fmax: lambda a, b: np.where(a != a, b, np.where(b != b, a, np.maximum(a, b))),
    np.fmin: lambda a, b: np.where(a != a, b, np.where(b != b, a, np.minimum(a, b))),
    np.sign: lambda x: np.where(x > 0, 1, np.where(x < 0, -1, x)),
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0)),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: np.abs(x) == np.inf,
    np.isfinite: lambda x: np.abs(x) < np.inf,
    special.expit: _expit,
    special.log_expit: lambda x: -np.logaddexp(0, -x),
    special.logit: lambda x: np.log(x / (1 - x)),
    special.expm1: np.expm1,
    special.log1p: np.log1p,
    special.xlogy: lambda x, y: np.where(y != y, y, scaled(x, np.log(y))),
    special.xlog1py: lambda x, y: np.where(y != y, y, scaled(x, np.log1p(y))),
    special.entr: lambda x: np.where(x < 0, -np.inf, -special.xlogy(x, x)),
    special.rel_entr: _rel_entr,
    special.kl_div: lambda x, y: special.rel_entr(x, y) - x + y,
    special.huber: _huber,
    special.pseudo_huber: _pseudo_huber,
    special.betaln: lambda a, b: special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b),
}
