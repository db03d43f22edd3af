"""The example package in tests/plugin, installed as any other would be."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import manilr
from manilr.cli import main
from manilr.testing import check_loss, check_manifold, check_solver

PACKAGE = Path(__file__).parent / "plugin"
PARTS = {"manifold": "unit-columns", "solver": "l-bfgs"}


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    target = tmp_path_factory.mktemp("site-packages")
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    install = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", target, PACKAGE]
    subprocess.run(install, check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(target)
        yield


@pytest.fixture
def add_plugin(tmp_path, monkeypatch):
    """Installs a module by hand, with its `Part` as a loss of this name."""

    def add(module, name, source):
        metadata = tmp_path / f"{module}-1.0.dist-info"
        metadata.mkdir()
        (metadata / "METADATA").write_text(f"Name: {module}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[manilr.losses]\n{name} = {module}:Part\n")
        (tmp_path / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    return add


def planted(**settings):
    return manilr.datasets.make_low_rank((70, 50), 3, observed=0.7, random_state=0, **settings)


@pytest.mark.parametrize("path", sorted(PACKAGE.glob("src/*/*.py")), ids=lambda path: path.name)
def test_each_part_is_short_and_imports_only_public_names(path):
    source = path.read_text()
    assert len(source.splitlines()) < 100
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("manilr"):
            assert node.module.removeprefix("manilr.") in manilr.__all__
            public = importlib.import_module(node.module).__all__
            assert {alias.name for alias in node.names} <= set(public)


def test_the_parts_pass_the_checks():
    check_loss("log-cosh")
    check_loss("dead-zone")
    check_manifold("unit-columns")
    check_solver("l-bfgs")


@pytest.mark.parametrize("solver", ["l-bfgs", "trust-regions"])
def test_they_complete_a_matrix_by_name(solver):
    problem = planted()
    result = manilr.complete(problem.data, loss="log-cosh", manifold="unit-columns", solver=solver)
    assert result.rank == 3
    assert problem.error(result) < 1e-6
    assert solver in {step.stage for step in result.history}


@pytest.mark.parametrize(("loss", "error"), [("l1", 1e-5), ("dead-zone", 1e-3)])
def test_they_work_under_the_alm_loop(loss, error):
    problem = planted(outliers=0.05)
    result = manilr.solve(manilr.Problem(problem.data, loss=loss), 3, tol=error / 10, **PARTS)
    assert result.converged
    assert result.history[-1].stage == "alm"
    assert problem.error(result) < error
    assert np.linalg.norm(result.factors.left, axis=0) == pytest.approx(1)


def test_a_penalty_works_by_name():
    data = planted().truth.toarray()
    data[:10] = 0.01 * np.random.default_rng(0).standard_normal((10, 50))
    result = manilr.solve(manilr.Problem(data, penalty="group-lasso"), 3, solver="l-bfgs", tol=1e-4)
    assert np.array_equal(result.factors.left.any(axis=1), np.arange(70) >= 10)


@pytest.mark.parametrize(("command", "loss"), [("complete", "log-cosh"), ("decompose", "l1")])
def test_they_work_in_the_commands(command, loss, tmp_path):
    truth = planted().truth.toarray()
    data = truth.copy()
    data.flat[::17] = np.nan if command == "complete" else 30
    np.save(tmp_path / "in.npy", data)
    flags = [f"--{kind}={name}" for kind, name in (PARTS | {"loss": loss}).items()]
    written = tmp_path / "low_rank.npy"
    output = written if command == "complete" else tmp_path
    assert main([command, str(tmp_path / "in.npy"), "-o", str(output), *flags]) == 0
    assert np.load(written) == pytest.approx(truth, abs=0.01)


def test_a_saved_model_keeps_a_named_loss(tmp_path):
    entries = planted(noise=0.1).data.tocoo()
    pairs = np.column_stack([entries.row, entries.col])
    model = manilr.Recommender(3, loss="log-cosh", tol=1e-3).fit(pairs, entries.data)
    model.save(tmp_path / "model.manilr")
    loaded = manilr.load(tmp_path / "model.manilr")
    assert loaded.result_.loss == model.result_.loss
    assert np.array_equal(loaded.predict(pairs), model.predict(pairs))


@pytest.mark.parametrize(
    ("kind", "known"),
    [
        ("loss", "log-cosh, logistic"),
        ("penalty", "frobenius, group-lasso"),
        ("manifold", "stiefel, unit-columns"),
        ("solver", "gauss-seidel, l-bfgs"),
    ],
)
def test_an_unknown_name_lists_the_known_ones(kind, known):
    with pytest.raises(ValueError, match=f"Unknown {kind} 'nope'.*{known}"):
        manilr.complete(np.eye(4), **{kind: "nope"})


@pytest.mark.parametrize("source", ["import no_such_module", "def (", "raise SystemExit(3)", ""])
def test_a_broken_plugin_fails_only_when_it_is_asked_for(source, add_plugin, monkeypatch):
    monkeypatch.delitem(sys.modules, "ruin", raising=False)
    add_plugin("ruin", "ruined", source)
    problem = planted()
    assert problem.error(manilr.complete(problem.data, loss="log-cosh")) < 1e-6
    with pytest.raises(ImportError, match=r"plugin 'ruined' \(ruin:Part\) failed to load"):
        manilr.complete(problem.data, loss="ruined")


def test_a_plugin_cannot_replace_a_built_in_part(add_plugin):
    add_plugin("usurper", "squared", "from manilr.losses import Cauchy as Part")
    assert manilr.Problem(np.eye(3)).loss == manilr.losses.Squared()


def test_two_plugins_of_one_name_are_refused(add_plugin):
    add_plugin("rival", "log-cosh", "from manilr.losses import Cauchy as Part")
    with pytest.raises(ValueError, match=r"manilr_example\.losses:LogCosh, rival:Part"):
        manilr.Problem(np.eye(3), loss="log-cosh")
