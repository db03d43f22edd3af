import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_image

import manilr


def test_the_module_runs_as_a_program():
    run = subprocess.run([sys.executable, "-m", "manilr", "--version"], capture_output=True)
    assert (run.returncode, run.stdout.split()) == (0, [b"manilr", manilr.__version__.encode()])


def test_help_and_wrong_arguments_import_no_numerics():
    commands = [
        "demo",
        "recommend",
        "complete",
        "decompose",
        "cluster",
        "background",
        "restore",
        "hdr",
        "align",
    ]
    helps = ["--help", "--version", *(f"{command} --help" for command in commands)]
    mistakes = [
        *("recomend", "recommend", "recommend a --layout x", "complete a", "complete a --x"),
        *("complete a -o b --min 2 --max 1", "cluster a -k 0", "cluster a -k 2 --decimal x"),
        *("background a -o b --fps x", "restore a -o b --invert-mask", "hdr a -o b --times 0"),
    ]
    code = f"""
import sys
from manilr.cli import main
numerics = {{"numpy", "numba", "scipy", "pandas", "sklearn", "pymanopt", "autograd", "PIL"}}
for lines, status in ({helps}, 0), ({mistakes}, 2):
    for line in lines:
        assert main(line.split()) == status, line
        assert not numerics & set(sys.modules), line
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize(
    "command", ["", "recommend -h", "complete -h", "decompose -h", "cluster -h"]
)
def test_help(shell, command):
    outcome = shell(command)
    assert outcome.code == 0 and ("--missing" if command else "demo") in outcome.out


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("recomend", 2, "recomend"),
        ("complete a.csv", 2, "--output"),
        ("recommend", 2, "RATINGS"),
        ("recommend a.csv --top 0", 2, "--top"),
        ("recommend a.csv", 1, "a.csv: No such file"),
        ("recommend a.csv --loss cubic", 2, "Unknown loss 'cubic'. Known: cauchy"),
        ("complete a.csv -o b.csv --solver x", 2, "Unknown solver"),
        ("decompose a.csv -o b --manifold x", 2, "Unknown manifold"),
        ("decompose a.csv -o b --format doc", 2, "cannot be written"),
        ("recommend a.csv --repeats sum", 2, "'sum' is not one of last, mean, error"),
        ("recommend a.csv --by x", 2, "--by"),
        ("recommend a.csv --layout x", 2, "--layout"),
        ("cluster a.csv -k 2 --decimal x", 2, "--decimal"),
        ("demo -o a.jpg", 1, "must end in .png"),
        ("complete a.csv -o nowhere/b.csv", 1, "nowhere: No such folder"),
        ("complete a.csv -o b.doc", 1, "cannot be written"),
        ("demo -o nowhere/a.png", 1, "No such folder"),
    ],
)
def test_a_failure_is_one_line_and_an_exit_code(shell, line, code, message):
    outcome = shell(line)
    assert outcome.code == code and message in outcome.error and outcome.err.count("\n") == 1


def test_ctrl_c_leaves_the_old_output(shell, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(manilr.LowRankImputer, "fit", interrupt)
    Path("a.csv").write_text("x,y\n1,2\n3,\n")
    assert shell("complete a.csv -o a.csv").code == 130
    assert Path("a.csv").read_text() == "x,y\n1,2\n3,\n"


def test_the_demo_reports_the_error_of_the_picture_that_it_draws(shell):
    facts = shell("demo --json").facts
    photo = load_sample_image("flower.jpg")[:424]
    after = np.asarray(Image.open("manilr-demo.png"), float)[-424:, 640:]
    assert np.sqrt(2 * np.mean((after - photo) ** 2)) == pytest.approx(facts["rmse"], rel=0.02)
    assert facts["rmse"] < facts["mean_fill_rmse"] / 5
