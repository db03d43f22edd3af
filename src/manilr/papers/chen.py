"""Chen, Yang and Yang: An algorithm for low-rank matrix factorization and its applications (2017).

    minimise  loss(E) + penalty(P) + penalty(Q)   subject to  X = P Q + E

One sweep over P and Q, a proximal step on E, and a weight mu that grows only when the violation
of the constraint stalls.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from manilr.api.recovery import complete, decompose
from manilr.api.session import Options
from manilr.api.solving import solve
from manilr.kernels import linalg
from manilr.lowrank import LowRank
from manilr.observations import observe
from manilr.papers.ranks import Falling
from manilr.papers.recipe import Loop, choices, for_pilot
from manilr.penalties import L1, Ridge
from manilr.problems.problem import Problem
from manilr.result import Result
from manilr.solvers import GaussSeidel
from manilr.solvers.sweeps import Filled
from manilr.strategy.rank import CoarseToFine
from manilr.support.checks import check_number, is_auto
from manilr.support.types import Array, Pair


def _loop(sweep: GaussSeidel, mu: float | None, growth: float, inner_steps: int = 1) -> Loop:
    return Loop(sweep, inner_steps=inner_steps, schedule="feasibility", growth=growth, mu=mu)


def hmfalm(
    data: Any,
    rank: Any = "auto",
    *,
    loss: Any = "l1",
    penalty: Any = None,
    mu: float | None = None,
    growth: float = 2.0,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 1: any proximable terms on the error and on the two factors.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
        The algorithm needs an estimate, which "auto" takes from `decompose`.
    loss : default "l1"
        The term on E, as for `Problem`.
    penalty : optional
        Terms on the factors, such as ``"non-negative"`` or a list from `manilr.penalties`.
        They take linearised proximal steps.
    mu : float, optional
        The paper's first beta. The default follows the scale of the data.
    growth : float, default 2
    **options
        As for `solve`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, outliers=0.05, random_state=0)
    >>> planted.error(hmfalm(planted.data, 3)) < 1e-4
    True
    """
    problem = Problem(data, loss=loss, penalty=penalty)
    loop = _loop(GaussSeidel(), mu, growth, inner_steps=5)
    if is_auto(rank):
        rank = max(decompose(problem.observations, **for_pilot(options)).rank, 1)
    return solve(problem, rank, **choices(options, loop))


@dataclass(frozen=True, eq=False, repr=False)
class Represented(Result):
    """A `Result` with the `representation` Z, for which ``matrix = Z @ dictionary``."""

    representation: LowRank = field(kw_only=True)


def _atoms(dictionary: ArrayLike, width: int) -> Array:
    atoms = np.asarray(dictionary, np.float64)
    if atoms.ndim != 2 or atoms.shape[1] != width or not np.isfinite(atoms).all():
        raise ValueError(
            f"dictionary must be a finite matrix with one atom of {width} values in each row, "
            f"but has shape {atoms.shape} or holds NaN or infinity."
        )
    return atoms


