"""The order in which people expect files."""

import re
from pathlib import Path
from typing import Any


def natural_order(path: Path) -> tuple[list[Any], Path]:
    """A sort key that puts 2.png before 10.png."""
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], path
