"""The public names and signatures are those in public_interface.txt, and each is documented.

After a deliberate change, rewrite that list with:  python tests/test_public_interface.py
"""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import typer
import yaml

import manilr
from manilr.api.session import Options
from manilr.cli import app
from manilr.problems.objective import Local
from manilr.solvers import lookup
from manilr.solvers.sweeps import Filled
from manilr.support.caching import cached_property
from manilr.support.summary import Summary

STORED = Path(__file__).with_name("public_interface.txt")
ROOT = Path(__file__).parents[1]

# What plugins override, set or are handed, beyond the reference. The manual describes each.
CONTRACT = {
    manilr.manifolds.LowRankManifold: "projection retraction euclidean_to_riemannian_hessian "
    "needs_invariance holds_every_matrix equal_factors unit_diagonal",
    manilr.penalties.Penalty: "invariant",
    manilr.solvers.RiemannianSolver: "name second_order",
    Local: "manifold point cost gradient hessian gauss_newton precondition preconditioned_gradient "
    "eased_gradient gradient_norm inner step",
    Summary: "low high centre spread sample levels",
    Filled: "left right times transposed_times penalty step",
}


def public(module=manilr):
    """Every name in an `__all__`, with what it stands for."""
    for name in sorted(module.__all__):
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public(item)
        else:
            yield f"{module.__name__}.{name}", item


def is_ours(item):
    return item.__module__.startswith("manilr")


def signature(item):
    """Without annotations, whose text depends on the versions of Python and NumPy."""
    given = inspect.signature(item).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in given if x.name != "self" and x.name[0] != "_"]
    return str(inspect.Signature(bare))


@functools.cache
def is_shown(name):
    """The reference's filters hide the members that only the library itself calls."""
    plugins = yaml.safe_load((ROOT / ".mkdocs.yml").read_text())["plugins"]
    hidden = plugins["mkdocstrings"]["handlers"]["python"]["options"]["filters"]
    return not any(re.search(pattern.removeprefix("!"), name) for pattern in hidden)


def members(kind):
    """The methods and attributes that a class adds to its public bases."""
    if kind is manilr.Observations:  # users only hand these on
        return []
    declared = dataclasses.is_dataclass(kind) and kind is not manilr.Problem  # its fields are ours
    fields = dataclasses.fields(kind) if declared else ()
    found = dict.fromkeys([*(field.name for field in fields), *getattr(kind, "_fields", ())], "")
    found |= dict.fromkeys(re.findall(r"(\w+_)(?=(?:, \w+_)* : )", kind.__doc__), "")  # fitted
    bases = [base for base in kind.__mro__[1:] if base in dict(public()).values()]
    for owner in filter(is_ours, kind.__mro__):
        for name, member in vars(owner).items():
            if name[0] == "_" or any(hasattr(base, name) for base in bases):
                continue
            if isinstance(member, property | functools.cached_property | cached_property):
                found[name] = ""
            elif inspect.isroutine(member) and not name.endswith("_request"):  # scikit-learn's
                found[name] = signature(getattr(kind, name))
    return [name + found[name] for name in sorted(found) if is_shown(name)]


def commands():
    for name, command in sorted(typer.main.get_command(app._build()).commands.items()):
        for flags in sorted(" ".join(x.opts + x.secondary_opts) for x in command.params):
            yield f"manilr {name} {flags}"


def contract():
    for kind, names in CONTRACT.items():
        given = inspect.signature(kind).parameters  # those become attributes
        for name in names.split():
            member = None if name in given else getattr(kind, name)
            shown = signature(member) if inspect.isfunction(member) else ""
            yield f"plugin contract {kind.__name__}.{name}{shown}"
    for parts in (manilr.losses, manilr.penalties, manilr.manifolds, lookup):
        yield f"plugin contract entry points {parts.registry._group}"


def interface():
    for name, item in public():
        yield (
            name + signature(item)
            if is_ours(item) and item is not manilr.manifolds.Vector
            else name
        )
        if inspect.isclass(item) and is_ours(item):
            yield from (f"{name}.{member}" for member in members(item))
    yield from (f"manilr.solve option {name}" for name in Options.__annotations__)
    yield from commands()
    yield from contract()


def test_the_interface_is_the_stored_one():
    stored, current = set(STORED.read_text().splitlines()), set(interface())
    assert not stored - current, "These were removed or changed, which breaks users' programs."
    assert not current - stored, "These are new. To keep them, run this file as a script."


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    shown = [dict(public())[name] for name in listed]
    assert [name for name, item in public() if is_ours(item) and item not in shown] == []
    assert [name for name, item in public() if not item.__doc__] == []


def test_each_member_in_the_tables_for_plugin_authors_is_frozen():
    page = (ROOT / "docs" / "extending.md").read_text()
    parts = page[page.index("## A manifold") : page.index("## Check it")]
    named = re.findall(r"`(\w+)", " ".join(re.findall(r"^\| (`.*?) \|", parts, re.MULTILINE)))
    frozen = re.findall(r"(?:LowRankManifold|Local)\.(\w+)", STORED.read_text())
    assert named
    assert set(named) <= set(frozen)


if __name__ == "__main__":
    STORED.write_text("".join(f"{line}\n" for line in interface()))
