"""The Bayes loop: its bound against a direct sum, and any loss against a planted truth."""

import itertools

import links
import numpy as np
import pytest
import scipy.stats
from references import relative_error
from scipy.special import expit

import manilr
from manilr.datasets import load_movielens, make_low_rank
from manilr.kernels.systems import unpack
from manilr.observations.stored import Stored
from manilr.solvers import ConjugateGradient
from manilr.solvers.base import Run
from manilr.solvers.bayes import starts
from manilr.solvers.bayes.levels import Levels
from manilr.solvers.bayes.loop import BayesLoop, Prices
from manilr.strategy.start import Start

PLANTED = make_low_rank((60, 50), 3, observed=0.5, noise=0.3, random_state=0)


def loop_on(data, offsets, inner=None):
    problem = manilr.Problem(data, offsets=offsets)
    estimate = Start(problem, np.random.default_rng(0)).at_rank(4)
    seen = problem.observations
    return BayesLoop(seen, starts.gaussian(seen, estimate, False), inner, Run())


@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize("inner", [None, ConjugateGradient()], ids=repr)
def test_the_bound_does_not_fall_for_the_squared_loss(inner, offsets):
    loop, bounds = loop_on(PLANTED.data, offsets, inner), []
    for turn in range(40):
        loop.turn(Prices(5, 5) if turn % 4 == 3 else None)
        bounds.append(loop.bound.value)
    assert np.diff(bounds).min() > -1e-6 and bounds[-1] > bounds[0] + 100


def test_the_history_shows_that():
    history = manilr.complete(PLANTED.data, 3, solver=manilr.solvers.VariationalBayes()).history
    assert len(history) > 5 and np.diff([step.cost for step in history]).max() < 1e-6


@pytest.mark.parametrize("offsets", [False, True])
def test_the_bound_is_the_one_in_the_textbook(offsets):
    """By Monte Carlo: the mean of log p(data, factors) - log q(factors) over draws from q."""
    loop, entries = loop_on(PLANTED.data, offsets), PLANTED.data.tocoo()
    for _ in range(5):
        loop.turn()
    posterior, rng, draws, factors = loop.posterior, np.random.default_rng(0), 400, []
    total = np.zeros(draws)
    for side in posterior.sides:
        prior = scipy.stats.multivariate_normal(side.prior_mean, side.prior_covariance)
        own = list(map(scipy.stats.multivariate_normal, side.means, unpack(side.covariances)))
        factors.append(np.array([q.rvs(draws, rng) for q in own]))
        total += sum(prior.logpdf(x) - q.logpdf(x) for q, x in zip(own, factors[-1], strict=True))
    u, v = factors[0][entries.row], factors[1][entries.col]
    cells = (u[..., :4] * v[..., :4]).sum(axis=2) + (u[..., 4:] + v[..., 4:]).sum(axis=2)
    total += scipy.stats.norm.logpdf(
        entries.data[:, None], cells, posterior.noise.variance**0.5
    ).sum(axis=0)
    assert loop.bound.value == pytest.approx(total.mean(), abs=4 * total.std() / draws**0.5)


def test_levels_find_the_shape_of_their_prior_and_leave_even_lines_alone():
    rng, counts = np.random.default_rng(0), np.full(2000, 30.0)
    squares, even = rng.chisquare(counts), Levels(np.ones(2000))
    assert even.learned(squares, counts, 1.0, price=5)[0].even
    assert even.learned(squares / rng.gamma(4, 1 / 4, 2000), counts, 1.0, 5)[0].shape == 4


def test_gaussian_noise_needs_no_vector_over_the_entries(monkeypatch):
    monkeypatch.setattr(Stored, "reweighted", None)
    rng, truth = np.random.default_rng(0), make_low_rank((150, 100), 3, random_state=0).data
    for levels in (0.3, np.geomspace(0.3, 0.7, 150)[:, None]):
        result = manilr.complete(rng.normal(truth, levels))
        assert result._posterior.noise.even == np.isscalar(levels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", links.KINDS)
def test_a_loss_with_a_link_matches_a_tuned_penalty_and_has_honest_bars(kind):
    case = links.make(kind, 0)
    result = manilr.complete(case.data, loss=case.loss)
    assert result.converged and case.error(result) < links.hindsight(case, [links.RANK + 1])
    assert 0.85 < case.coverage(result) < 0.94


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "offsets"), list(itertools.product(range(4), [False, True])))
def test_counts_neither_overflow_nor_collapse(seed, offsets):
    case = links.make("poisson", seed, level=1)
    assert case.error(manilr.complete(case.data, loss="poisson", offsets=offsets)) < 0.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "offsets"), [("poisson", False), ("gamma", False), ("gamma", True)]
)
def test_the_held_out_path_is_safe_under_a_link(kind, offsets):
    case = links.make(kind, 1)
    result = manilr.complete(case.data, 8, loss=case.loss, offsets=offsets, manifold="fixed-rank")
    assert case.error(result) < 2 * case.error(manilr.complete(case.data, loss=case.loss))


