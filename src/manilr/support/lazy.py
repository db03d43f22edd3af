"""Names that are imported on first use, so that the command's help does not wait for numerics.

Type checkers and the reference cannot follow these, so each user repeats the imports under
`if TYPE_CHECKING`.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from typing import Any


def lazy_attributes(package: str, sources: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for `package`: its submodules, and each name from its module in `sources`."""

    def attribute(name: str) -> Any:
        if name in sources:
            value = getattr(importlib.import_module(sources[name]), name)
            setattr(sys.modules[package], name, value)
            return value
        submodule = f"{package}.{name}"
        # Not `__main__`, whose import would run the command.
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(submodule):
            return importlib.import_module(submodule)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return attribute


class LazyModule:
    """Stands for a module until one of its attributes is needed."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self.__name__), attribute)
