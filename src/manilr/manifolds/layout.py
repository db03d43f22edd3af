"""Costs that take a point whole, as in ``cost(point)``, in plain pymanopt.

Its automatic differentiation needs a cost to get one argument for each array of a point. Programs
written for manilr's first release take the point whole instead. pymanopt asks the manifold which
form to use and does not say for which cost, so the only way to serve both is to look at the caller.
"""

import inspect

import pymanopt


def cost_takes_whole_point() -> bool:
    """Whether a `pymanopt.Problem` is being built, around a cost of one argument."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not pymanopt.Problem.__init__.__code__:
        frame = frame.f_back
    cost = None if frame is None else frame.f_locals.get("cost")
    function = getattr(cost, "_original_function", None)
    if function is None:
        return False
    arguments = inspect.signature(function, follow_wrapped=False).parameters.values()
    return sum(x.default is x.empty and x.kind is not x.VAR_POSITIONAL for x in arguments) == 1
