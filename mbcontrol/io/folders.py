"""Output folders: checked before a solve, and changed only once everything is written."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from .._parallel import on_root, require
from .summary import stored_status
from .vtk import PIECE

_OUTPUTS = (
    *("fields.pvd", "rounded.pvd", "control.csv", "schedule.csv"),
    *("control.png", "rounded.png", "convergence.png"),
)


def check_writable(folder: Path, comm: MPI.Comm) -> None:
    """Create the folder, or say on every rank why nothing can be written there."""

    def attempt() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass

    on_root(comm, attempt, f"cannot write to the folder {folder}")


@contextmanager
def replacing(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A draft folder whose files take the place of the earlier result if the block succeeds."""
    check_writable(folder, comm)
    doing = f"cannot write to the folder {folder}"
    draft = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".draft-", dir=folder), doing))
    try:
        require(comm, draft.is_dir(), f"{folder} is not on a file system that all ranks share")
        yield draft
        on_root(comm, lambda: _move_in(draft, folder), doing)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _move_in(draft: Path, folder: Path) -> None:
    new = [path.relative_to(draft) for path in draft.rglob("*") if path.is_file()]
    old = []
    if stored_status(folder) is not None:
        old = [folder / name for name in _OUTPUTS]
        pieces = [*folder.glob("fields/*"), *folder.glob("rounded/*")]
        old += [path for path in pieces if PIECE.fullmatch(path.name)]
    for name in new:
        (folder / name).parent.mkdir(exist_ok=True)
    # The summary goes last, so that it never describes files that are not there yet.
    for name in sorted(new, key=lambda name: name.name == "summary.json"):
        (draft / name).replace(folder / name)
    for path in set(old) - {folder / name for name in new}:
        path.unlink(missing_ok=True)
