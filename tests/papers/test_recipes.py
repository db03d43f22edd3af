"""Every recipe against a planted truth, and what all of them promise."""

import doctest
import importlib

import numpy as np
import pytest

import manilr
from manilr import papers
from manilr.datasets import make_low_rank
from manilr.observations import random_projection
from manilr.solvers import Cut

pytestmark = pytest.mark.filterwarnings("error")

GAPS, GROSS = {"observed": 0.5}, {"outliers": 0.05}
PLANTED = {
    "hmfalm": GROSS,
    "hmfalm_complete": GAPS,
    "hmfalm_recommend": GAPS,
    "slrf_pfm": GROSS,
    "slrf_almm": GROSS,
    "alm_gs": GAPS,
    "alm_sor": GAPS,
    "lmafit": GAPS,
    "lrgeomcg": GAPS,
    "robust_alm": GROSS | {"observed": 0.8},
    "rbf": GROSS | {"observed": 0.8},
    "rbf_complete": GAPS,
}


def plant(rank=3, **settings):
    return make_low_rank((100, 80), rank, random_state=0, **settings)


def test_no_recipe_goes_untested():
    tested_apart = {"hmfalm_lrr", "bnrcg", "arss", "rbf_cpcp"}
    assert set(papers.__all__) == set(PLANTED) | tested_apart


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.parametrize(
    ("rank", "options"), [(3, {}), ("auto", {}), (3, {"solver": "trust-regions"})], ids=str
)
def test_it_recovers_a_planted_matrix(name, rank, options):
    planted = plant(**PLANTED[name])
    result = getattr(papers, name)(planted.data, rank, **options)
    assert (result.converged, result.rank) == (True, 3)
    assert planted.error(result) < 1e-4


@pytest.mark.parametrize("name", PLANTED)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_the_data_does_not_matter(name, scale):
    planted = plant(**PLANTED[name])
    result = getattr(papers, name)(scale * planted.data, 3)
    assert planted.error(result.matrix.toarray() / scale) < 1e-4


@pytest.mark.parametrize("name", PLANTED)
def test_float32_stays_float32(name):
    planted = plant(**PLANTED[name])
    result = getattr(papers, name)(planted.data.astype(np.float32), 3)
    assert result.matrix.dtype == np.float32
    assert planted.error(result) < 1e-3


@pytest.mark.parametrize("name", papers.__all__)
def test_bad_arguments_are_named(name):
    data = np.sign(plant().data)
    with pytest.raises(ValueError, match="rank=81"):
        getattr(papers, name)(data, 81)
    with pytest.raises(TypeError, match="tolerance"):
        getattr(papers, name)(data, 2, tolerance=1)


@pytest.mark.parametrize("module", ["chen", "lara", "liu", "shang", "yan"])
def test_the_examples_run(module):
    outcome = doctest.testmod(importlib.import_module(f"manilr.papers.{module}"))
    assert outcome.attempted and not outcome.failed


def test_hmfalm_keeps_factors_non_negative():
    rng = np.random.default_rng(0)
    left, right = (np.maximum(rng.normal(size=(size, 3)), 0) for size in (100, 80))
    truth = left @ right.T
    result = papers.hmfalm(truth + 5 * (rng.random(truth.shape) < 0.03), 3, penalty="non-negative")
    assert min(result.factors.left.min(), result.factors.right.min()) >= 0
    assert np.linalg.norm(result.matrix - truth) < 1e-3 * np.linalg.norm(truth)


def two_subspaces():
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(size=(30, 2)) @ rng.normal(size=(2, 40)) for _ in range(2)])


@pytest.mark.parametrize("options", [{"rank": 4}, {}, {"rank": 4, "solver": "cg"}], ids=str)
def test_hmfalm_lrr_links_only_samples_of_one_subspace(options):
    data = two_subspaces()
    data[:3] = np.random.default_rng(1).normal(size=(3, 40))
    result = papers.hmfalm_lrr(data, **options)
    errors, links = np.linalg.norm(result.outliers, axis=1), result.representation.toarray()
    assert np.flatnonzero(errors > 1e-3).tolist() == [0, 1, 2]
    assert np.abs(links[3:30, 30:]).max() < 1e-4
    np.testing.assert_allclose(links @ data + result.outliers, data, atol=1e-4)


def test_hmfalm_lrr_keeps_to_a_dictionary():
    data = two_subspaces()
    atoms = data[:5]  # they span the first subspace only
    result = papers.hmfalm_lrr(data, 2, dictionary=atoms)
    np.testing.assert_allclose(result.representation.toarray() @ atoms, result.matrix, atol=1e-8)
    np.testing.assert_allclose(result.matrix.toarray()[:30], data[:30], atol=1e-4)
    with pytest.raises(ValueError, match="default solver"):
        papers.hmfalm_lrr(data, 2, dictionary=atoms, solver="cg")
    with pytest.raises(ValueError, match="40 values"):
        papers.hmfalm_lrr(data, 2, dictionary=atoms.T)


