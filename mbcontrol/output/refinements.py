"""The meshes of an adaptive run so far, in a file beside its checkpoint.

It has the checkpoint's format. Its header lists the levels that have been solved and the steps of
the next, and it has an array with the marked cells for each refinement.
"""

import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ..basics.parallel import on_root, shared_errors
from ..errors import InputError, OtherProblem
from . import checkpoint_file

FORMAT = 1


class Refinements:
    """Every method is collective.

    Args:
        checkpoint: That of the solves, or None if nothing is kept.
        cells: Of the first mesh.

    Attributes:
        levels: The figures of each solve.
        marks: On rank 0, the cells that each refinement has marked.
        steps: Of the next solve, if they are no longer the first model's.
    """

    def __init__(self, checkpoint: Path | None, comm: MPI.Intracomm, cells: int) -> None:
        self.checkpoint, self._comm, self._cells = checkpoint, comm, cells
        self.levels: list[dict[str, Any]] = []
        self.marks: list[NDArray[np.int64]] = []
        self.steps: int | None = None

    def begin(self, *, resume: bool) -> None:
        """Take up the file of an earlier run, or else put it out of the way."""
        if self.checkpoint is None:
            return
        path = file_beside(self.checkpoint)
        if not on_root(
            self._comm, lambda: checkpoint_file.is_replaceable(path), f"cannot use {path}"
        ):
            raise InputError(f"{path} exists and is not a checkpoint")
        if not resume:
            if kept := on_root(self._comm, lambda: _set_aside(path), f"cannot use {path}"):
                message = f"the refinements of an unfinished run are kept as {kept}"
                warnings.warn(f"{message}. To resume it, move that back to {path}", stacklevel=3)
        elif on_root(self._comm, path.exists, f"cannot read {path}"):
            self._load(path)
        elif not self.has_solve():
            raise InputError(f"there is no checkpoint {self.checkpoint} to resume from")

    def has_solve(self) -> bool:
        """Whether the checkpoint holds the solve on the latest mesh."""
        path = self.checkpoint
        return path is not None and on_root(self._comm, path.exists, f"cannot read {path}")

    def advance(self) -> None:
        """Save, once the next mesh and steps are known."""
        if (path := self.checkpoint) is not None:
            # In this order, a run that is cut off never finds the solve of another mesh.
            on_root(self._comm, lambda: path.unlink(missing_ok=True), f"cannot replace {path}")
            self.save(is_finished=False)

    def save(self, *, is_finished: bool) -> None:
        if self.checkpoint is not None:
            header = {"refinements": FORMAT, "converged": is_finished, "cells": self._cells}
            arrays = {str(k): (ids, np.zeros((len(ids), 0))) for k, ids in enumerate(self.marks)}
            figures = {"levels": self.levels, "steps": self.steps}
            checkpoint_file.write(
                file_beside(self.checkpoint), self._comm, header | figures, arrays
            )

    def _load(self, path: Path) -> None:
        with shared_errors(self._comm, f"the checkpoint {path} is damaged"):
            header = checkpoint_file.read_header(path)
            if header["refinements"] != FORMAT:
                raise InputError(f"{path} needs a newer mbcontrol")
            if header["cells"] != self._cells:
                raise OtherProblem(f"{path} belongs to another problem: the first mesh differs")
            self.levels, self.steps = header["levels"], header["steps"]
            marks = [checkpoint_file.read_ids(path, each) for each in header["arrays"].values()]
            self.marks = [ids[: len(ids) * (self._comm.rank == 0)] for ids in marks]


def _set_aside(path: Path) -> Path | None:
    kept = checkpoint_file.keep_if_unfinished(path)
    path.unlink(missing_ok=True)
    return kept


def file_beside(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.meshes")
