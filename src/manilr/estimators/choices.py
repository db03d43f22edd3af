"""What an estimator's settings mean for the calls that it makes."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr import losses, manifolds
from manilr.estimators.settings import Unsaved
from manilr.losses import Loss, Squared
from manilr.result import Result
from manilr.solvers import VariationalBayes
from manilr.support.checks import check_count, is_auto
from manilr.support.types import Shape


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
    if losses.resolve(model.loss).smooth and all(
        is_auto(options[name]) for name in ("penalty", "manifold", "solver")
    ):
        options["solver"] = VariationalBayes(
            column_noise=column_noise and is_least_squares(model.loss)
        )
    return options


def learns_priors(options: dict[str, Any]) -> bool:
    """Whether `complete` runs the Bayes loop under these `solve_options`."""
    smooth = losses.resolve(options["loss"]).smooth
    return (
        smooth
        and is_auto(options["penalty"])
        and manifolds.resolve(options["manifold"]).free_factors
    )


def with_loss_of(model: Any, result: Result) -> Result:
    """`result` with the function that a model file left out, once the user has set it again."""
    lost = isinstance(getattr(result.loss, "function", None), Unsaved)
    if lost and isinstance(model.loss, Unsaved):
        raise ValueError(f"The loss {model.loss.name} was not saved. Set it with set_params.")
    if not lost:
        return result
    function = getattr(losses.resolve(model.loss), "function", model.loss)  # it may be a name
    return replace(result, loss=replace(result.loss, function=function))


def is_least_squares(loss: Any) -> bool:
    return losses.resolve(loss) == Squared()


def has_link(loss: Any) -> bool:
    """Whether the matrix is on another scale than the data, which then must not be rescaled."""
    return type(losses.resolve(loss)).predict is not Loss.predict
