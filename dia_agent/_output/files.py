"""Writing a file without leaving half of it, and without replacing what must not be lost."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .._base.errors import InputError


@contextmanager
def new_file(path: Path, *, replace: bool) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all. One that is there keeps its links, owner and mode."""
    _check(path, replace=replace)
    if path.exists() and not path.is_file():  # A device or a pipe must not be renamed over.
        with path.open("wb") as file:
            yield file
        return
    if path.exists():
        with path.open("rb") as old:
            if old.read(15) == b"SQLite format 3":
                raise InputError(f"{path} is a database: choose another name for the output")
    path = path.resolve()
    with _unnamed(path.parent) as file:
        yield file
        file.flush()
        file.seek(0)
        if path.exists() and path.stat().st_nlink > 1:  # Its other names would keep the old one.
            with path.open("wb") as target:
                shutil.copyfileobj(file, target)
            return
        with _in_place_of(path) as partial:
            _name(file, partial, path)


@contextmanager
def new_database(path: Path, source: Path, *, replace: bool) -> Iterator[Path]:
    """Where to write a copy of the database `source`. It is on disk when it appears."""
    _check(path, replace=replace)
    is_the_log = str(path.resolve()) in (f"{source}{suffix}" for suffix in ("", "-wal", "-shm"))
    if is_the_log or Path(f"{path}-wal").exists() or (path.exists() and not path.is_file()):
        raise InputError(f"{path} is in use, or is no plain file: give the copy another name")
    with _in_place_of(path) as partial:
        partial.touch(source.stat().st_mode & 0o777 | 0o600)  # No more readable than the log.
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())


def _check(path: Path, *, replace: bool) -> None:
    if path.exists() and not replace:
        raise InputError(f"{path} exists: choose another name, or pass replace=True (--force)")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} is not a file in an existing folder: mend the path")


def _unnamed(folder: Path) -> IO[bytes]:
    """A file of which a kill leaves nothing behind."""
    try:
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "w+b")
    except (AttributeError, OSError):  # Only Linux has one that can get a name later.
        return tempfile.TemporaryFile(dir=folder)


def _name(file: IO[bytes], name: Path, old: Path) -> None:
    """It is never more readable than the `old` file."""
    try:
        _copy_rights(old, file.fileno())
        # Any folder's descriptor makes Python use the call that can follow this link.
        os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())
    except (OSError, NotImplementedError):
        with name.open("wb") as copy:
            _copy_rights(old, copy.fileno())
            shutil.copyfileobj(file, copy)


def _copy_rights(old: Path, descriptor: int) -> None:
    if old.exists() and hasattr(os, "fchown"):
        found = old.stat()
        for owner in ((-1, found.st_gid), (found.st_uid, -1)):
            with suppress(OSError):  # Only root can give a file away.
                os.fchown(descriptor, *owner)
        os.fchmod(descriptor, found.st_mode & 0o777)


@contextmanager
def _in_place_of(path: Path) -> Iterator[Path]:
    for other in path.parent.iterdir() if os.access(path.parent, os.R_OK) else ():
        left_by = re.fullmatch(rf"\.{re.escape(path.name)}\.(\d{{1,7}})", other.name)
        if left_by and not _is_running(int(left_by[1])):
            with suppress(OSError):
                other.unlink()
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.unlink(missing_ok=True)
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _is_running(process: int) -> bool:
    """True where that cannot be told."""
    return not Path("/proc/self").exists() or Path(f"/proc/{process}").exists()
