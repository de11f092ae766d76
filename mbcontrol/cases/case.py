"""A whole case file, read as far as that is possible without its mesh."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..basics.parallel import on_root
from ..errors import InputError
from ..penalties.base import Penalty
from . import values
from .adaptation import read_adapt
from .constraints import MOST_CONSTRAINTS, CaseConstraint, read_constraint
from .control import Control, read_control
from .data import Files, read_curves
from .equation import (
    MOST_CONDITIONS,
    Condition,
    Equation,
    read_condition,
    read_equation,
)
from .levels import MeshSource, read_mesh_source
from .penalty import read_penalty
from .report import Report
from .solver import read_output, read_rounding, read_solver, read_start
from .tables import Table
from .target import Target, read_target
from .text import read_toml
from .values import Field

FORMAT = 1


@dataclass(frozen=True)
class Case:
    """Parts are None or incomplete where the report holds a fault.

    Attributes:
        entries: The file as parsed.
        regions: For each name, the condition that selects its cells.
        options, rounding, output: The keywords for `solve`, `Result.round` and `Result.write`.
        adapt: Those for `adapt`, if the mesh and the steps are to be refined.
        start: The folder of an earlier run.
        sheets: The CSV files, by their names in the case.
    """

    path: Path
    entries: dict[str, Any]
    mesh: MeshSource | None
    regions: dict[str, Field | None]
    equation: Equation
    conditions: list[Condition]
    target: Target
    control: Control
    constraints: list[CaseConstraint]
    penalty: Penalty | None
    options: dict[str, Any]
    nested: bool
    start: Path | None
    rounding: dict[str, Any] | None
    adapt: dict[str, Any] | None
    output: dict[str, Any]
    sheets: dict[str, Path]


def read_case(path: Path, comm: MPI.Comm, report: Report) -> Case:
    """Collective. Only rank 0 opens files, so that all ranks agree on the faults."""
    entries, doubts = on_root(comm, lambda: read_toml(path), f"cannot read {path}")
    for key, fault in doubts:
        report.add(key, fault)
    top = Table(entries, "", report)
    version = top.get("format", values.whole(1)) or 1
    if version > FORMAT:
        raise InputError(
            f"{path} has format = {version}, but this mbcontrol reads case files up to format "
            f"{FORMAT}. Install a newer one"
        )
    file, files = values.file_in(path.parent, comm), Files(path.parent, comm)
    top.curves = read_curves(top.table("curves"), files)
    mesh, equation_table = top.table("mesh"), top.table("equation")
    named = mesh.table("regions")
    regions = {name: named.field(name, vector=False) for name in named.entries}
    source = read_mesh_source(mesh, file)
    equation = read_equation(equation_table)
    kind = equation.type
    conditions = [read_condition(each, kind) for each in top.tables("boundary", MOST_CONDITIONS)]
    target = read_target(top.table("target"), kind, files)
    control = read_control(top.table("control"), kind)
    constraints = [
        read_constraint(each, kind) for each in top.tables("constraint", MOST_CONSTRAINTS)
    ]
    penalty, variation = read_penalty(top.table("penalty"), equation_table)
    solver = top.table("solver")
    start = read_start(solver, path.parent)
    options, nested = read_solver(solver, equation_table, variation)
    if not nested:
        mesh.refuse("coarse_file", "does not apply with solver.nested = false")
    rounding = read_rounding(top.table("rounding"))
    adapt = read_adapt(top.table("adapt"))
    if "adapt" in top and variation:
        report.add("adapt", "does not apply with total variation, whose error has no estimate")
    output = read_output(top.table("output"), kind)
    top.finish()
    return Case(
        path=path,
        entries=entries,
        mesh=source,
        regions=regions,
        equation=equation,
        conditions=conditions,
        target=target,
        control=control,
        constraints=constraints,
        penalty=penalty,
        options=options,
        nested=nested,
        start=start,
        rounding=rounding if "rounding" in top else None,
        adapt=adapt if "adapt" in top else None,
        output=output,
        sheets=files.used,
    )
