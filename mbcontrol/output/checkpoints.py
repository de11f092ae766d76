"""Saving a solve after each stage, and taking it up again."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import on_root, shared_errors
from ..errors import InputError, OtherProblem
from ..fem.nodes import adopt_cell_ids, cell_hashes, cell_ids
from ..models.abilities import OnMesh
from ..models.base import functional_of, gradient_of
from ..objectives.constraint_rows import ConstraintRows
from ..solvers.certificate import certificate_of
from ..solvers.problem import Problem, dots
from ..solvers.stage import Stage, Start
from . import checkpoint_file
from .folders import check_writable


def adopt_numbering(model: Any, path: Path) -> None:
    """Number the mesh's cells as the checkpoint does, before any id is derived from them.

    Collective. A fault of the file is left to `Checkpoints.load`, which says what it is.
    """
    if not isinstance(model, OnMesh):
        return
    mesh, rows = model.state_mesh(), None
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = checkpoint_file.read_header(path)["arrays"]["cells"]
        if stored["rows"] == mesh.topology.index_map(mesh.topology.dim).size_global:
            rows = checkpoint_file.read_rows(path, stored, cell_hashes(mesh))
    if not mesh.comm.allreduce(rows is None) and rows is not None:
        adopt_cell_ids(mesh, rows[:, 0].astype(np.int64))


class Checkpoints:
    """The checkpoint of one problem. Every method is collective."""

    def __init__(self, problem: Problem, path: Path) -> None:
        self._problem, self.path, self._comm = problem, path, problem.model.comm
        check_writable(path.parent, self._comm)
        if not on_root(
            self._comm, lambda: checkpoint_file.is_replaceable(path), f"cannot use {path}"
        ):
            raise InputError(f"{path} exists and is not a checkpoint")
        self._ids = problem.layout.ids()
        self._fingerprint = _fingerprint(problem, problem.idle)
        self._cells = {}
        if isinstance(problem.model, OnMesh):
            mesh = problem.model.state_mesh()
            self._cells["cells"] = cell_hashes(mesh), cell_ids(mesh)[:, None].astype(float)
        self._is_ours = False  # whether the file holds this solve, or one that it continues

    def save(self, stage: Stage, history: list[dict[str, Any]]) -> None:
        header = {"history": history, "converged": bool(stage.converged)}
        self._write(header, {"control": (self._ids, stage.control), **stage.memory})

    def save_start(self, control: Array) -> None:
        """Leave something to resume from, if the solve ends within its first stage."""
        if not self._is_ours:
            self._write({"history": [], "converged": False}, {"control": (self._ids, control)})

    def _write(self, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        if not self._is_ours:
            self._keep_unfinished()
            self._is_ours = True
        identity = {"fingerprint": self._fingerprint, "fingerprint_in_domain": True}
        checkpoint_file.write(self.path, self._comm, identity | header, arrays | self._cells)

    def _keep_unfinished(self) -> None:
        """Forgetting to resume must not cost the earlier run's work."""
        path, doing = self.path, f"cannot write the checkpoint {self.path}"
        if kept := on_root(self._comm, lambda: checkpoint_file.keep_if_unfinished(path), doing):
            warnings.warn(
                f"this solve starts afresh, and the checkpoint of an unfinished one is kept as "
                f"{kept}. To continue that one, stop this one, move the file back to {path}, "
                "and run again with --resume or resume=True",
                stacklevel=6,
            )

    def load(self) -> tuple[Start, list[dict[str, Any]]]:
        path, variation = self.path, self._problem.variation
        with shared_errors(self._comm, f"the checkpoint {path} is damaged"):
            header = checkpoint_file.read_header(path)
            stored = {part: np.array(header["fingerprint"][part], dtype=float) for part in _SAME}
            stored["constraint"] = np.array(
                header["fingerprint"].get("constraint", []), dtype=float
            )
            last: dict[str, Any] = (header["history"] or [{"gamma": None}])[-1]
        self._check_identity(stored, header.get("fingerprint_in_domain", False))
        wanted = {"control": self._ids}
        if variation and header["history"]:
            wanted["flux"] = variation.ids
        extras = {"barrier": self._ids} | ({"slopes": variation.ids} if variation else {})
        if (constraints := self._problem.constraints) is not None:
            extras["rows"] = constraints.ids
        wanted |= {name: ids for name, ids in extras.items() if name in header["arrays"]}
        with shared_errors(self._comm, f"the checkpoint {path} is damaged"):
            arrays = {
                name: checkpoint_file.read_rows(path, header["arrays"][name], ids)
                for name, ids in wanted.items()
            }
        found = {name: rows for name, rows in arrays.items() if rows is not None}
        if self._comm.allreduce(len(found) < len(arrays)):
            raise OtherProblem(
                f"{path} belongs to another problem: the mesh is numbered differently"
            )
        start = Start(found.pop("control"), last["gamma"] or None, last.get("iterations", 0), found)
        self._is_ours = True
        return start, header["history"]

    def _check_identity(self, stored: dict[str, Array], in_domain: bool) -> None:
        problem, ours = self._problem, self._fingerprint
        if not (in_domain or problem.model.linear):  # such a file has evaluated the model at zero
            ours = _fingerprint(problem, problem.zero())
        same = _SAME | {"constraint": 1e-10}
        if problem.model.linear and problem.idle_tracking > 0:
            # An ill-conditioned problem gives other digits on other ranks, and with other solvers.
            noise = certificate_of(problem, problem.idle, 1e-6)[0].floor / problem.idle_tracking
            same["equation or target"] += min(1e6 * noise, max(100 * noise, 1e-3))
        for part, numbers in ours.items():
            if len(stored[part]) != len(numbers) or not np.allclose(
                stored[part], numbers, same[part], 0
            ):
                raise OtherProblem(f"{self.path} belongs to another problem: the {part} differs")


