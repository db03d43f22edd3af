from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from references import label

import manilr
from manilr import losses, penalties
from manilr.datasets import make_low_rank
from manilr.solvers import VariationalBayes

SHAPE = (80, 40)


def hidden(table, share, seed=0):
    return np.where(np.random.default_rng(seed).random(table.shape) < share, np.nan, table)


def relative_error(found, wanted):
    return np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted)


def data_for(loss):
    table = make_low_rank(SHAPE, 2, noise=0.2, random_state=1).data
    rng = np.random.default_rng(2)
    if loss == "logistic":
        table = rng.random(SHAPE) < 1 / (1 + np.exp(-table))
    elif loss == "poisson":
        table = rng.poisson(np.exp(1 + table / 3))
    elif loss == "ordinal-hinge":
        table = np.clip(np.round(3 + table), 1, 5)
    return hidden(table, 0.3)


def quartic(prediction, target):
    return (prediction - target) ** 2 + (prediction - target) ** 4


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("squared", None),
        ("squared", penalties.Nuclear(3)),
        ("squared", penalties.Frobenius(0.1)),
        ("squared", penalties.Ridge(2)),
        ("squared", [penalties.L1(2, factor="left"), penalties.Ridge(2)]),
        (losses.Huber(0.2), None),
        ("cauchy", penalties.Nuclear(1)),
        ("logistic", penalties.Nuclear(2)),
        ("poisson", penalties.Nuclear(3)),
        ("ordinal-hinge", penalties.Nuclear(3)),
        (quartic, penalties.Nuclear(3)),
        ("l1", penalties.Nuclear(5)),
        ("l21", penalties.Nuclear(2)),
    ],
    ids=label,
)
def test_a_fitted_row_comes_back_as_it_was(loss, penalty, offsets):
    data = data_for(loss)
    problem = manilr.Problem(data, loss=loss, penalty=penalty, offsets=offsets)
    result = manilr.solve(problem, 2, tol=1e-5, max_iter=3000)
    folded = manilr.fold_in(result, data[:12])
    assert folded.converged
    assert relative_error(folded.matrix, result.matrix.toarray()[:12]) < 0.02


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("column_noise", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bayes_gives_back_fitted_rows_with_their_error_bars(offsets, column_noise, dtype):
    data = data_for("squared") + 5 * offsets
    solver = VariationalBayes(column_noise=column_noise)
    result = manilr.complete(data, solver=solver, offsets=offsets, tol=1e-5)
    folded = manilr.fold_in(result, data[:5].astype(dtype))
    cells = np.indices((5, SHAPE[1]))
    np.testing.assert_allclose(
        folded.predict(*cells, return_std=True), result.predict(*cells, return_std=True), atol=0.01
    )


def test_error_bars_of_new_rows_are_calibrated():
    table = make_low_rank((700, 30), 3, noise=0.3, random_state=0).data
    new = hidden(table[300:], 0.8)
    folded = manilr.fold_in(manilr.complete(hidden(table[:300], 0.2)), new)
    gaps = np.nonzero(np.isnan(new))
    mean, std = folded.predict(*gaps, return_std=True)
    assert np.std((table[300:][gaps] - mean) / std) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_an_exact_fit_completes_new_rows_and_doubts_thin_ones(scale):
    table = scale * make_low_rank(SHAPE, 3, random_state=0).data
    result, new = manilr.complete(table[:77]), table[77:].copy()
    new[0, 6:] = new[1, 1:] = new[2] = np.nan
    mean, std = manilr.fold_in(result, new).predict(*np.indices(new.shape), return_std=True)
    assert relative_error(mean[0], table[77]) < 1e-7
    regression = table[:77].T @ table[:77, 0] / (table[:77, 0] @ table[:77, 0])
    assert relative_error(mean[1], regression * new[1, 0]) < 1e-3
    assert not mean[2].any()
    assert std[0].max() < 1e-6 * scale < 0.1 * scale < std[1:].min()


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize(("noise", "bound"), [(0, 1e-5), (0.02, 0.02)])
def test_outliers_in_new_rows_are_split_off(noise, bound, count):
    planted = make_low_rank((140, 80), 3, outliers=0.1, noise=noise, random_state=0)
    new = slice(120, 120 + count)
    folded = manilr.fold_in(manilr.decompose(planted.data[:120]), planted.data[new])
    assert relative_error(folded.matrix, planted.truth.toarray()[new]) < bound
    assert relative_error(folded.outliers, planted.outliers[new]) < bound


def test_thin_rows_of_noisy_data_are_not_interpolated():
    planted = make_low_rank((400, 40), 3, outliers=0.02, noise=0.2, random_state=0)
    truth, new = planted.truth.toarray()[200:], planted.data[200:] - planted.outliers[200:]
    new[:, 3:] = np.nan
    folded = manilr.fold_in(manilr.decompose(planted.data[:200]), new)
    assert relative_error(folded.matrix, truth) < 0.8


def test_a_non_negative_factor_agrees_with_nnls():
    rng = np.random.default_rng(0)
    table = rng.random((40, 3)) @ rng.random((3, 20))
    result = manilr.solve(manilr.Problem(table, penalty="non-negative"), 3, tol=1e-3)
    new = rng.standard_normal((4, 20))
    wanted = [scipy.optimize.nnls(result.factors.right, row)[0] for row in new]
    np.testing.assert_allclose(manilr.fold_in(result, new).factors.left, wanted, atol=2e-3)


@pytest.mark.filterwarnings("ignore:The split is trivial")
@pytest.mark.parametrize("fit", [manilr.complete, manilr.decompose])
def test_a_fit_of_rank_zero_gives_zeros(fit):
    noise = np.random.default_rng(0).standard_normal((30, 20))
    for penalty in ("auto", penalties.Nuclear(1e4)):
        result = fit(noise, penalty=penalty)
        if not result.rank:
            assert not manilr.fold_in(result, noise[:2]).matrix.toarray().any()
    assert result.rank == 0


def test_sparse_rows_give_the_same_as_dense_ones():
    result, new = manilr.complete(data_for("squared")), hidden(data_for("squared")[:6], 0.5, 3)
    seen = np.nonzero(~np.isnan(new))
    sparse = scipy.sparse.coo_array((new[seen], seen), new.shape)
    np.testing.assert_allclose(*(manilr.fold_in(result, x).matrix for x in (new, sparse)))


class Opaque(penalties.Penalty):
    value = gradient = hessian = None


def test_what_cannot_be_folded_in_is_refused():
    data = data_for("logistic")
    result = manilr.complete(data, 2, loss="logistic", penalty="nuclear")
    with pytest.raises(ValueError, match="40 columns"):
        manilr.fold_in(result, data[:, 1:])
    with pytest.raises(ValueError, match="from 0 to 1"):
        manilr.fold_in(result, data + 1)
    with pytest.raises(TypeError, match="LowRank"):
        manilr.fold_in(result.matrix, data)
    with pytest.raises(ValueError, match="couple"):
        manilr.fold_in(replace(result, penalty=Opaque()), data)


def test_a_row_with_fewer_entries_than_the_rank_follows_the_prior_of_an_exact_fit():
    truth = make_low_rank((200, 12), 3, random_state=0).data
    result = manilr.complete(truth, solver=VariationalBayes())
    new = np.where(np.arange(12) < 2, truth[:50], np.nan)
    covariance = np.cov(truth.T)
    expected = (new[:, :2] - truth.mean(0)[:2]) @ np.linalg.solve(
        covariance[:2, :2], covariance[:2]
    )
    assert relative_error(manilr.fold_in(result, new).matrix, expected + truth.mean(0)) < 0.02
