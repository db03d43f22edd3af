"""A `Result` as the flat entries of a model file, and back. These names must never change."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr import losses, penalties
from manilr.estimators.results import posterior_of
from manilr.estimators.settings import Unsaved, fields_of
from manilr.losses.dispersed import Dispersed
from manilr.losses.envelope import Rounded
from manilr.losses.function import FunctionLoss, Kinked
from manilr.losses.mixture import InliersAndOutliers
from manilr.lowrank import LowRank
from manilr.result import Offsets, Result
from manilr.solvers.bayes.columns import ColumnQuadrature
from manilr.solvers.bayes.gaussians import Gaussians
from manilr.solvers.bayes.levels import Levels
from manilr.solvers.bayes.likelihoods import Gaussian, Mixture, Quadrature
from manilr.solvers.bayes.noise import Noise
from manilr.solvers.bayes.posterior import Posterior
from manilr.solvers.bayes.starts import ONE_ENTRY
from manilr.support.checks import is_auto
from manilr.support.types import Array

_FUNCTIONS = {"FunctionLoss": FunctionLoss, "Kinked": Kinked, "Rounded": Rounded}
_SIDES = ("rows", "columns")
_GAUSSIAN = ("means", "covariances", "prior_mean", "prior_covariance")
_QUADRATURE = ("curvature", "adds_noise", "scatter", "relative")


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
    elif type(result.loss) in _FUNCTIONS.values():  # predictions do not need the function
        state["loss.function"] = getattr(result.loss.function, "__name__", "The loss")
        state["loss.kind"] = type(result.loss).__name__
        state["loss.fields"] = {k: x for k, x in fields_of(result.loss).items() if k != "function"}
    elif isinstance(result.loss, Dispersed):
        state["loss"] = losses.ByColumn(result.loss.losses)
        state["loss.dispersions"] = result.loss.dispersions
    else:
        state["loss"] = result.loss
    if result.offsets is not None:
        state |= {f"offsets.{name}": part for name, part in result.offsets._asdict().items()}
    if posterior := posterior_of(result):
        state |= _posterior_state(posterior)
    return state


def _posterior_state(posterior: Posterior) -> dict[str, Any]:
    state: dict[str, Any] = {"posterior.variance": posterior.noise.variance}
    for side, gaussians, noise in zip(_SIDES, posterior.sides, posterior.noise.levels, strict=True):
        state |= {f"posterior.{side}.{name}": getattr(gaussians, name) for name in _GAUSSIAN}
        for name, levels in (("prior_levels", gaussians.levels), ("noise_levels", noise)):
            if not levels.even:
                key = f"posterior.{side}.{name}"
                state |= {key: levels.precisions, f"{key}.prior": (levels.shape, levels.typical)}
    if not posterior.likelihood.is_gaussian:
        fields = fields_of(posterior.likelihood)
        state |= {f"posterior.{name}": fields[name] for name in _QUADRATURE if name in fields}
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It had one variance for each column, and no other levels."""
    noise, key = state["posterior.noise"], "posterior.columns.noise_levels"
    if noise.shape != state["right"].shape[:1]:
        raise ValueError("its arrays disagree in size")
    levels = {key: noise.min() / noise, f"{key}.prior": (ONE_ENTRY, 1.0)} if np.ptp(noise) else {}
    return state | levels | {"posterior.variance": float(noise.min())}


def _posterior_from(state: dict[str, Any], loss: Any, offsets: bool) -> Posterior:
    def levels(side: str, name: str) -> Levels:
        if (key := f"posterior.{side}.{name}") in state:
            shape, typical = state[f"{key}.prior"]
            return Levels(state[key], shape, typical=typical)
        return Levels(np.ones(len(state[f"posterior.{side}.means"])))

    rows, columns = (
        Gaussians(
            **{name: state[f"posterior.{side}.{name}"] for name in _GAUSSIAN},
            offsets=offsets,
            levels=levels(side, "prior_levels"),
        )
        for side in _SIDES
    )
    first, second = (levels(side, "noise_levels") for side in _SIDES)
    likelihood: Any = Mixture(loss) if isinstance(loss, InliersAndOutliers) else Gaussian(loss)
    if "posterior.curvature" in state:
        fields = (state[key] for name in _QUADRATURE if (key := f"posterior.{name}") in state)
        likelihood = (ColumnQuadrature if loss.by_column else Quadrature)(loss, *fields)
    return Posterior(rows, columns, Noise(state["posterior.variance"], (first, second)), likelihood)


def _loss_from(state: dict[str, Any]) -> Any:
    if "loss.plugin" in state:
        loss, fields = losses.resolve(state["loss.plugin"]), state["loss.fields"]
        return replace(loss, **fields) if fields else loss  # type: ignore[type-var]
    if "loss.function" in state:
        kind = _FUNCTIONS[state.get("loss.kind", "FunctionLoss")]
        return kind(Unsaved(state["loss.function"]), **state.get("loss.fields", {}))
    if "loss.dispersions" in state:
        return Dispersed(state["loss"].losses, state["loss.dispersions"])
    return state["loss"]


def from_state(state: dict[str, Any]) -> Result:
    offsets = posterior = None
    if "offsets.mean" in state:
        offsets = Offsets(*(state[f"offsets.{name}"] for name in Offsets._fields))
    state, loss = _from_format_1(state) if "posterior.noise" in state else state, _loss_from(state)
    if "posterior.variance" in state:
        posterior = _posterior_from(state, loss, offsets is not None)
    result = Result(
        LowRank(state["left"], state["right"]),
        **{name: state[name] for name in ("cost", "converged", "reason", "noise")},
        penalty=penalties.resolve(state["penalty"]),
        loss=loss,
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
        for side, noise, count in zip(posterior.sides, posterior.noise.levels, shape, strict=True):
            found += [side.levels.precisions, noise.precisions]
            wanted += [(count,), (count,)]
            found += [getattr(side, name) for name in _GAUSSIAN]
            wanted += [(count, width), (count, width * (width + 1) // 2), (width,), (width, width)]
    if [array.shape for array in found] != wanted:
        raise ValueError("its arrays disagree in size")
