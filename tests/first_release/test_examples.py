"""The examples in the first release's README and docs still run.

The pages beside this file hold their Python blocks as released, and must never be edited.
"""

import ast
import doctest
import shlex
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_docs import PAGES, blocks, run_examples, sandbox  # noqa: F401
from vision import scenes

from manilr.cli import main
from manilr.io.images import write_picture
from manilr.io.video import writing_video

CURRENT = {code for page in PAGES for _, code in blocks(page)}


def parsed(code):
    prompts = doctest.DocTestParser().get_examples(code)
    return ast.parse("".join(example.source for example in prompts) or code)


def names(code, context):
    nodes = list(ast.walk(parsed(code)))
    found = {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, context)}
    defined = {x.name for x in nodes if isinstance(x, ast.FunctionDef | ast.ClassDef)}
    return found | defined if context is ast.Store else found


def outdated(page):
    """The blocks that today's docs lack and those they build on. Of the rest, only the imports."""
    kept, needed = [], set()
    for line, code in reversed(blocks(page)):
        if code not in CURRENT or needed & names(code, ast.Store):
            needed |= names(code, ast.Load)
        else:
            imports = [x for x in parsed(code).body if isinstance(x, ast.Import | ast.ImportFrom)]
            code = "\n".join(map(ast.unparse, imports))
        kept.append((line, code))
    return kept[::-1]


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("page", sorted(Path(__file__).parent.glob("*.md")), ids=lambda x: x.name)
def test_the_python_of_a_page(page, monkeypatch):
    run_examples(page, outdated(page), monkeypatch)


def test_a_block_that_the_docs_drop_runs_with_what_it_needs(tmp_path, monkeypatch):
    codes = ["import os\na = 1\n", "b = 2\n", "c = b\n"]
    (page := tmp_path / "page.md").write_text("".join(f"```python\n{x}```\n" for x in codes))
    monkeypatch.setitem(globals(), "CURRENT", set(codes[:2]))
    assert [code for _, code in outdated(page)] == ["import os", *codes[1:]]


@pytest.fixture
def inputs():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.outer(rng.uniform(1, 2, 30), rng.uniform(1, 2, 14))).add_prefix("x")
    table = table.mask(rng.random(table.shape) < 0.2).round(1)
    table.to_excel("table.xlsx", index=False)
    ratings = table.stack().dropna().rename_axis(["user", "item"]).rename("rating")
    ratings.to_csv("ratings.csv")
    frames = scenes.traffic(8, (48, 40))[0]
    Path("faces").mkdir()
    with writing_video("video.mp4", frames[0].shape, Fraction(25)) as append:
        for k, frame in enumerate(frames):
            append(frame)
            write_picture(f"faces/{k}.png", frame)
    known = np.uint8(255 * (rng.random((40, 48, 1)) > 0.1))
    write_picture("known.png", known)
    write_picture("torn.png", frames[0] * (known > 0))
    write_picture("erased.png", frames[0], known[..., 0])


@pytest.mark.parametrize(
    "line",
    [
        "recommend ratings.csv --top 10 -o lists.csv",
        "complete table.xlsx -o filled.xlsx",
        "background video.mp4 -o parts/",
        "restore torn.png --mask known.png -o whole.png",
        "restore erased.png -o whole.png",
        "restore faces/ --robust -o evenly-lit/",
    ],
)
def test_a_command(inputs, line):
    """`manilr demo`, the remaining one, is run by the tests of the command line."""
    assert main(shlex.split(line)) == 0
    assert Path(line.split()[-1]).exists()
