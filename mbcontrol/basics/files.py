"""Writes that have reached the disk when they return, and locks that die with their process."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_held: set[str] = set()


class Busy(Exception):
    """Another process holds the lock."""


def flush(path: Path) -> None:
    """Send a file, or a folder's names, to the disk. A full disk may only show here."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def create(path: Path, data: bytes) -> None:
    """Write a new file, or leave none."""
    file = path.open("xb")
    try:
        with file:
            file.write(data)
        flush(path)
    except BaseException:
        path.unlink()
        raise


@contextmanager
def lock(path: Path, patience: float = 0.0) -> Iterator[bool]:
    """Keep other processes out, or raise Busy after `patience` seconds. Blocks may be nested.

    The file exists while the lock is held; one that a killed process left holds nobody up.
    Gives False if the file system has no locks.
    """
    key = os.path.join(os.path.realpath(path.parent), path.name)
    if key in _held:
        yield True
        return
    deadline = time.monotonic() + patience
    while (taken := _take(key)) is None:
        if time.monotonic() >= deadline:
            raise Busy(f"another process holds {path}")
        time.sleep(0.02)
    descriptor, effective = taken
    _held.add(key)
    try:
        yield effective
    finally:
        _held.remove(key)
        with suppress(OSError):
            os.unlink(key)
        os.close(descriptor)


def _take(path: str) -> tuple[int, bool] | None:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(descriptor)
            return None
        except OSError:
            return descriptor, False
        # The last holder may have removed the file that we opened.
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor, True
        os.close(descriptor)
