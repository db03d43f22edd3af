"""`check_loss`: derivatives against finite differences, and a prox against a search on a grid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from manilr import losses
from manilr.observations import Observations, observe
from manilr.support.derivatives import disagreement
from manilr.support.types import Array
from manilr.testing.verdict import Verdict, expect, expect_close

_COUNT = 240
_STEP = 1e-5  # in the parameters: large enough for a gradient that is itself a difference


def check_loss(loss: Any, *, targets: Any = None) -> None:
    """Check that a loss is element-wise, and that its derivatives or its prox match its value.

    Parameters
    ----------
    loss : anything that `Problem` takes as its loss
    targets : array or Observations, optional
        Typical data, with any extras that the loss reads. The default is the first of real
        numbers, counts, and zeros and ones that the loss's `prepare` accepts.

    Raises
    ------
    AssertionError
        With one line for each property that fails.

    Examples
    --------
    >>> import manilr
    >>> class Quartic(manilr.losses.Loss):
    ...     def value(self, prediction, target):
    ...         return (prediction - target) ** 4
    ...
    ...     def slope(self, prediction, target):
    ...         return 4 * (prediction - target) ** 3
    >>> check_loss(Quartic())
    """
    verdict, rng, term = Verdict(loss), np.random.default_rng(0), losses.resolve(loss)
    choices = [rng.standard_normal(_COUNT), rng.poisson(2, _COUNT), rng.integers(2, size=_COUNT)]
    with verdict.that("prepare accepts the targets, and returns a loss"):
        term, target = _prepared(term, choices if targets is None else [targets])
        expect(hasattr(term, "value"), f"it returns {term!r}")
    verdict.deliver()
    if term.smooth:
        _check_smooth(term, target, verdict, rng)
    else:  # what a smooth column or a function adds is the library's work, and not the user's
        for part in getattr(term, "losses", [term]):
            if not part.smooth:
                _check_proximal(part, float(target.std()) or 1.0, verdict, rng)
    verdict.deliver()


def _prepared(loss: Any, choices: list[Any]) -> tuple[Any, Array]:
    refusals = []
    for choice in choices:
        whole = isinstance(choice, Observations) or np.ndim(choice) == 2
        try:
            data = observe(choice if whole else np.ravel(choice)[None])
            by_column = isinstance(loss, losses.ByColumn)  # the others' faults are named below
            loss = loss.prepare_for(data) if by_column else loss.prepare(data.summary)
        except ValueError as error:
            refusals.append(error)
        else:
            sample = loss.view_of(data).summary.sample.astype(np.float64)
            return loss, sample[np.arange(_COUNT) * sample.size // _COUNT]
    raise refusals[0]


def _check_elementwise(
    verdict: Verdict, name: str, function: Callable[..., Array], *arrays: Array
) -> None:
    with verdict.that(f"{name} gives one finite number for each entry"):
        for dtype in (np.float64, np.float32):
            found = np.asarray(function(*(x.astype(dtype) for x in arrays)))
            expect(found.shape == (_COUNT,), f"{_COUNT} entries give the shape {found.shape}")
            at = np.argmax(~np.isfinite(found))
            place = ", ".join(f"{x[at]:.4g}" for x in arrays)
            expect(np.isfinite(found[at]), f"{name}({place}) is {found[at]} in {dtype.__name__}")
    verdict.deliver()
    copies = [x.copy() for x in arrays]
    whole = function(*copies)
    with verdict.that(f"{name} leaves its arguments as they were"):
        expect(all(map(np.array_equal, copies, arrays)), "it writes to them")
    with verdict.that(f"{name} treats each entry on its own"):
        expect_close(function(*(x[::3].copy() for x in arrays)), whole[::3])


def _check_smooth(loss: Any, target: Array, verdict: Verdict, rng: np.random.Generator) -> None:
    with verdict.that("link gives a finite prediction for each target"):
        centre = np.asarray(loss.link(target.copy()))
        expect(centre.shape == target.shape and np.isfinite(centre).all(), "it does not")
    verdict.deliver()
    scale = float(centre.std()) or 1.0
    prediction = centre + scale * rng.standard_normal(_COUNT) * np.geomspace(0.03, 3, _COUNT)
    for name in ("value", "slope"):
        _check_elementwise(verdict, name, getattr(loss, name), prediction, target)
    verdict.deliver()

    def check_derivative(name: str, of: str) -> None:
        def along(step: float) -> Array:
            return getattr(loss, of)(prediction + step, target)

        with verdict.that(f"{name} is the derivative of {of}"):
            found = getattr(loss, name)(prediction, target)
            wrong = disagreement(along, found, scale)
            at, estimate = np.argmax(wrong), (along(1e-6 * scale) - along(-1e-6 * scale)) / scale
            expect(
                not wrong.any(),
                f"{name}({prediction[at]:.4g}, {target[at]:.4g}) is {found[at]:.4g}, and finite "
                f"differences give {estimate[at] / 2e-6:.4g}",
            )

    check_derivative("slope", of="value")
    check_derivative("curvature", of="slope")
    with verdict.that("evaluate agrees with value and slope"):
        apart = loss.value(prediction, target), loss.slope(prediction, target)
        expect_close(loss.evaluate(prediction, target, None)[:2], apart)
    if loss.cap is not None:
        with verdict.that("a loss with a cap is Huber's at that width"):
            clipped = np.clip(prediction - target, -loss.cap, loss.cap)
            expect_close(loss.slope(prediction, target), clipped)
    if loss.parameters.size:
        _check_parameters(loss, prediction, target, scale, verdict, rng)


def _check_parameters(
    loss: Any,
    prediction: Array,
    target: Array,
    scale: float,
    verdict: Verdict,
    rng: np.random.Generator,
) -> None:
    weights, change = rng.uniform(0.5, 2, _COUNT), scale * rng.standard_normal(_COUNT)
    shift = rng.standard_normal(loss.parameters.size)

    def rate(part: int, move: Any) -> Array:
        ahead, behind = (
            loss.with_parameters(loss.parameters + t * shift).evaluate(
                prediction + t * move, target, weights
            )[part]
            for t in (_STEP, -_STEP)
        )
        return (ahead - behind) / (2 * _STEP)

    with verdict.that("evaluate gives the weighted gradient in parameters"):
        gradient = loss.evaluate(prediction, target, weights)[2]
        expect_close(gradient @ shift, weights @ rate(0, 0), 1e-4)
    with verdict.that("parameter_hessian is the derivative of evaluate"):
        slopes, gradient = loss.parameter_hessian(prediction, target, weights, change, shift)
        expect_close((slopes + 0 * change, gradient), (rate(1, 0), rate(2, change)), 1e-4)


def _check_proximal(loss: Any, scale: float, verdict: Verdict, rng: np.random.Generator) -> None:
    v = scale * rng.standard_normal(_COUNT) * np.geomspace(0.03, 10, _COUNT)
    grid = scale * np.linspace(-40, 40, 4001)
    if loss.groups:  # it is given norms
        v, grid = np.abs(v), np.abs(grid)
    _check_elementwise(verdict, "prox", lambda v: loss.prox(v, scale), v)
    _check_elementwise(verdict, "value", loss.value, loss.prox(v.copy(), scale))
    verdict.deliver()
    for step in (0.02 * scale, 0.5 * scale, 4 * scale):
        found = loss.prox(v.copy(), step)
        with verdict.that("prox(v, step) minimises step * value(e) + (e - v)**2 / 2"):
            rivals = np.concatenate([grid, found, v])
            if not np.any(loss.value(rivals)):  # a constraint: only what prox returns is allowed
                rivals = loss.prox(rivals, step)
            costs = step * loss.value(rivals) + (rivals - v[:, None]) ** 2 / 2
            excess = step * loss.value(found) + (found - v) ** 2 / 2 - np.nanmin(costs, axis=1)
            at = np.argmax(excess)
            expect(
                excess[at] <= 1e-9 * scale**2,
                f"prox({v[at]:.4g}, {step:.4g}) is {found[at]:.4g}, and "
                f"{rivals[np.nanargmin(costs[at])]:.4g} does better",
            )
        if clipping := loss.clipping(step):
            with verdict.that("clipping describes prox"):
                slope, low, high = clipping
                expect_close(np.clip(slope * v, low, high), v - found)