def test_hmfalm_recommend_chooses_weights_that_hold_noise_back():
    planted = make_low_rank((80, 60), 3, observed=0.3, noise=1, random_state=0)
    result = papers.hmfalm_recommend(planted.data, 6)
    assert planted.error(result) < 0.95  # with no penalty, it is worse than zero's error of 1


def test_hmfalm_recommend_makes_the_item_factor_sparse():
    result = papers.hmfalm_recommend(plant(**GAPS).data, 3, weights=(5, 5))
    assert (result.factors.right == 0).any() and (result.factors.left != 0).all()


@pytest.mark.parametrize("name", ["alm_gs", "alm_sor", "lmafit"])
@pytest.mark.parametrize("options", [{}, {"grow": True}], ids=str)
def test_the_rank_falls_or_grows_to_the_truth(name, options):
    planted = plant(5, **GAPS)
    result = getattr(papers, name)(planted.data, 7, **options)
    assert result.rank == 5
    assert planted.error(result) < 1e-4


def test_the_hurried_rank_grows_sooner_and_in_wider_strides():
    noise = np.random.default_rng(0).normal(size=(100, 80))
    patient, hurried = (
        papers.lmafit(noise, 70, grow=grow, callback=lambda step: step.rank > 56)
        for grow in (True, "hurried")
    )
    assert len(hurried.history) < len(patient.history) / 2
    assert sorted({step.rank for step in hurried.history})[-5:] == [47, 49, 51, 55, 59]


def test_arss_stops_at_the_first_round_that_gains_too_little():
    likes = np.sign(plant().data)
    result = papers.arss(likes, weight=0.01, gain=0.2)
    costs = [papers.bnrcg(likes, rank, weight=0.01).cost for rank in range(1, 6)]
    first_poor = 2 + np.argmax(-np.diff(costs) / costs[:-1] <= 0.2)
    assert (result.rank, max(step.rank for step in result.history)) == (first_poor - 1, first_poor)


def test_rbf_removes_text_at_any_spare_rank_and_over_a_range_of_weights():
    truth, (rows, columns) = plant().data, np.indices((100, 80))
    text = ((columns + 9 * np.sin(rows / 4)) % 37 < 1.5) & (rows % 25 < 15)
    damaged = np.where(np.random.default_rng(0).random(text.shape) < 0.3, np.nan, truth + 5 * text)
    for rank, weight in (6, 10), (20, 10), (6, 7), (20, 5):
        error = papers.rbf(damaged, rank, weight=weight).matrix - truth
        assert np.linalg.norm(error) < 0.03 * np.linalg.norm(truth)


def test_a_wrong_cut_is_undone():
    planted = plant(2, observed=0.7, condition=10)
    assert planted.error(papers.alm_sor(planted.data, 2)) < 1e-4


def test_a_search_of_the_library_replaces_the_papers():
    assert papers.lmafit(plant(**GAPS).data, Cut(max_rank=5)).rank == 3


def test_sor_takes_fewer_sweeps_than_gauss_seidel():
    data = make_low_rank((300, 300), 5, observed=0.15, random_state=0).data
    sor, plain = (f(data, 7).history[-1].iteration for f in (papers.alm_sor, papers.alm_gs))
    assert 2 * sor < plain


def test_the_penalty_method_stops_at_a_fixed_mu_with_its_bias():
    planted = plant(**GROSS)
    errors = [planted.error(papers.slrf_pfm(planted.data, 3, mu=mu)) for mu in (5, 50)]
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.2)


def test_exact_alm_recovers_too():
    planted = plant(**GROSS)
    assert planted.error(papers.robust_alm(planted.data, 3, exact=True)) < 1e-4


def test_rbf_cuts_the_rank_under_noise():
    assert papers.rbf(plant(noise=0.01, **GROSS).data, 8, cut=True).rank == 3


def test_rbf_cpcp_recovers_both_parts():
    planted = make_low_rank((50, 40), 2, outliers=0.03, random_state=1)
    operator = random_projection((50, 40), 1500, random_state=0)
    seen = manilr.observe_linear(operator, operator @ planted.data.ravel(), shape=(50, 40))
    result = papers.rbf_cpcp(seen, 4)
    assert planted.error(result) < 1e-4
    np.testing.assert_allclose(result.outliers, planted.outliers, atol=1e-3)


@pytest.mark.parametrize(("name", "rank"), [("bnrcg", 3), ("arss", "auto")])
def test_the_hinge_beats_least_squares_on_ordinal_data(name, rank):
    scores = plant().data
    ratings = 1.0 + np.searchsorted(np.quantile(scores, [0.2, 0.4, 0.6, 0.8]), scores)
    seen = np.random.default_rng(0).random(scores.shape) < 0.5
    data, hidden = np.where(seen, ratings, np.nan), np.nonzero(~seen)
    result = getattr(papers, name)(data, rank)
    plain = np.clip(np.round(3 + papers.lrgeomcg(data - 3, 3).predict(*hidden)), 1, 5)
    hinge, squared = (np.mean((x - ratings[hidden]) ** 2) for x in (result.predict(*hidden), plain))
    assert result.rank == 3
    assert hinge < 0.7 * squared
