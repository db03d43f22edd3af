"""NumPy for the commands, imported on first use. Help and wrong arguments never get that far.

For the same reason a command imports the library inside its body, after checking its arguments.
"""

from typing import TYPE_CHECKING, Any

from manilr.support.lazy import LazyModule

if TYPE_CHECKING:
    import numpy as np

    from manilr.support.types import Array
else:
    np, Array = LazyModule("numpy"), Any

__all__ = ["Array", "np"]
