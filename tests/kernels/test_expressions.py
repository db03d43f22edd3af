"""Compiled expressions against NumPy and SciPy, and their derivatives against differences."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

from manilr.kernels.expressions import Compiled, derivative, machine, second_derivative, variable
from manilr.kernels.expressions.functions import FORMULAS

RNG = np.random.default_rng(0)
UFUNCS = [f for f in FORMULAS if isinstance(f, np.ufunc)]
SCALAR = [np.sin, np.cos, np.tan, np.arctan, special.erf, special.erfc, special.erfcx]
SCALAR += [special.ndtr, special.log_ndtr, special.gammaln, special.gamma, special.i0, special.i0e]
UNARY, BINARY = ([f for f in UFUNCS if f.nin == count] for count in (1, 2))
# These are differences of larger terms, so their errors are relative to those terms.
CANCELLING = special.logit, special.rel_entr, special.kl_div, special.betaln, np.logaddexp


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def each(functions, *arrays):
    """All the functions in one loop, which is quicker to compile than one for each."""
    found = Compiled(lambda *x: ([f(*x) for f in functions], []))(*arrays)[0]
    return zip(functions, found, strict=True)


def ends(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.tiny, 1, 2, np.log(info.max) - 0.01, info.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_one_argument_are_accurate_everywhere(dtype):
    info = np.finfo(dtype)
    wide = np.geomspace(float(info.tiny), float(info.max) / 2, 3000) * RNG.choice([-1, 1], 3000)
    middle = RNG.uniform(-1.2, 1.2, 3000) * np.log(info.max)
    near_one = RNG.choice([-1, 1], 500) + RNG.normal(size=500) * np.geomspace(1e-12, 1, 500)
    x = np.concatenate([ends(dtype), wide, middle, near_one, RNG.normal(size=3001)], dtype=dtype)
    for function, found in each(UNARY + SCALAR, x):
        exact = function(x.astype(np.float64)).astype(dtype)
        rtol = info.eps * (info.maxexp if function is np.exp2 else 4)
        atol = 4 * info.eps if function in CANCELLING else info.tiny
        np.testing.assert_allclose(found, exact, rtol, atol, err_msg=function.__name__)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_of_two_arguments_are_accurate(dtype):
    x, y = (3 * RNG.normal(size=(2, 2000))).astype(dtype)
    x[::7], y[::5] = np.rint(x[::7]), np.rint(y[::5])
    for function, found in each(BINARY, x, y):
        exact, eps = function(x.astype(float), y.astype(float)), np.finfo(dtype).eps
        kept = np.minimum(x, y) > 0 if function is special.betaln else slice(None)
        atol = 100 * eps * (function in CANCELLING)
        np.testing.assert_allclose(found[kept], exact[kept], 50 * eps, atol, True, repr(function))
    x, y = (grid.ravel() for grid in np.meshgrid(ends(dtype), ends(dtype)))
    extreme = [np.logaddexp, np.power, np.hypot, np.maximum, np.minimum, np.fmax, special.xlogy]
    for function, found in each(extreme, np.where(x, x, 0), y):
        exact = function(np.where(x, x, 0), y)
        kept = ~np.isclose(np.log(abs(exact)), np.log(np.finfo(dtype).max))  # it may round up
        np.testing.assert_allclose(found[kept], exact[kept], 1e3 * eps, 1e-37, True, repr(function))


def with_derivatives(function):
    def three(x):
        x = variable(x, x.graph)
        value = function(x)
        return [value, derivative(value, x), second_derivative(value, x)], []

    return Compiled(three)


def test_every_derivative_matches_differences():
    x, step = RNG.uniform(0.1, 0.9, 20), 1e-6
    functions = [*UNARY, *SCALAR, np.sqrt, np.abs, lambda x: x**-2.5 / (1 - x)]
    functions += [lambda x, f=f: f(x + 0.3, 1.7 - x * x) for f in (*BINARY, np.copysign)]

    def slopes(x):
        x = variable(x, x.graph)
        return [derivative(f(x), x) for f in functions], []

    for f, found in zip(functions, Compiled(slopes)(x)[0], strict=True):
        rise = f(x + step).astype(float) - f(x - step)
        np.testing.assert_allclose(found, rise / (2 * step), 1e-6, 1e-8, err_msg=repr(f))


@pytest.mark.parametrize(
    ("function", "at_zero"),
    [
        (lambda x: np.maximum(x, 0) + np.log1p(np.exp(-abs(x))), [np.log(2), 0.5, 0.25]),
        (lambda x: np.maximum(x, 0) ** 2 + np.minimum(0, x) ** 2 + abs(x) ** 2, [0, 0, 4]),
        (lambda x: np.where(x > 1, np.log(x - 1), x + x * x), [0, 1, 2]),
        (lambda x: np.sqrt(np.maximum(x - 1, 0)) + 1 / (1 + np.exp(1e3 - x)), [0, 0, 0]),
    ],
)
def test_kinks_that_cancel_and_branches_not_taken_leave_no_trace(function, at_zero):
    np.testing.assert_allclose(np.ravel(with_derivatives(function)(np.zeros(1))[0]), at_zero)


def in_pieces(x, count, flag):
    out, large = np.zeros_like(x), abs(x) > 1
    out[large] = np.log(abs(x[large]))
    out[~large & flag] += 2
    alias = out
    alias *= count
    np.add(out, 1, out=out, where=flag)
    both = (x > 0) + flag
    return [out, np.select([both, x < -1], [x.clip(max=1), 3], both.astype(float))], [out, flag]


@pytest.mark.parametrize("size", [0, 1, 8, 37])
def test_numpy_idioms_on_arrays_of_any_length_and_type(size):
    x, count = 2 * RNG.normal(size=2 * size)[::2], RNG.integers(-3, 3, size, np.int8)
    arrays = x, count, RNG.random(size) < 0.5
    count.flags.writeable = False
    (vectors, sums), (own, summands) = Compiled(in_pieces)(*arrays), in_pieces(*arrays)
    np.testing.assert_allclose(vectors, own, 1e-14)
    np.testing.assert_allclose(sums, np.sum(summands, axis=1), 1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x / len(x),
        lambda x: x[::-1],
        lambda x: x if x > 0 else -x,
        lambda x: x * np.arange(3),
        lambda x: x * 1j,
        lambda x: special.jv(1, x),
        np.cumsum,
        np.asarray,
    ],
)
def test_what_is_not_element_wise_or_not_known_is_declined(function):
    assert Compiled(lambda x: ([function(x)], []))(np.ones(3)) is None


def stretched(x, factor=3.0):
    return [np.tanh(factor * x) / 7], []


def test_other_numbers_need_no_other_program_in_any_thread():
    x, factors = RNG.normal(size=100), [0.0, 1.0, 2.0, 7.0, -0.3, np.float32(5)]

    def run(factor):
        compiled = Compiled(lambda x: stretched(x, factor))
        return compiled(x)[0][0], compiled.bound(x).program.address

    with ThreadPoolExecutor(4) as pool:
        found, addresses = zip(*pool.map(run, factors), strict=True)
    np.testing.assert_allclose(found, np.tanh(np.outer(factors, x)) / 7, 1e-14)
    assert len(set(addresses)) == 1


def test_the_cache_is_used_mended_and_done_without(tmp_path, monkeypatch):
    text, target = f'define void @"{machine.ENTRY}"() {{ ret void }}', machine._engine()[0]
    emitted, emit = [], target.emit_object
    monkeypatch.setattr(target, "emit_object", lambda x: emitted.append(1) or emit(x))
    monkeypatch.setattr(machine.numba.config, "CACHE_DIR", str(tmp_path))
    code = machine._object_code(text, "name")
    assert machine._object_code(text, "name") == code and len(emitted) == 1
    (file,) = (tmp_path / "manilr").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert [machine._object_code(text, "name") for _ in range(2)] == [code] * 2
    assert len(emitted) == 2
    monkeypatch.setattr(machine.numba.config, "CACHE_DIR", str(file))  # no folder can be made here
    assert machine._object_code(text, "name") == code


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_compiles_and_its_parent_loads_that(tmp_path):
    script = """
import os, numpy as np
from scipy.special import erf
from manilr.kernels.expressions import Compiled, machine
x = np.arange(3.0)
run = lambda f: np.allclose(Compiled(lambda x: ([f(x)], []))(x)[0][0], f(x))
assert run(np.exp)
if not os.fork():
    os._exit(not (run(np.exp) and run(erf)))
assert os.wait()[1] == 0
machine._engine()[0].emit_object = None
assert run(erf)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=120)