@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_the_squared_loss_as_a_function_gives_the_default_fit(factor):
    default = manilr.complete(PLANTED.data)
    result = manilr.complete(PLANTED.data, loss=lambda p, y: factor * (p - y) ** 2)
    cells = np.indices(PLANTED.data.shape)
    assert result.rank == default.rank and result.noise == pytest.approx(default.noise, rel=0.02)
    np.testing.assert_allclose(
        result.predict(*cells, True), default.predict(*cells, True), atol=0.05
    )


def test_likelihoods_learn_their_parameters():
    rng, truth = np.random.default_rng(0), make_low_rank((200, 150), 2, random_state=0).data
    heavy = manilr.complete(truth + 0.2 * rng.standard_t(3, truth.shape), loss="student-t")
    assert (heavy.rank, heavy.loss.scale) == (2, pytest.approx(0.2, rel=0.1))
    counts = manilr.complete(links.make("negative-binomial", 0).data, loss="negative-binomial")
    assert counts.loss.dispersion == pytest.approx(1 / 3, rel=0.1)
    cuts = np.array([-2, -1.5, 1, 3])
    stars = manilr.complete(np.digitize(rng.logistic(truth), cuts), loss="ordinal")
    np.testing.assert_allclose(np.diff(stars.thresholds), np.diff(cuts), rtol=0.07)
    assert relative_error(stars.matrix - stars.thresholds.mean(), truth - cuts.mean()) < 0.3


@pytest.mark.parametrize("kind", ["poisson", "probit", "tobit"])
def test_new_rows_come_back_as_they_were_fitted(kind):
    case = links.make(kind, 0)
    result = manilr.complete(case.data, loss=case.loss, tol=1e-5)
    folded, cells = manilr.fold_in(result, case.data[:9]), np.indices((9, case.data.shape[1]))
    np.testing.assert_allclose(folded.matrix, result.matrix.toarray()[:9], atol=0.02)
    np.testing.assert_allclose(
        folded.predict(*cells, True)[1], result.predict(*cells, True)[1], rtol=0.03
    )


def test_who_likes_what_on_movielens(data_dir):
    ratings = load_movielens("100k")
    test, train = ratings[:20_000], ratings[20_000:]
    seen = manilr.observe_entries(train.user - 1, train.item - 1, 1.0 * (train.rating >= 4))
    with pytest.warns(UserWarning, match="nothing is observed"):
        result = manilr.complete(seen, loss="logistic", offsets=True)
    odds = result.matrix.at(test.user - 1, test.item - 1)
    assert -np.mean(np.log(expit(np.where(test.rating >= 4, odds, -odds)))) < 0.534


@pytest.mark.parametrize("loss", ["huber", "student-t", "l1"])
def test_large_new_rows_are_not_given_up(loss):
    planted = make_low_rank((130, 60), 3, outliers=0.03, noise=0.05, random_state=0)
    call = manilr.decompose if loss == "l1" else manilr.complete
    result, new = call(planted.data[:120], 3, loss=loss), 30 * planted.truth.toarray()[120:]
    assert relative_error(manilr.fold_in(result, new).matrix, new) < 0.1


def test_weights_are_relative_under_a_loss_with_parameters():
    data = make_low_rank((80, 60), 2, noise=0.2, random_state=0).data
    plain, heavy = (
        manilr.complete(manilr.observe(data, weights=w), loss="student-t") for w in (1, 5)
    )
    cells = np.indices(data.shape)
    np.testing.assert_allclose(heavy.predict(*cells, True), plain.predict(*cells, True), atol=0.02)


def test_one_typo_does_not_set_every_error_bar():
    data = make_low_rank((80, 60), 2, random_state=0).data
    data += np.random.default_rng(0).normal(0, 0.1, data.shape)
    data[3, 4] = 1e4
    assert manilr.complete(data, loss="student-t").predict(9, 9, True)[1] == pytest.approx(
        0.1, rel=0.3
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offsets", [False, True])
@pytest.mark.parametrize(
    ("loss", "value"), [("logistic", 0), ("logistic", 1), ("poisson", 0), ("negative-binomial", 0)]
)
def test_targets_that_are_all_equal_are_predicted(loss, value, offsets):
    data = np.where(np.random.default_rng(0).random((30, 20)) < 0.5, value, np.nan)
    result = manilr.complete(data, loss=loss, offsets=offsets)
    np.testing.assert_allclose(result.predict(*np.indices(data.shape)), value, atol=0.01)


def test_what_the_loop_cannot_use_is_named():
    counts = links.make("poisson", 0, level=7).data
    with pytest.raises(ValueError, match="If you gave init"):
        manilr.complete(counts, loss="poisson", init=manilr.complete(counts, 2))
    with pytest.raises(ValueError, match="column_noise=True needs the squared loss"):
        manilr.complete(
            counts, loss="huber", solver=manilr.solvers.VariationalBayes(column_noise=True)
        )
