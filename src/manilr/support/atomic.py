"""Writing a file so that it is either complete or as it was before."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise the `OSError` that writing to `path` would, without touching anything."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(target.parent))
    # A rename would replace a read-only file, which a plain write refuses to do.
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "Not allowed to write", str(path))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds.

    A new file gets the permissions that the umask gives, and an existing one keeps its own.
    A symbolic link stays, and the file that it points to is replaced.
    """
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # A pipe or a device has no old contents, and must not be replaced.
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        scratch.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, scratch)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file whose contents replace `path` if the block succeeds."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        yield file
