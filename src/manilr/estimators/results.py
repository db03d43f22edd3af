"""What estimators do to a `Result`: turn it, grow it, and fit some of its rows afresh."""

from dataclasses import replace
from typing import Any

import numpy as np

from manilr.api.folding import fold_in, inferred
from manilr.lowrank import LowRank
from manilr.observations import observe
from manilr.result import Offsets, Result
from manilr.solvers.bayes.features import FeaturePrior
from manilr.solvers.bayes.posterior import Posterior
from manilr.support.types import Array, Shape


def posterior_of(result: Result) -> Posterior | None:
    return result._posterior if isinstance(result._posterior, Posterior) else None


def transposed(result: Result) -> Result:
    factors, offsets, posterior = result.factors, result.offsets, posterior_of(result)
    if posterior is not None:
        posterior = posterior.transposed()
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
        posterior = posterior.with_row_count(count)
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


def folded(result: Result, rows: Array) -> Result:
    """`fold_in`, which also accepts rows in which nothing at all is observed."""
    if np.isnan(rows).all():
        return with_row_count(with_row_count(result, 0), len(rows))
    return fold_in(result, rows)


def _at_prior(result: Result, prior: FeaturePrior) -> Result:
    """For rows that have this prior, and no entries."""
    old, offsets = result._posterior, result.offsets
    posterior = old.with_row_count(len(prior.features), kept=0)
    rows = posterior.rows.under(prior)
    if offsets is not None:  # a result's offsets are centred, and a posterior's are not
        offsets = offsets._replace(rows=rows.means[:, -1] + offsets.rows[0] - old.rows.means[0, -1])
    factors, posterior = LowRank(rows.factor, result.factors.right), replace(posterior, rows=rows)
    return replace(result, factors=factors, offsets=offsets, _posterior=posterior)


def refolded(result: Result, rows: Array, data: Any, prior: FeaturePrior | None = None) -> Result:
    """A copy in which `rows` are fitted afresh, to the rows of the sparse matrix `data`."""
    if not rows.size:
        return result
    if prior is None:
        fresh = fold_in(result, data)
    else:
        fresh = inferred(result, observe(data), prior) if data.nnz else _at_prior(result, prior)
    result = with_row_count(result, result.factors.shape[0])
    result.factors.left[rows] = fresh.factors.left
    if result.offsets is not None and fresh.offsets is not None:
        result.offsets.rows[rows] = fresh.offsets.rows
    if posterior := posterior_of(result):
        return replace(result, _posterior=posterior.with_rows(rows, fresh._posterior))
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
        small = replace(small, _posterior=posterior.with_row_count(len(posterior.rows.means), 0))
    return small
