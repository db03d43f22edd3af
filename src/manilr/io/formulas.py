"""Keeping text in a delimited file from being run as a formula when a spreadsheet opens it.

Quotes do not prevent that, and a leading apostrophe does. Reading undoes it exactly.
"""

import re

from manilr.tabular.notation import is_number

_FORMULA = re.compile(r"'*[\t\r]*[=+\-@].", re.DOTALL)


def guard(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell.lstrip("'"))
    return f"'{cell}" if risky else cell


def unguard(cell: str) -> str:
    """Undo `guard`."""
    return cell[1:] if cell.startswith("'") and guard(cell[1:]) == cell else cell
