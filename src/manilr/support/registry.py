"""Names for parts: the built-in ones, and those that installed packages add."""

from collections.abc import Callable, Mapping
from typing import Any


class Registry:
    """The parts of one kind, by name.

    Another package adds a part with an entry point in the group ``manilr.<plural>``. It is
    imported only when its name is asked for, so a broken plugin breaks nothing else. It cannot
    replace a built-in part.
    """

    def __init__(self, kind: str, plural: str, built_in: Mapping[str, Callable[..., Any]]) -> None:
        self._kind = kind
        self._group = f"manilr.{plural}"
        self._built_in = dict(built_in)

    def _plugins(self) -> Any:
        from importlib.metadata import entry_points

        return entry_points(group=self._group)

    def names(self) -> list[str]:
        return sorted({*self._built_in, *self._plugins().names})

    def name_of(self, part: Any) -> str:
        """The built-in name of a class, or else its own."""
        names = [name for name, known in self._built_in.items() if known is part]
        return names[-1] if names else part.__name__

    def __getitem__(self, name: str) -> Any:
        if name in self._built_in:
            return self._built_in[name]
        entries = {entry.value: entry for entry in self._plugins().select(name=name)}
        if not entries:
            raise ValueError(f"Unknown {self._kind} {name!r}. Known: {', '.join(self.names())}.")
        if len(entries) > 1:  # which one came first would depend on the file system
            raise ValueError(
                f"Several plugins are named {name!r}: {', '.join(sorted(entries))}. "
                "Uninstall all but one, or pass the class in place of its name."
            )
        (entry,) = entries.values()
        try:
            return entry.load()
        except (Exception, SystemExit) as error:
            raise ImportError(
                f"The {self._kind} plugin {name!r} ({entry.value}) failed to load: {error}"
            ) from error
