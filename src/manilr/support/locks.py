"""The lock under which one update of a model follows another."""

import os
import threading
from weakref import WeakKeyDictionary

# Kept outside the models, which must stay free to be pickled and copied.
_locks: WeakKeyDictionary[object, threading.RLock] = WeakKeyDictionary()
if hasattr(os, "register_at_fork"):  # The thread that holds one does not exist in the child.
    os.register_at_fork(after_in_child=_locks.clear)


def updating(model: object) -> threading.RLock:
    """The lock to hold from reading a model's state until its successor is in place."""
    return _locks.setdefault(model, threading.RLock())
