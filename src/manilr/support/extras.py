"""Imports of optional dependencies, with the install command when one is missing."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, which the optional dependency group `extra` provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with manilr's {extra!r} extra. "
            f'From the manilr folder, run: pip install ".[{extra}]"'
        ) from error
