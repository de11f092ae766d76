"""Saving a solve after each stage, and taking it up again."""

import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._parallel import on_root, require, shared_errors
from ..errors import InputError
from ..io import checkpoint_file
from ..io.folders import check_writable
from .problem import Problem, dots
from .stage import Stage, Start


class Checkpoints:
    """The checkpoint of one problem. Every method is collective."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self._path, self._comm = problem, path, problem.model.comm
        check_writable(path.parent, self._comm)
        if not on_root(
            self._comm, lambda: checkpoint_file.is_replaceable(path), f"cannot use {path}"
        ):
            raise InputError(f"{path} exists and is not a checkpoint")
        self._ids = problem.model._point_ids()
        self._fingerprint = _fingerprint(problem)
        self._signalled = False
        self._is_ours = False  # whether the file holds this solve, or one that it continues

    def save(self, stage: Stage, history: list[dict[str, Any]]) -> None:
        if not self._is_ours:
            self._keep_unfinished()
            self._is_ours = True
        header = {
            "fingerprint": self._fingerprint,
            "history": history,
            "converged": bool(stage.converged),
        }
        arrays = {"control": (self._ids, stage.control), **stage.memory}
        checkpoint_file.write(self._path, self._comm, header, arrays)

    def _keep_unfinished(self) -> None:
        """Forgetting to resume must not cost the earlier run's work."""
        path, doing = self._path, f"cannot write the checkpoint {self._path}"
        if kept := on_root(self._comm, lambda: checkpoint_file.keep_if_unfinished(path), doing):
            warnings.warn(
                f"this solve starts afresh, and the checkpoint of an unfinished one is kept as "
                f"{kept}. To continue that one, stop this one, move the file back to {path}, "
                "and run again with --resume or resume=True",
                stacklevel=4,
            )

    def load(self) -> tuple[Start, list[dict[str, Any]]]:
        path, variation = self._path, self._problem.variation
        with shared_errors(self._comm, f"the checkpoint {path} is damaged"):
            header = checkpoint_file.read_header(path)
            for part, numbers in self._fingerprint.items():
                stored = header["fingerprint"][part]
                if len(stored) != len(numbers) or not np.allclose(stored, numbers, _SAME[part], 0):
                    raise InputError(f"{path} belongs to another problem: the {part} differs")
            wanted = {"control": self._ids} | ({"flux": variation.ids} if variation else {})
            arrays = {
                name: checkpoint_file.read_rows(path, header["arrays"][name], ids)
                for name, ids in wanted.items()
            }
            last = header["history"][-1]
        found = {name: rows for name, rows in arrays.items() if rows is not None}
        message = f"{path} belongs to another problem: the mesh is numbered differently"
        require(self._comm, len(found) == len(arrays), message)
        start = Start(found.pop("control"), last["gamma"] or None, last.get("iterations", 0), found)
        self._is_ours = True
        return start, header["history"]

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn a first SIGINT or SIGTERM into a request to stop; a second one stops at once."""
        numbers = [signal.SIGINT, signal.SIGTERM]
        if threading.current_thread() is not threading.main_thread():
            numbers = []

        def request_stop(number: int, _: object) -> None:
            self._signalled = True
            signal.signal(number, signal.SIG_DFL)

        before = {number: signal.signal(number, request_stop) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def stop_requested(self) -> bool:
        return bool(self._comm.allreduce(self._signalled))


# Relative differences that are put down to rounding, or to the tolerance of the linear solvers.
_SAME = {"mesh or control region": 1e-10, "equation or target": 1e-7, "penalty": 1e-10}


def _fingerprint(problem: Problem) -> dict[str, list[float]]:
    """Integrals that tell problems apart, whatever the model, the penalty and the partition.

    They are part of the checkpoint format: stored files must go on matching them.
    """
    model, penalty = problem.model, problem.penalty
    ids = model._point_ids()[:, None] * model.components + np.arange(model.components)
    pattern = (ids * 7919 % 1013) / 506.5 - 1
    r = problem.idle_residual
    p, image = model.adjoint(problem.zero(), r), model.tangent(problem.zero(), 1 + pattern)
    return {
        "mesh or control region": [
            model.comm.allreduce(len(ids)),
            model.components,
            *problem.integrate(np.ones(len(ids)), dots(pattern, pattern)),
        ],
        "equation or target": [
            problem.idle_tracking,
            model.inner(image, image),
            *problem.integrate(dots(p, p), dots(p, p * (1 + pattern)), dots(p, np.maximum(p, 0))),
        ],
        "penalty": [
            problem.beta,
            *problem.integrate(
                *(np.abs(penalty.conjugate(pattern * 10.0**k)) for k in range(-12, 13, 2))
            ),
        ],
    }
