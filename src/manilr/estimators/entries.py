"""A `Result` as the flat entries of a model file, and back. These names must never change."""

from dataclasses import replace
from typing import Any

from manilr import losses, penalties
from manilr.estimators.results import posterior_of
from manilr.estimators.settings import Unsaved, fields_of
from manilr.losses.function import FunctionLoss
from manilr.lowrank import LowRank
from manilr.result import Offsets, Result
from manilr.solvers.bayes.posterior import Gaussians, Posterior
from manilr.support.checks import is_auto
from manilr.support.types import Array

_SIDES = ("rows", "columns")
_GAUSSIAN = ("means", "covariances", "prior_mean", "prior_covariance")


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
