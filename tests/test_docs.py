"""Every Python example in the README, the docs and the docstrings runs.

The blocks of one page share their names and a temporary folder. A block is left out if the line
before it is `<!-- not run -->`. One with `>>>` prompts must also print what it shows.
"""

import doctest
import importlib
import pkgutil
import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import manilr

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\s*)?^( *)```python\n(.*?)^\2```", re.MULTILINE | re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    """The number of lines before each example, and its code."""
    text = page.read_text(encoding="utf-8")
    found = (match for match in BLOCK.finditer(text) if not match[1])
    return [(text.count("\n", 0, match.start(3)), textwrap.dedent(match[3])) for match in found]


def modules_with_examples():
    for found in pkgutil.walk_packages(manilr.__path__, "manilr."):
        source = Path(found.module_finder.find_spec(found.name).origin)
        if ">>>" in source.read_text(encoding="utf-8"):
            yield found.name


def run_doctest(example):
    report = []
    outcome = doctest.DocTestRunner(optionflags=FLAGS).run(
        example, out=report.append, clear_globs=False
    )
    assert not outcome.failed, "".join(report)


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    plt.close("all")


def run_examples(page, examples, monkeypatch):
    # As `__main__`, an example's functions are pickled by value, as they would be in a script.
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for line, code in examples:
        if code.startswith(">>>"):
            example = doctest.DocTestParser().get_doctest(code, vars(script), "", str(page), line)
            run_doctest(example)
            vars(script).update(example.globs)
        else:
            exec(compile("\n" * line + code, page, "exec"), vars(script))


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page(page, monkeypatch):
    run_examples(page, blocks(page), monkeypatch)


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_of_a_module(name):
    found = doctest.DocTestFinder().find(importlib.import_module(name))
    assert any(docstring.examples for docstring in found)
    for docstring in found:
        run_doctest(docstring)
