"""What estimators do to a `Result`: fit it, turn it, grow it, and put it in a model file."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr import losses, penalties
from manilr.api.folding import fold_in
from manilr.estimators.settings import Unsaved, fields_of
from manilr.losses import Loss, Squared
from manilr.losses.function import FunctionLoss
from manilr.lowrank import LowRank
from manilr.result import Offsets, Result
from manilr.solvers import VariationalBayes
from manilr.solvers.names import is_auto
from manilr.solvers.posterior import Gaussians, Posterior
from manilr.support.checks import check_count
from manilr.support.types import Array, Shape

_SIDES = ("rows", "columns")
_GAUSSIAN = ("means", "covariances", "prior_mean", "prior_covariance")


def solve_options(
    model: Any, shape: Shape, *, rank: Any = None, column_noise: bool = False
) -> dict[str, Any]:
    """The settings that `model` passes on to `complete` or `decompose`, with any other `rank`.

    Users' ratings and tables are never exact, so where nothing else is asked for, the search for
    an exact fit is skipped in favour of variational Bayes.
    """
    names = ("rank", "loss", "penalty", "manifold", "solver", "tol", "max_iter", "n_threads")
    options = {name: getattr(model, name) for name in (*names, "random_state")}
    for name, value in options.items():
        if isinstance(value, Unsaved):
            raise ValueError(f"The {name} {value.name} was not saved. Set it with set_params.")
    rank = model.rank if rank is None else rank
    if isinstance(rank, str | int | np.integer) and not is_auto(rank):
        options["rank"] = min(check_count(rank, "rank"), *shape)
    if is_least_squares(model.loss) and all(
        is_auto(options[name]) for name in ("penalty", "manifold", "solver")
    ):
        options["solver"] = VariationalBayes(column_noise=column_noise)
    return options


def with_loss_of(model: Any, result: Result) -> Result:
    """`result` with the function that a model file left out, once the user has set it again."""
    lost = isinstance(getattr(result.loss, "function", None), Unsaved)
    if lost and isinstance(model.loss, Unsaved):
        raise ValueError(f"The loss {model.loss.name} was not saved. Set it with set_params.")
    return replace(result, loss=losses.resolve(model.loss)) if lost else result


def threads_of(model: Any) -> int | None:
    return None if model.n_threads in (None, -1) else check_count(model.n_threads, "n_threads")


def is_least_squares(loss: Any) -> bool:
    return losses.resolve(loss) == Squared()


def has_link(loss: Any) -> bool:
    """Whether the matrix is on another scale than the data, which then must not be rescaled."""
    return type(losses.resolve(loss)).predict is not Loss.predict


def posterior_of(result: Result) -> Posterior | None:
    return result._posterior if isinstance(result._posterior, Posterior) else None


def with_least_noise(result: Result, variance: float) -> Result:
    """Beside the vanishing noise of an exact fit, the prior is lost to rounding. A new row with
    fewer cells than the rank needs it."""
    if (posterior := posterior_of(result)) is None:
        return result
    posterior = replace(posterior, noise=np.maximum(posterior.noise, variance))
    return replace(result, _posterior=posterior)


def transposed(result: Result) -> Result:
    factors, offsets, posterior = result.factors, result.offsets, posterior_of(result)
    if posterior is not None:
        noise = np.full(factors.shape[0], posterior.noise.mean())
        posterior = Posterior(posterior.columns, posterior.rows, noise)
    return replace(
        result,
        factors=LowRank(factors.right, factors.left),
        offsets=offsets and Offsets(offsets.mean, offsets.columns, offsets.rows),
        outliers=None,
        _posterior=posterior,
    )


def with_row_count(result: Result, count: int) -> Result:
    """A copy with `count` rows. A new row has what the fit expects of one that it has not seen."""

    def resized(rows: Array) -> Array:
        new = np.zeros((max(count - len(rows), 0), *rows.shape[1:]), rows.dtype)
        return np.concatenate([rows[:count], new])

    left, offsets, posterior = resized(result.factors.left), result.offsets, posterior_of(result)
    if posterior is not None:
        posterior = replace(posterior, rows=posterior.rows.resized(count))
        left = posterior.rows.factor.copy()
    return replace(
        result,
        factors=LowRank(left, result.factors.right),
        offsets=offsets and offsets._replace(rows=resized(offsets.rows)),
        outliers=None,
        _posterior=posterior,
    )


def with_shape(result: Result, shape: Shape) -> Result:
    return with_row_count(transposed(with_row_count(transposed(result), shape[1])), shape[0])


def refolded(result: Result, rows: Array, data: Any) -> Result:
    """A copy in which `rows` are fitted afresh, to the rows of `data`."""
    if not rows.size:
        return result
    folded, result = fold_in(result, data), with_row_count(result, result.factors.shape[0])
    result.factors.left[rows] = folded.factors.left
    if result.offsets is not None and folded.offsets is not None:
        result.offsets.rows[rows] = folded.offsets.rows
    if posterior := posterior_of(result):
        posterior.rows.means[rows] = folded._posterior.rows.means
        posterior.rows.covariances[rows] = folded._posterior.rows.covariances
    return result


def without_rows(result: Result) -> Result:
    """Only what `fold_in` needs, so that a model neither grows with its rows nor reveals them."""
    if result.penalty is not None and not result.penalty.invariant:
        return result
    small = with_row_count(result, result.rank or 1)
    if result.rank:  # such penalties see the left factor through its Gram matrix alone
        small.factors.left[:] = np.linalg.qr(result.factors.left, mode="r")
    if small.offsets is not None:
        small.offsets.rows[:] = 0
    if posterior := posterior_of(small):
        rows = posterior.rows.resized(0).resized(len(posterior.rows.means))
        small = replace(small, _posterior=replace(posterior, rows=rows))
    return small


def to_state(result: Result, model: Any) -> dict[str, Any]:
    """The `result` that `model` found, as flat entries of a model file."""
    state = {
        "left": result.factors.left,
        "right": result.factors.right,
        **{name: getattr(result, name) for name in ("cost", "converged", "reason", "noise")},
        "penalty": result.penalty if is_auto(model.penalty) else model.penalty,
    }
    if isinstance(model.loss, str) and type(result.loss).__module__.split(".")[0] != "manilr":
        state |= {"loss.plugin": model.loss, "loss.fields": fields_of(result.loss)}
    elif isinstance(result.loss, FunctionLoss):  # predictions do not need the function
        state["loss.function"] = getattr(result.loss.function, "__name__", "The loss")
    else:
        state["loss"] = result.loss
    if result.offsets is not None:
        state |= {f"offsets.{name}": part for name, part in result.offsets._asdict().items()}
    if posterior := posterior_of(result):
        state["posterior.noise"] = posterior.noise
        for side in _SIDES:
            gaussians = getattr(posterior, side)
            state |= {f"posterior.{side}.{name}": getattr(gaussians, name) for name in _GAUSSIAN}
    return state


def _loss_from(state: dict[str, Any]) -> Any:
    if "loss.plugin" in state:
        loss, fields = losses.resolve(state["loss.plugin"]), state["loss.fields"]
        return replace(loss, **fields) if fields else loss  # type: ignore[type-var]
    if "loss.function" in state:
        return FunctionLoss(Unsaved(state["loss.function"]))
    return state["loss"]


def from_state(state: dict[str, Any]) -> Result:
    offsets = posterior = None
    if "offsets.mean" in state:
        offsets = Offsets(*(state[f"offsets.{name}"] for name in Offsets._fields))
    if "posterior.noise" in state:
        rows, columns = (
            Gaussians(
                **{name: state[f"posterior.{side}.{name}"] for name in _GAUSSIAN},
                offsets=offsets is not None,
            )
            for side in _SIDES
        )
        posterior = Posterior(rows, columns, state["posterior.noise"])
    result = Result(
        LowRank(state["left"], state["right"]),
        **{name: state[name] for name in ("cost", "converged", "reason", "noise")},
        penalty=penalties.resolve(state["penalty"]),
        loss=_loss_from(state),
        offsets=offsets,
        _posterior=posterior,
    )
    _check_sizes(result)
    return result


def _check_sizes(result: Result) -> None:
    """The kernels trust their arrays, so those from a file must agree with each other."""
    shape, width = result.factors.shape, result.rank + (result.offsets is not None)
    found: list[Array] = []
    wanted: list[tuple[int, ...]] = []
    if result.offsets is not None:
        found, wanted = [*result.offsets[1:]], [shape[:1], shape[1:]]
    if posterior := posterior_of(result):
        found.append(posterior.noise)
        wanted.append(shape[1:])
        for side, count in zip((posterior.rows, posterior.columns), shape, strict=True):
            found += [getattr(side, name) for name in _GAUSSIAN]
            wanted += [(count, width), (count, width * (width + 1) // 2), (width,), (width, width)]
    if [array.shape for array in found] != wanted:
        raise ValueError("its arrays disagree in size")
