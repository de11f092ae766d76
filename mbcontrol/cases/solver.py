"""The sections [solver], [rounding] and [output]."""

import re
from pathlib import Path
from typing import Any

from . import values
from .tables import Table
from .values import Kind

_NEWTON = "minres", "multigrid", "direct", "reduced"
_KEYS: dict[str, tuple[Kind[Any], tuple[str, ...]]] = {
    "rtol": (values.positive, (*_NEWTON, "splitting")),
    "max_steps": (values.whole(1), (*_NEWTON, "splitting")),
    "gammas": (values.list_of(values.positive), _NEWTON),
    "preconditioner": (values.choice("robust", "paper-12", "paper-20"), ("minres",)),
    "step_sizes": (values.list_of(values.positive), ("splitting",)),
}

# Case files are passed around, and other PETSc options and values write files or load code.
_KRYLOV = ("minres", "cg", "cr", "symmlq", "gmres", "fgmres", "chebyshev", "richardson", "preonly")
_PRECONDITIONERS = ("gamg", "jacobi", "pbjacobi", "bjacobi", "sor", "lu", "cholesky", "none")
_PETSC: dict[str, Kind[Any]] = {
    "ksp_type": values.choice(*_KRYLOV),
    "ksp_rtol": values.positive,
    "ksp_atol": values.non_negative,
    "ksp_max_it": values.whole(1),
    "ksp_gmres_restart": values.whole(1, 1000),
    "ksp_norm_type": values.choice("preconditioned", "unpreconditioned", "natural"),
    "pc_type": values.choice(*_PRECONDITIONERS),
    "pc_factor_mat_solver_type": values.choice("mumps", "petsc"),
    "pc_sor_its": values.whole(1, 100),
    "pc_sor_omega": values.positive,
    "pc_mg_cycle_type": values.choice("v", "w"),
    "pc_gamg_threshold": values.number,
    "pc_gamg_threshold_scale": values.non_negative,
    "pc_gamg_agg_nsmooths": values.whole(0, 10),
    "pc_gamg_aggressive_coarsening": values.whole(0, 30),
    "pc_gamg_coarse_eq_limit": values.whole(1),
    "pc_gamg_process_eq_limit": values.whole(1),
    "pc_gamg_repartition": values.flag,
    "pc_gamg_reuse_interpolation": values.flag,
}
# PETSc takes any value of these for the name of a file, so they are passed without one.
_PRINTING = ("ksp_monitor", "ksp_converged_reason", "ksp_view")
_INNER_SOLVER = re.compile(r"(fieldsplit_[a-z_]{1,30}?_(?=ksp_|pc_|mg_))?(mg_levels_|mg_coarse_)?")


def read_solver(table: Table, equation: Table, variation: float) -> tuple[dict[str, Any], bool]:
    """The keywords for `solve`, and whether coarser meshes may give it a start."""
    every = ["minres", "reduced", "splitting", "direct", "multigrid"]
    usable, why = every, ""
    if variation:
        usable, why = ["splitting", "direct"], "with total variation"
    elif equation.entries.get("type") == "heat" or "collocation" in equation:
        usable, why = ["reduced", "splitting", "minres"], "to a control with values in time"
    chosen = table.get("type", values.choice(*every))
    if chosen is not None and chosen not in usable:
        table.fault("type", f"{chosen!r} does not apply {why}; choose from {', '.join(usable)}")
    solver = chosen if "type" in table else usable[0]  # the one that options without a type imply
    options = {
        key: table.get(key, kind)
        for key, (kind, solvers) in _KEYS.items()
        if solver is None or solver in solvers
    }
    wanted = 3 if variation else 2
    if (sizes := options.get("step_sizes")) and len(sizes) != wanted:
        table.fault("step_sizes", f"must be {wanted} numbers, not {len(sizes)}")
    if solver != "splitting":
        options["petsc_options"] = _petsc_options(table.table("petsc")) or None
    nested = table.get("nested", values.flag) is not False
    table.finish([*_KEYS, "petsc"], solver and f"the solver {solver!r}")
    return options | {"solver": chosen, "total_variation": variation}, nested


def read_start(table: Table, folder: Path) -> Path | None:
    """It need not exist yet: a resumed run, or one with --start, does not read it."""
    name = table.get("start", values.text)
    return None if name is None else folder / name.replace("\\", "/")


def _petsc_options(table: Table) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for key in table.entries:
        name = _INNER_SOLVER.sub("", key, count=1)
        if name in _PETSC:
            options[key] = table.get(key, _PETSC[name])
        elif name not in _PRINTING:
            advice = values.suggestion(name, [*_PETSC, *_PRINTING])
            table.fault(key, f"is not among the PETSc options that a case file may set; {advice}")
        elif table.get(key, values.flag):
            options[key] = None
    return options


def read_rounding(table: Table) -> dict[str, Any]:
    """The keywords for `Result.round`."""
    limits = {
        "dwell_time": table.get("dwell_time", _dwell_time),
        "interface_cost": table.get("interface_cost", values.non_negative),
        "max_switches": table.get("max_switches", values.whole(0)),
        "time_limit": table.get("time_limit", values.positive),
    }
    table.finish()
    return limits


def _dwell_time(value: Any) -> Any:
    if isinstance(value, dict):
        return {values.choice("on", "off")(key): values.non_negative(value[key]) for key in value}
    return (
        values.list_of(values.non_negative)(value)
        if isinstance(value, list)
        else values.positive(value)
    )


def read_output(table: Table, kind: str | None) -> dict[str, Any]:
    """The keywords for `Result.write`."""
    fields = table.get("fields", values.flag) is not False
    if not fields:
        table.refuse("every", "does not apply with fields = false")
    elif kind in ("diffusion", "elasticity"):
        table.refuse("every", "does not apply to an equation without time")
    every = table.get("every", values.whole(1)) or 1
    table.finish()
    return {"fields": fields, "every": every}
