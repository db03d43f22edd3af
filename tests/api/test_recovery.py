"""`complete` and `decompose` with nothing tuned. The full-size cases are in the benchmarks."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from references import relative_error, with_gaps

import manilr
from manilr.datasets import make_low_rank
from manilr.penalties import Nuclear
from manilr.solvers import CoarseToFine, Cut, Grow, VariationalBayes

SHAPE = 300, 250


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("rank", [1, 4, 15])
class TestTheRankIsFound:
    def test_by_complete(self, rank, noise):
        planted = make_low_rank(SHAPE, rank, oversampling=3, noise=noise, random_state=0)
        result = manilr.complete(planted.data)
        assert (result.rank, result.converged) == (rank, True)
        assert planted.error(result) < 1e-7 + 1.5 * noise
        rms = np.sqrt(np.mean(planted.truth.toarray() ** 2))
        assert result.noise == pytest.approx(noise * rms, rel=0.15, abs=1e-7)

    def test_by_decompose(self, rank, noise):
        planted = make_low_rank(SHAPE, rank, outliers=0.1, noise=noise, random_state=0)
        result = manilr.decompose(planted.data)
        assert (result.rank, result.converged) == (rank, True)
        assert planted.error(result) < 1e-6 + noise / 2
        assert relative_error(result.outliers, planted.outliers) < 1e-6 + noise


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("loss", ["squared", "huber", "l1"])
@pytest.mark.parametrize(
    "search", ["auto", Grow(start=1, step=1), Cut(max_rank=9), CoarseToFine(step=4)], ids=repr
)
def test_rank_searches_are_interchangeable(search, loss, noise):
    planted = make_low_rank((150, 120), 5, observed=0.6, noise=noise, random_state=0)
    result = manilr.solve(
        manilr.Problem(planted.data, loss=loss), search, tol=1e-3 if noise else None
    )
    assert result.rank == 5
    assert planted.error(result) < 1e-6 + noise
    assert search == "auto" or len({step.rank for step in result.history}) > 1


def test_with_a_nuclear_penalty_the_search_ends_at_the_convex_rank():
    data = make_low_rank((60, 50), 4, noise=0.5, random_state=0).data
    values = np.maximum(np.linalg.svd(data)[1] - 11, 0)
    result = manilr.complete(data, penalty=Nuclear(11))
    np.testing.assert_allclose(result.matrix.svd()[1], values[values > 0], atol=1e-3)


@pytest.mark.parametrize("condition", [10, 1e5])
def test_thin_sampling_and_ill_conditioning(condition):
    planted = make_low_rank((1000, 1000), 5, oversampling=1.5, condition=condition, random_state=1)
    assert planted.error(manilr.complete(planted.data, 5)) < 1e-6


@pytest.mark.parametrize("seed", [0, 8])
def test_an_exact_fit_keeps_no_spare_component(seed):
    planted = make_low_rank((1000, 1000), 1, oversampling=3, random_state=seed)
    assert planted.error(manilr.complete(planted.data)) < 1e-6


def test_the_rank_stops_growing_when_predictions_stop_improving():
    """The spectrum fades slowly, so there is always one more component that finds support."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(2000, 80)) / np.arange(1, 81) ** 0.7 @ rng.normal(size=(80, 80))
    values = np.float32(truth + 1.5 * rng.normal(size=truth.shape))
    mask = rng.random(truth.shape) < 0.8
    thrifty, thorough = (manilr.complete(manilr.observe(values, mask), r) for r in ("auto", 60))
    errors = [np.std((values - result.matrix)[~mask]) for result in (thrifty, thorough)]
    most = [max(step.rank for step in result.history) for result in (thrifty, thorough)]
    assert most[0] < most[1]
    assert errors[0] < 1.01 * errors[1]


def test_weak_components_do_not_count_as_using_up_the_entries():
    """Past half an unknown for each entry, the rank of a narrow table still stops growing."""
    rng, truth = np.random.default_rng(0), make_low_rank((3000, 60), 3, random_state=0).data
    values = np.float32(truth + np.geomspace(0.5, 1, 60) * rng.normal(size=truth.shape))
    history = manilr.complete(manilr.observe(values, rng.random(truth.shape) < 0.45)).history
    assert max(step.rank for step in history) < 30


@pytest.mark.parametrize("seed", range(3))
def test_the_rank_keeps_growing_where_entries_are_too_few_to_judge_by(seed):
    planted = make_low_rank((100, 100), 10, oversampling=1.35, random_state=seed)
    assert planted.error(manilr.complete(planted.data)) < 1e-6


def test_many_faint_components_are_worth_their_small_gain():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 1000, 40))
    truth = left * np.r_[[0.3] * 5, np.geomspace(0.018, 0.013, 35)] @ right.T
    data = np.float32(truth + 0.3 * rng.normal(size=truth.shape))
    found, told = (relative_error(manilr.complete(data, r).matrix, truth) for r in ("auto", 48))
    assert found < 1.03 * told


