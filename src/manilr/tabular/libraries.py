"""Recognising the objects of the DataFrame libraries, without importing any of them."""

from typing import Any

FOREIGN = ("polars", "pyarrow")


def library_of(data: Any) -> str | None:
    """The library that `data` is a frame or a column of, if any."""
    packages = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    return next((library for library in ("pandas", *FOREIGN) if library in packages), None)