def hmfalm_lrr(
    data: Any,
    rank: Any = "auto",
    *,
    dictionary: ArrayLike | None = None,
    mu: float | None = None,
    growth: float = 2.0,
    **options: Unpack[Options],
) -> Represented:
    """Algorithm 2: the low-rank representation ``data = Z @ dictionary + E``, under the l2,1 norm.

    Samples are rows here, and columns in the paper.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
    dictionary : array of shape (atoms, features), optional
        The default is the data, with the fit's values in its gaps.
    mu, growth, **options
        As for `hmfalm`.

    Returns
    -------
    Result
        It also has `representation`, which is Z as a `LowRank`.

    Examples
    --------
    >>> import manilr
    >>> data = manilr.datasets.make_low_rank((40, 20), 3, random_state=0).data
    >>> np.allclose(hmfalm_lrr(data, 3).representation.toarray() @ data, data)
    True
    """
    problem = Problem(data, loss="l21")
    seen, width = problem.observations, problem.shape[1]
    atoms = None if dictionary is None else _atoms(dictionary, width)
    span = None if atoms is None else (np.linalg.pinv(atoms) @ atoms).astype(seen.dtype)
    if (
        span is not None
        and np.trace(span) < width - 0.5
        and not is_auto(options.get("solver", "auto"))
    ):
        raise ValueError(
            "Only the default solver keeps to a dictionary that spans part of the space."
        )

    def update(z: Filled) -> Pair:
        """(23) and (24), held within what the dictionary spans."""
        product = z.transposed_times(z.left)
        basis = linalg.qr(product if span is None else span @ product)[0]
        basis = basis if span is None else span @ basis  # the rank may exceed the span's
        return z.times(basis), basis

    loop = _loop(GaussSeidel(update), mu, growth)
    strides = CoarseToFine(step=max(problem.shape[0] // 40, 2))  # section 3.1.5
    fit = solve(problem, strides if is_auto(rank) else rank, **choices(options, loop))
    if atoms is None:
        atoms = fit.matrix.toarray() + seen.beyond(0.0, fit.matrix.left, fit.matrix.right)
    weights = np.linalg.lstsq(atoms.T, fit.matrix.right, rcond=100 * np.finfo(seen.dtype).eps)[0]
    return Represented(**_fields(fit), representation=LowRank(fit.matrix.left, weights))


def _fields(result: Result) -> dict[str, Any]:
    return vars(replace(result))  # the copy has no cached properties


def hmfalm_complete(
    data: Any,
    rank: Any = "auto",
    *,
    loss: Any = "l21",
    mu: float | None = None,
    growth: float = 1.3,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 3: completion, with a norm on the errors in the observed cells.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
    rank : int or "auto"
    loss : default "l21"
        The paper leaves the norm open. This is the one that it uses elsewhere.
    growth : float, default 1.3
        The paper's 2 needs its tiny first mu, or the matrix freezes before the gaps are right.
    mu, **options
        As for `hmfalm`.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, observed=0.5, random_state=0)
    >>> planted.error(hmfalm_complete(planted.data, 3)) < 1e-4
    True
    """
    problem, loop = Problem(data, loss=loss), _loop(GaussSeidel(), mu, growth)
    # The strides of 3.1.5 would overshoot, and with gaps too high a rank never settles.
    rank = Falling(prominence=2, patience=20) if is_auto(rank) else rank
    return solve(problem, rank, **choices(options, loop))


def hmfalm_recommend(
    data: Any,
    rank: Any = "auto",
    *,
    weights: tuple[float, float] | None = None,
    offsets: bool = True,
    **options: Unpack[Options],
) -> Result:
    """Algorithm 4: the squared loss, a ridge on the users' factor and l1 on the items'.

    Parameters
    ----------
    data : Observations, or anything that `observe` takes
        Users are rows.
    rank : int or "auto"
        The algorithm needs an estimate, which "auto" takes from `complete`.
    weights : (float, float), optional
        Those of the ridge and of the l1 norm. By default they pull as hard as the nuclear norm
        that best predicts a held-out tenth of the data, and `rank` is an upper bound.
    offsets : bool, default True
        The paper has none. But then the penalties pull ratings towards zero, not their mean.
    **options
        As for `solve`. The default `tol` is 1e-4.

    Examples
    --------
    >>> import manilr
    >>> planted = manilr.datasets.make_low_rank((80, 60), 3, observed=0.5, random_state=0)
    >>> planted.error(hmfalm_recommend(planted.data, 3, weights=(0.01, 0.01))) < 0.01
    True
    """
    seen = observe(data)
    if is_auto(rank):
        rank = max(complete(seen, offsets=offsets, **for_pilot(options)).rank, 1)
    if weights is None:
        # On this manifold the penalty is a nuclear norm. On free factors it is a learned prior.
        held_out = choices(for_pilot(options), "cg", "fixed-rank")
        pilot = complete(seen, rank, offsets=offsets, **held_out)
        left, right = linalg.balanced(pilot.factors.left, pilot.factors.right)
        ridge, size = pilot.penalty.weight if pilot.penalty else 0.0, float(np.abs(right).sum())
        weights = ridge, ridge * float(np.vdot(right, right)) / (size or 1)
        rank, start = max(pilot.rank, 1), replace(pilot, factors=LowRank(left, right))
        options["init"] = options.get("init") or start
    users, items = (check_number(weight, "weights") for weight in weights)
    penalty = [Ridge(users, factor="left"), L1(items, factor="right")]
    options["tol"] = options.get("tol") or 1e-4
    problem = Problem(seen, penalty=penalty, offsets=offsets)
    return solve(problem, rank, **choices(options, GaussSeidel()))