def test_an_easy_problem_pays_for_nothing_else():
    result = manilr.complete(make_low_rank(SHAPE, 5, observed=0.3, random_state=0).data, 5)
    assert {step.stage for step in result.history} == {"cg"}


@pytest.mark.parametrize(
    "options", [{"manifold": "stiefel"}, {"manifold": "fixed-rank", "loss": "huber"}]
)
def test_a_held_out_path_beats_no_penalty(options):
    planted = make_low_rank((120, 100), 3, observed=0.2, noise=0.6, random_state=0)
    result = manilr.complete(planted.data, 8, **options)
    assert isinstance(result.penalty, Nuclear)
    assert {step.stage for step in result.history} == {"cg"}
    assert planted.error(result) < 0.6


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_a_held_out_path_finds_the_best_weight_for_uneven_ratings(data_dir):
    table = np.loadtxt(data_dir / "ml-100k" / "u1.base", int)[:, :3]
    seen = manilr.observe_entries(*(table - [1, 1, 0]).T)
    for seed in range(3):
        result = manilr.complete(seen, 7, offsets=True, manifold="fixed-rank", random_state=seed)
        assert 10 < result.penalty.weight < 17  # ten-fold cross-validation gives 14


def test_a_held_out_path_in_single_precision():
    planted = make_low_rank(SHAPE, 3, observed=0.3, noise=0.3, random_state=0)
    result = manilr.complete(planted.data.astype(np.float32), 6, manifold="fixed-rank")
    assert planted.error(result) < 0.15


@pytest.mark.parametrize("seed", [2, 4])
def test_weak_components_do_not_start_as_spikes_where_entries_are_ample(seed):
    planted = make_low_rank((2000, 1500), 10, observed=0.2, condition=100, random_state=seed)
    result = manilr.solve(manilr.Problem(planted.data), 10, solver="cg", max_iter=200)
    assert planted.error(result) < 1e-6


def test_a_named_solver_still_recovers_a_hard_exact_problem():
    planted = make_low_rank((200, 200), 3, oversampling=2, condition=100, random_state=0)
    assert planted.error(manilr.complete(planted.data, 3, solver="cg")) < 1e-6


@pytest.mark.parametrize("loss", ["logistic", "poisson", "ordinal-hinge"])
def test_other_losses_need_no_tuning(loss):
    rng = np.random.default_rng(0)
    truth = make_low_rank((150, 120), 2, random_state=0).data
    values = {
        "logistic": rng.random(truth.shape) < 1 / (1 + np.exp(-2 * truth)),
        "poisson": rng.poisson(np.exp(1 + truth / 3)),
        "ordinal-hinge": np.digitize(truth + 0.3 * rng.normal(size=truth.shape), [-1, 0, 1]),
    }[loss]
    result = manilr.complete(manilr.observe(values, rng.random(truth.shape) < 0.45), loss=loss)
    assert result.converged
    assert np.corrcoef(result.matrix.toarray().ravel(), truth.ravel())[0, 1] > 0.8


@pytest.mark.parametrize("offsets", [False, True])
def test_intervals_cover_what_they_claim(offsets):
    rng = np.random.default_rng(0)
    values = make_low_rank(SHAPE, 4, noise=0.3, random_state=0).data
    values += offsets * (3 + rng.normal(size=(SHAPE[0], 1)) + rng.normal(size=SHAPE[1]))
    mask = rng.random(SHAPE) < 0.15
    result = manilr.complete(manilr.observe(values, mask), offsets=offsets)
    mean, std = result.predict(*np.nonzero(~mask), return_std=True)
    assert result.rank == 4
    assert 0.87 < np.mean(np.abs(values[~mask] - mean) < 1.645 * std) < 0.93


def test_a_noise_level_for_each_column():
    rng, levels = np.random.default_rng(0), np.geomspace(0.1, 1, 20)
    data = make_low_rank((1500, 20), 2, random_state=0).data + levels * rng.normal(size=(1500, 20))
    result = manilr.complete(data, solver=VariationalBayes(column_noise=True))
    np.testing.assert_allclose(result.noise, levels, rtol=0.15)


def test_error_bars_are_refused_where_there_are_none():
    with pytest.raises(ValueError, match="no error bars"):
        manilr.decompose(np.ones((4, 4))).predict([0], [0], return_std=True)


@pytest.mark.parametrize("size", [1, 1e4])
@pytest.mark.parametrize("rank", [4, 8])
def test_gaps_and_outliers_of_any_size(rank, size):
    planted = make_low_rank(SHAPE, 4, observed=0.4, outliers=0.1, outlier_size=size, random_state=0)
    result = manilr.decompose(planted.data, rank)
    assert result.rank == 4
    assert planted.error(result) < 1e-6
    assert scipy.sparse.issparse(result.outliers)
    assert isinstance(manilr.decompose(with_gaps(planted), rank).outliers, np.ndarray)


