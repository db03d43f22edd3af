"""The "psd" and "elliptope" manifolds, against closed forms, other methods and certificates."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.io
from references import gset, nearest_correlation, relative_error

import manilr
from manilr.manifolds import PSD, Elliptope
from manilr.penalties import Nuclear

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
    assert result.history[-1].stage == ("mixing" if solver == "auto" else solver)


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
    result = manilr.solve(manilr.Problem(edges, loss=linear), 40, manifold="elliptope")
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


def test_what_cannot_be_symmetric_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 4\) is not square"):
        manilr.complete(np.ones((3, 4)), manifold="psd")
    with pytest.raises(ValueError, match="would leave the PSD manifold"):
        manilr.solve(manilr.Problem(np.eye(4)), 2, manifold="psd", solver="sor")
