"""Output folders: locked, checked before a solve, and changed only once everything is written.

Every function is collective. None knows what the files hold.
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from ..basics.files import Busy, lock
from ..basics.parallel import on_root, require, shared_errors
from ..errors import InputError
from . import ledger

_LOCK = ".mbcontrol-lock"


def cannot_write(folder: Path) -> str:
    return f"cannot write to the folder {folder}"


def check_writable(folder: Path, comm: MPI.Comm) -> None:
    """Create the folder, or say on every rank why nothing can be written there."""
    on_root(comm, lambda: _create(folder), cannot_write(folder))


@contextmanager
def locked(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Create the folder, keep other runs out of it, and tidy up after one that was killed."""
    with ExitStack() as held:
        with shared_errors(comm, cannot_write(folder)):
            if comm.rank == 0:
                _create(folder)
                try:
                    held.enter_context(lock(folder / _LOCK))
                except Busy:
                    raise InputError(
                        f"another run is using the folder {folder}. "
                        "Wait until it ends, or choose another folder"
                    ) from None
                ledger.recover(folder)
        yield


def check_free(folder: Path, names: Iterable[str], comm: MPI.Comm) -> None:
    """Refuse if writing these files would destroy one that no run wrote."""
    with shared_errors(comm, cannot_write(folder)):
        if comm.rank == 0:
            ledger.check_free(folder, names, ledger.owned(folder))


@contextmanager
def replacing(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A draft whose files take the place of the earlier ones if the block succeeds.

    The folder must be locked.
    """
    doing, draft = cannot_write(folder), folder / ledger.DRAFT
    on_root(comm, draft.mkdir, doing)
    try:
        require(comm, draft.is_dir(), f"{folder} is not on a file system that all ranks share")
        yield draft
        with shared_errors(comm, doing):
            if comm.rank == 0:
                ledger.move_in(folder, replace_all=True)
    finally:
        if comm.rank == 0:
            with suppress(OSError, InputError):  # the first error is the one to report
                ledger.recover(folder)


def _create(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
