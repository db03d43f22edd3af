"""What the recipes share: a paper's choices as defaults, which the caller's options override."""

from dataclasses import replace
from typing import Any, cast

from manilr.api.session import Options
from manilr.solvers import ALM
from manilr.support.checks import is_auto


class Loop(ALM):
    """The ALM loop with the papers' rule: mu only grows, until the constraints hold and the
    matrix is at rest. That need not be a minimum."""

    _stops_at_rest = True


def choices(options: Options, solver: Any, manifold: str = "auto") -> Options:
    """`options`, with the paper's solver and manifold where the caller names none.

    If the paper's solver is an ALM loop, the caller's solver goes inside that loop.
    """
    chosen = options.get("solver", "auto")
    if is_auto(chosen):
        chosen = solver
    elif isinstance(solver, ALM) and not isinstance(chosen, ALM):
        chosen = replace(solver, inner=chosen, inner_steps=None)
    named = options.get("manifold", "auto")
    return options | {"solver": chosen, "manifold": manifold if is_auto(named) else named}


def for_pilot(options: Options) -> Options:
    """The options that also bind a fit which only chooses a weight."""
    kept = ("random_state", "n_threads", "max_time", "progress")
    return cast(Options, {name: value for name, value in options.items() if name in kept})
