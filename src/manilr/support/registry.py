"""Names for parts: the built-in ones, and those that installed packages add."""

from collections.abc import Callable, Mapping
from typing import Any


class Registry:
    """The parts of one kind, by name.

    Another package adds a part with an entry point in the group ``manilr.<plural>``. It is
    imported only when its name is asked for, so a broken plugin breaks nothing else.
    """

    def __init__(self, kind: str, plural: str, built_in: Mapping[str, Callable[..., Any]]) -> None:
        self._kind = kind
        self._group = f"manilr.{plural}"
        self._built_in = dict(built_in)

    def _plugins(self) -> dict[str, Any]:
        from importlib.metadata import entry_points

        return {entry.name: entry for entry in entry_points(group=self._group)}

    def names(self) -> list[str]:
        return sorted({*self._built_in, *self._plugins()})

    def __getitem__(self, name: str) -> Any:
        if name in self._built_in:
            return self._built_in[name]
        entry = self._plugins().get(name)
        if entry is None:
            raise ValueError(f"Unknown {self._kind} {name!r}. Known: {', '.join(self.names())}.")
        try:
            return entry.load()
        except Exception as error:
            raise ImportError(
                f"The {self._kind} plugin {name!r} ({entry.value}) failed to load: {error}"
            ) from error
