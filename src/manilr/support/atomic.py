"""Writing a file so that it is either complete or as it was before.

Everything is first written to a scratch file. That is renamed over the old file where it can
be, and otherwise copied: into a pipe or a device, or a file whose owner we cannot pass on.
"""

import errno
import os
import secrets
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from manilr.support.signals import TERMINATING, handling

PathLike = str | os.PathLike[str]

_MOST_LINKS = 40  # as in Linux
_unfinished: set[Path] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unfinished.clear)


def _descriptor(path: Path) -> int | None:
    """The open file that a name such as /dev/stdout stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdigit() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _is_stream(path: Path) -> bool:
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def check_writable(path: PathLike) -> None:
    """Raise the `OSError` that writing to `path` would, without touching anything."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", str(path))
    if (descriptor := _descriptor(target)) is not None:
        with naming(path):
            os.write(descriptor, b"")
        return
    # A rename would replace a read-only file, which a plain write refuses to do.
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "Not allowed to write", str(path))
    folder = (target.resolve() if target.is_symlink() else target).parent
    if not folder.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(folder))
    if not _is_stream(target) and not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "Not allowed to write in its folder", str(path))


@contextmanager
def naming(path: PathLike, scratch: Path | None = None) -> Iterator[None]:
    """Make an `OSError` name `path`, if it names no file, as on a full disk, or only `scratch`."""
    try:
        yield
    except OSError as error:
        if error.filename and str(error.filename) != str(scratch):
            raise
        reason = error.strerror or f"Could not be written ({error})"
        raise OSError(error.errno, reason, str(path)) from error


def _tidy_and_end(number: int, _: Any) -> None:
    for scratch in list(_unfinished):
        scratch.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextmanager
def _scratch(folder: Path, path: Path, mode: int) -> Iterator[Path]:
    """A new file that is gone after the block, even if the process is told to end meanwhile."""
    scratch = folder / f".partial-{secrets.token_hex(6)}{path.suffix}"
    with naming(path, scratch), handling(TERMINATING, _tidy_and_end):
        try:
            _unfinished.add(scratch)
            scratch.touch(mode, exist_ok=False)
            yield scratch
        finally:
            scratch.unlink(missing_ok=True)
            _unfinished.discard(scratch)


def _inherit(old: Path, new: Path) -> bool:
    """Give `new` the permissions of `old`, and say whether it could take the owner too."""
    wanted, found = ((x.st_uid, x.st_gid) for x in (old.stat(), new.stat()))
    if wanted != found:
        try:
            os.chown(new, *wanted)
        except OSError:
            return False
    with suppress(OSError):  # access lists and other attributes, where the disk has them
        shutil.copystat(old, new)
        os.utime(new)
    shutil.copymode(old, new)
    return True


def _overwrite(target: Path, scratch: Path) -> None:
    with scratch.open("rb") as new, target.open("rb+") as old:
        if hasattr(os, "posix_fallocate") and (size := scratch.stat().st_size):
            os.posix_fallocate(old.fileno(), 0, size)  # so that a full disk fails before we begin
        shutil.copyfileobj(new, old)
        old.truncate()


def _replace(target: Path, scratch: Path) -> None:
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists() and not _inherit(target, scratch):
        return _overwrite(target, scratch)
    try:
        scratch.replace(target)
    except OSError as error:
        if error.errno != errno.EBUSY:  # which is a single file mounted into a container
            raise
        _overwrite(target, scratch)


def _pour(path: Path, scratch: Path) -> None:
    # Opening /dev/stdout by its name would erase a log that the shell is appending to.
    descriptor = _descriptor(path)
    stream = path if descriptor is None else os.dup(descriptor)
    with open(stream, "wb") as sink, scratch.open("rb") as new:
        shutil.copyfileobj(new, sink)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds.

    A new file gets the permissions that the umask gives, and an existing one keeps its own, and
    its owner. A symbolic link stays, and the file that it points to is replaced.
    """
    check_writable(path)
    path = Path(path)
    if _is_stream(path):
        with _scratch(Path(tempfile.gettempdir()), path, 0o600) as scratch:
            yield scratch
            _pour(path, scratch)
    else:
        target = path.resolve()
        with _scratch(target.parent, path, 0o600 if target.exists() else 0o666) as scratch:
            yield scratch
            _replace(target, scratch)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file whose contents replace `path` if the block succeeds."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        yield file