# Relative differences that are put down to round-off, or to the tolerance of the linear solvers.
_SAME = {"mesh or control region": 1e-10, "equation or target": 1e-7, "penalty": 1e-10}


def _of_constraints(problem: Problem, constraints: ConstraintRows, pattern: Array) -> list[float]:
    marks = 1 + (constraints.ids * 7919 % 1013) / 1013
    bounds = np.nan_to_num([constraints.lower, constraints.upper], posinf=0, neginf=0)
    parts = (
        *np.isfinite([constraints.lower, constraints.upper]),
        *np.maximum(bounds, 0),
        *np.minimum(bounds, 0),
    )
    densities = (dots(w, w * (2 + pattern)) for w in constraints.budgets)
    return [
        *(each for part in parts for each in constraints.sums(marks * part).tolist()),
        *problem.integrate(*densities),
    ]


def _fingerprint(problem: Problem, u: Array) -> dict[str, list[float]]:
    """Integrals that tell problems apart, whatever the model, the penalty and the partition.

    They are part of the checkpoint format: stored files must go on matching them. A nonlinear
    model is probed at the control u, and a linear one at zero, which it need not see for that.
    """
    model, penalty = problem.model, problem.penalty
    ids = problem.layout.ids()[:, None] * model.components + np.arange(model.components)
    pattern = (ids * 7919 % 1013) / 506.5 - 1
    r = model.residual(u) - model.tangent(u, u) if model.linear else model.residual(u)
    p, image = gradient_of(model, u, r), model.tangent(u, 1 + pattern)
    return {
        "mesh or control region": [
            model.comm.allreduce(len(ids)),
            model.components,
            *problem.integrate(np.ones(len(ids)), dots(pattern, pattern)),
        ],
        "equation or target": [
            model.inner(r, r) / 2 + functional_of(model, u),
            model.inner(image, image),
            *problem.integrate(dots(p, p), dots(p, p * (1 + pattern)), dots(p, np.maximum(p, 0))),
        ],
        "constraint": []
        if problem.constraints is None
        else _of_constraints(problem, problem.constraints, pattern),
        "penalty": [
            problem.beta,
            *problem.integrate(
                *(
                    np.nan_to_num(np.abs(penalty.conjugate(pattern * 10.0**k)), posinf=0)
                    for k in range(-12, 13, 2)
                )
            ),
        ],
    }
