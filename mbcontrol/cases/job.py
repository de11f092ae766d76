"""A case that is ready to be solved."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..adapting import adapt
from ..basics.parallel import on_root
from ..errors import Error
from ..meshes import MeshFile
from ..models.abilities import HasFormulation
from ..models.base import Model, layout_of
from ..objectives.constraints import Constraint
from ..penalties.base import Penalty
from ..result import Result
from ..rounding import check_rounding
from ..solving import solve
from .building import build
from .case import Case, read_case
from .levels import MeshSource
from .penalty import check_bounds
from .report import Report

LARGE_MESH = 10_000  # vertices, above which coarser meshes give a start
SMALL_MESH = 2_500  # vertices, below which a still coarser one gains nothing
LARGE_CONTROL = 200_000  # points in space and time, above which they do on a smaller mesh too
FEW_STEPS = 16
COARSE_RTOL = 1e-5


@dataclass(frozen=True)
class Job:
    """`inputs` is what the summary records of the case. Every method is collective."""

    case: Case
    model: Model
    penalty: Penalty
    constraints: list[Constraint]
    meshfile: MeshFile
    inputs: dict[str, Any]

    @classmethod
    def read(cls, path: Path, comm: MPI.Comm, *, careful: bool = True) -> "Job":
        """Raises InputError with all the faults of the file."""
        report, meshfile = Report(path), None
        case = read_case(path, comm, report)
        if case.mesh is not None:
            with report.at("mesh"):
                # The groups can be checked without the wait for a fine mesh.
                refine = 0 if report else case.mesh.refine
                meshfile = replace(case.mesh, refine=refine, careful=careful).load(comm)
        if meshfile is None:
            report.raise_if_any()
        assert meshfile is not None
        model, constraints = build(case, meshfile, report)
        assert case.penalty is not None
        check_bounds(case.penalty, model, report)
        if case.rounding is not None:
            with report.at("rounding"):
                check_rounding(model, case.penalty, **case.rounding)
        if report:
            model.close()
            report.raise_if_any()
        inputs = on_root(comm, lambda: _inputs(case), "cannot read an input file")
        return cls(case, model, case.penalty, constraints, meshfile, inputs)

    @property
    def vertices(self) -> int:
        return _vertices(self.meshfile)

    def coarse_start(self, between_levels: Callable[[], None]) -> Result | None:
        """The result on the next coarser mesh, itself started from a coarser one, and so on."""
        layout = layout_of(self.model)
        is_long = self.vertices > SMALL_MESH and layout.rounds * layout.places > LARGE_CONTROL
        if not (self.case.nested and self.case.mesh and (self.vertices > LARGE_MESH or is_long)):
            return None
        start = None
        with warnings.catch_warnings(action="ignore"):
            levels = self._coarser_meshes(self.case.mesh)
            while levels:
                between_levels()
                start = self._solve_coarse(len(levels), levels.pop(), start) or start
        return start

    def solve(self, **options: Any) -> Result:
        return solve(
            self.model, self.penalty, constraints=self.constraints, **self.case.options, **options
        )

    def adapt(self, *, start: Any, **options: Any) -> Result:
        """From its own mesh and steps on, as the section [adapt] says."""
        constraints, time = [self.constraints], self.case.equation.time

        def model_on(meshfile: MeshFile, steps: int | None = None) -> Model:
            if meshfile is self.meshfile and steps is None:
                return self.model
            own = dict(time)
            if steps is not None:
                assert isinstance(self.model, HasFormulation)
                own |= self.model.formulation.arguments_for(steps)
            case = replace(self.case, equation=replace(self.case.equation, time=own))
            model, constraints[0] = build(case, meshfile, Report(self.case.path))
            return model

        return adapt(
            model_on,
            self.meshfile,
            self.penalty,
            constraints=lambda _: constraints[0],
            solve_options=self.case.options | {"start": start},
            **self.case.adapt or {},
            **options,
        )

    def _coarser_meshes(self, source: MeshSource) -> list[MeshFile]:
        levels: list[MeshFile] = []
        while (coarser := source.coarser()) and not (levels and _vertices(levels[-1]) < SMALL_MESH):
            source = coarser
            try:
                levels.append(source.load(self.model.comm))
            except Error:
                continue
        return levels

    def _solve_coarse(self, depth: int, meshfile: MeshFile, start: Result | None) -> Result | None:
        """With the steps in time halved as often as the mesh is, down to a few."""
        given, time = self.case.options, dict(self.case.equation.time)
        for key in {"steps", "collocation"} & set(time):
            time[key] = max(time[key] >> depth, min(time[key], FEW_STEPS))
        case = replace(self.case, equation=replace(self.case.equation, time=time))
        tuning = {k: v for k, v in (given.get("petsc_options") or {}).items() if v is not None}
        options: dict[str, Any] = given | {
            "rtol": max(given["rtol"] or 0, COARSE_RTOL),
            "gammas": None,
            "petsc_options": tuning or None,  # without those that print
        }
        try:
            model, options["constraints"] = build(case, meshfile, Report(self.case.path))
            with model:
                return solve(model, self.penalty, **options, start=start, verbose=False)
        except Error:
            return None  # a start only saves time


def _vertices(meshfile: MeshFile) -> int:
    return int(meshfile.mesh.topology.index_map(0).size_global)


def _inputs(case: Case) -> dict[str, Any]:
    inputs = {"case_file": str(case.path), "case": case.entries}
    for name, path in (("mesh", case.mesh and case.mesh.file), ("target", case.target.file)):
        if path:
            inputs[f"{name}_sha256"] = _digest(path)
    if case.sheets:
        inputs["csv_sha256"] = {name: _digest(path) for name, path in case.sheets.items()}
    return inputs


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
