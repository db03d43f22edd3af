"""The "psd" and "elliptope" manifolds, against closed forms, other methods and certificates."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.io
from references import gset, nearest_correlation, relative_error
from scipy.linalg import orthogonal_procrustes

import manilr
from manilr.manifolds import PSD, Elliptope
from manilr.penalties import Nuclear

pytestmark = pytest.mark.filterwarnings("error")

SOLVERS = ["cg", "trust-regions", "lbfgs", "gauss-newton"]


def indefinite(size):
    square = np.random.default_rng(0).uniform(-1, 1, (size, size))
    return (square + square.T) / 2


def linear(prediction, weight):
    return weight * prediction


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_penalised_fit_with_spare_rank_shrinks_the_eigenvalues(solver, scale):
    data = indefinite(20)
    values, vectors = np.linalg.eigh(data)
    wanted = vectors * np.maximum(values - 1, 0) @ vectors.T
    problem = manilr.Problem(scale * data, penalty=Nuclear(scale))
    result = manilr.solve(problem, 12, manifold="psd", solver=solver)
    assert result.converged
    assert result.cost / scale**2 == pytest.approx(
        np.sum((wanted - data) ** 2) / 2 + wanted.trace()
    )
    assert relative_error(result.matrix.toarray() / scale, wanted) < 1e-5
    assert result.gap < 1e-4 * result.cost


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_nearest_correlation_matrix(solver):
    data = indefinite(20)
    result = manilr.solve(manilr.Problem(data), 20, manifold="elliptope", solver=solver)
    assert result.converged
    assert relative_error(result.matrix, nearest_correlation(data)) < 1e-5


def test_the_nearest_correlation_matrix_to_real_data(data_dir):
    data = scipy.io.loadmat(data_dir / "geometry" / "rocky-correlation.mat")["A"]
    result = manilr.solve(manilr.Problem(data), len(data), manifold="elliptope")
    assert np.abs(result.matrix.toarray() - nearest_correlation(data)).max() < 1e-7


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("solver", ["auto", *SOLVERS])
def test_max_cut_ends_with_a_dual_certificate(solver, scale):
    """With weights, loops and repeated edges. The dual of min <C, X> bounds it from below."""
    rng = np.random.default_rng(0)
    (rows, columns), values = rng.integers(30, size=(2, 200)), scale * rng.standard_normal(200)
    weights, matrix = rng.uniform(0.5, 2, 200), np.zeros((30, 30))
    np.add.at(matrix, (rows, columns), weights * values / 2)
    matrix += matrix.T
    edges = manilr.observe_entries(rows, columns, values, (30, 30), weights=weights)
    result = manilr.solve(
        manilr.Problem(edges, loss=linear), 8, manifold="elliptope", solver=solver
    )
    found = result.matrix.toarray()
    multipliers = np.diag(matrix @ found)
    dual = multipliers.sum() + 30 * np.linalg.eigvalsh(matrix - np.diag(multipliers))[0]
    assert result.converged
    assert np.diag(found) == pytest.approx(1)
    assert result.cost == pytest.approx(np.sum(matrix * found), rel=1e-12)
    assert result.cost == pytest.approx(dual, rel=1e-4)
    assert result.gap < 1e-4 * abs(dual)
    assert result.history[-1].stage == ("mixing" if solver == "auto" else solver)


@pytest.mark.parametrize(
    ("manifold", "terms"),
    [("psd", {"penalty": Nuclear(1)}), ("elliptope", {}), ("elliptope", {"loss": linear})],
    ids=["psd", "correlation", "linear"],
)
def test_the_gap_bounds_what_too_low_a_rank_loses(manifold, terms):
    problem = manilr.Problem(indefinite(20), **terms)
    low, full = (manilr.solve(problem, rank, manifold=manifold) for rank in (2, 20))
    assert 1e-3 < low.cost - full.cost <= low.gap


def test_a_loss_that_is_linear_only_near_zero_is_not_taken_for_linear():
    def bent(prediction, weight):
        return weight * prediction + anp.maximum(prediction - 0.9, 0) ** 2

    problem = manilr.Problem(indefinite(10), loss=bent)
    assert manilr.solve(problem, 4, manifold="elliptope").history[-1].stage == "cg"


@pytest.mark.parametrize(
    ("graph", "optimum"), [("G1", 12083.198), ("G11", 629.1648), ("G14", 3191.567)]
)
def test_the_published_optima_of_gset(data_dir, graph, optimum):
    size, rows, columns, weights = gset(data_dir, graph)
    edges = manilr.observe_entries(rows, columns, weights, (size, size))
    result = manilr.solve(manilr.Problem(edges, loss=linear), manifold="elliptope")
    assert result.converged
    assert (weights.sum() - result.cost) / 2 == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("kind", [PSD, Elliptope])
def test_stock_trust_regions_under_autodiff(kind):
    data, manifold = indefinite(8), kind((8, 8), 8)
    values, vectors = np.linalg.eigh(data)
    wanted = vectors * values.clip(0) @ vectors.T if kind is PSD else nearest_correlation(data)
    cost = pymanopt.function.autograd(manifold)(lambda y: anp.sum((y @ y.T - data) ** 2))
    np.random.seed(0)  # noqa: NPY002
    y = pymanopt.optimizers.TrustRegions(verbosity=0).run(pymanopt.Problem(manifold, cost)).point
    assert relative_error(y @ y.T, wanted) < 1e-5


def gram(manifold, size=150, rank=4, condition=10, observed=0.4, noise=0.0, seed=0):
    """A planted matrix, and a sample of what lies above its diagonal."""
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((size, rank)) * np.geomspace(1, condition**-0.5, rank)
    y /= np.linalg.norm(y, axis=1, keepdims=True) if manifold == "elliptope" else 1
    truth = y @ y.T
    noisy = truth + noise * truth.std() * rng.standard_normal(truth.shape)
    return truth, np.where(np.triu(rng.random(truth.shape) < observed, 1), noisy, np.nan)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("manifold", ["psd", "elliptope"])
def test_complete_finds_the_rank_from_one_triangle_or_both(manifold, mirrored):
    truth, data = gram(manifold)
    result = manilr.complete(np.fmax(data, data.T) if mirrored else data, manifold=manifold)
    assert result.rank == 4
    assert relative_error(result.matrix, truth) < 1e-7
    assert np.array_equal(result.factors.left, result.factors.right)
    assert {stage.manifold for stage in result.stages} == {manifold}


def test_thin_ill_conditioned_data_ends_exact_after_a_vanishing_penalty():
    truth, data = gram("psd", size=500, rank=5, condition=100, observed=0.06)
    result = manilr.complete(data, manifold="psd")
    assert result.stages[-1].name == "vanishing-path"
    assert result.rank == 5
    assert relative_error(result.matrix, truth) < 1e-7


@pytest.mark.parametrize("manifold", ["psd", "elliptope"])
def test_the_rank_search_stops_at_the_noise(manifold):
    result = manilr.solve(manilr.Problem(gram(manifold, noise=0.2)[1]), manifold=manifold)
    assert result.rank == 4


def test_a_held_out_cell_is_not_given_away_by_its_mirror_image():
    truth, data = gram("psd", size=100, condition=1, noise=0.5)
    one, both = (manilr.complete(x, manifold="psd") for x in (data, np.fmax(data, data.T)))
    assert relative_error(both.matrix, truth) < 1.1 * relative_error(one.matrix, truth) < 0.3


def test_unknowns_are_counted_on_the_manifold_and_mirror_images_once():
    data = gram("psd", size=30, observed=0.5)[1]
    problem, entries = manilr.Problem(np.fmax(data, data.T)), np.count_nonzero(data == data)
    manilr.solve(problem, 4, manifold="psd", tol=1e-2)
    with pytest.warns(
        UserWarning, match=f"rank 12 has 294 unknowns, but there are only {entries} "
    ):
        manilr.solve(problem, 12, manifold="psd", tol=1e-2)


def test_cities_from_two_per_cent_of_their_distances(data_dir):
    places = scipy.io.loadmat(data_dir / "geometry" / "us-cities.mat")["spt"][:, :2]
    places, size = places - places.mean(axis=0), len(places)
    i, j = np.nonzero(np.triu(np.random.default_rng(0).random((size, size)) < 0.02, 1))
    halves = -np.sum((places[i] - places[j]) ** 2, axis=1) / 2
    seen = manilr.observe_entries(np.r_[i, j], np.r_[j, i], np.r_[halves, halves], (size, size))
    found = manilr.complete(seen, offsets=True, manifold="psd").factors.left
    found = found - found.mean(axis=0)
    assert relative_error(found @ orthogonal_procrustes(found, places)[0], places) < 1e-8


def test_max_cut_chooses_a_rank_that_suffices():
    edges = manilr.observe_entries(np.arange(5), np.arange(1, 6) % 5, np.ones(5), (5, 5))
    result = manilr.solve(manilr.Problem(edges, loss=linear), manifold="elliptope")
    assert [stage.name for stage in result.stages] == ["sufficient-rank"]
    assert result.cost == pytest.approx(5 * np.cos(4 * np.pi / 5))


def test_complete_chooses_no_penalty_for_max_cut():
    edges = manilr.observe_entries(np.arange(21), np.arange(1, 22) % 21, np.ones(21), (21, 21))
    result = manilr.complete(edges, loss=linear, manifold="elliptope")
    assert result.penalty is None
    assert result.cost == pytest.approx(21 * np.cos(20 * np.pi / 21), rel=1e-5)


def test_a_correlation_matrix_needs_no_diagonal():
    whole = np.array([[1.0, 0.9, -0.7], [0.9, 1.0, 0.6], [-0.7, 0.6, 1.0]])
    upper = np.where(np.triu(np.ones((3, 3)), 1), whole, np.nan)
    found = [manilr.solve(manilr.Problem(x), 3, manifold="elliptope") for x in (whole, upper)]
    np.testing.assert_allclose(*(x.matrix.toarray() for x in found), atol=1e-5)


def test_what_cannot_be_symmetric_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 4\) is not square"):
        manilr.complete(np.ones((3, 4)), manifold="psd")
    with pytest.raises(ValueError, match="would leave the PSD manifold"):
        manilr.solve(manilr.Problem(np.eye(4)), 2, manifold="psd", solver="sor")