def test_with_noise_it_is_nearly_as_good_as_knowing_the_outliers():
    planted = make_low_rank(SHAPE, 4, observed=0.4, outliers=0.1, noise=0.05, random_state=0)
    told = manilr.complete(manilr.observe(with_gaps(planted), planted.outliers.toarray() == 0), 4)
    assert planted.error(manilr.decompose(planted.data)) < 1.2 * planted.error(told)


@pytest.mark.parametrize("call", [manilr.complete, manilr.decompose])
def test_from_random_measurements(call):
    planted = make_low_rank((60, 60), 2, outliers=0.05 * (call is manilr.decompose), random_state=0)
    operator = manilr.observations.random_projection((60, 60), 2700, random_state=0)
    result = call(manilr.observe_linear(operator, operator @ planted.data.ravel(), (60, 60)))
    assert result.rank == 2
    assert planted.error(result) < 1e-5


@pytest.mark.parametrize("weight", [1e-3, 1e3])
@pytest.mark.filterwarnings("ignore:The solve did not")
def test_a_trivial_split_is_reported(weight):
    data = make_low_rank((20, 15), 2, outliers=0.1, noise=0.1, random_state=0).data
    with pytest.warns(UserWarning, match="trivial"):
        manilr.decompose(data, 15, penalty=Nuclear(weight))


@pytest.mark.parametrize(
    ("name", "rank", "best"), [("dino_trimmed", 4, 1.084673), ("giraffe", 6, 0.322795)]
)
def test_structure_from_motion_reaches_the_best_known_minimum(data_dir, name, rank, best):
    file = scipy.io.loadmat(data_dir / "sfm" / f"{name}.mat")
    seen = manilr.observe(file["M"], file["W"] > 0)
    result = manilr.complete(seen, rank, penalty=None)
    assert np.sqrt(2 * result.cost / seen.count) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_decompose_goes_beyond_the_convex_model(seed):
    planted = make_low_rank((100, 100), 5, observed=0.4, outliers=0.1, random_state=seed)
    assert planted.error(manilr.decompose(planted.data)) < 1e-5


def test_a_large_mean_does_not_hide_a_biased_fit():
    planted = make_low_rank((60, 40), 3, outliers=0.05, random_state=0)
    result = manilr.decompose(planted.data + 1e3)
    assert np.abs(result.outliers - planted.outliers).max() < 1e-2


def test_decompose_with_a_smooth_loss_does_not_take_outliers_for_components():
    planted = make_low_rank((60, 40), 3, outliers=0.05, random_state=0)
    result = manilr.decompose(planted.data, loss=manilr.losses.Cauchy(0.1))
    assert result.rank == 3
    assert relative_error(result.outliers, planted.outliers) < 0.01


def test_error_bars_do_not_depend_on_the_unit_of_the_weights():
    data = make_low_rank((60, 40), 3, noise=0.1, random_state=0).data
    light, heavy = (manilr.complete(manilr.observe(data, weights=w)) for w in (0.01, 100))
    np.testing.assert_allclose(light.predict(0, 0, True), heavy.predict(0, 0, True), rtol=1e-3)


@pytest.mark.parametrize("size", [1e3, 1e12])
def test_huge_outliers_do_not_loosen_the_tolerance(size):
    planted = make_low_rank((60, 40), 3, outliers=0.05, outlier_size=size, random_state=0)
    problem = manilr.Problem(planted.data, loss=manilr.losses.Huber(0.01))
    assert planted.error(manilr.solve(problem, 3)) < 2e-3


def test_just_enough_entries_for_the_rank_that_is_given():
    assert manilr.complete([[1, 2], [2, np.nan]], 1).predict(1, 1) == pytest.approx(4)


@pytest.mark.parametrize("rank, most", [("auto", 2), (10, 2), (2, 10)])
def test_the_lower_of_two_bounds_holds(rank, most):
    planted = make_low_rank((80, 60), 4, observed=0.6, noise=0.1, random_state=0)
    assert manilr.complete(planted.data, rank, solver=VariationalBayes(max_rank=most)).rank == 2


def test_what_belongs_to_a_problem_or_to_the_data_is_sent_there():
    data = np.ones((4, 3))
    with pytest.raises(TypeError, match=r"Give a Problem to manilr\.solve"):
        manilr.complete(manilr.Problem(data))
    with pytest.raises(TypeError, match=r"Problem\(data, constraints="):
        manilr.complete(data, constraints=[])
    with pytest.raises(TypeError, match=r"observe\(data, extras="):
        manilr.decompose(data, extras={})


@pytest.mark.parametrize("seed", [1, 2])
def test_weak_components_are_found_from_barely_enough_entries(seed):
    planted = make_low_rank((1000, 1000), 5, oversampling=1.3, condition=1e3, random_state=seed)
    assert planted.error(manilr.complete(planted.data, 5)) < 1e-6


def test_barely_enough_entries_get_their_components_a_few_at_a_time():
    planted = make_low_rank((1000, 1000), 5, oversampling=1.2, random_state=1)
    assert planted.error(manilr.complete(planted.data, 5)) < 1e-5
