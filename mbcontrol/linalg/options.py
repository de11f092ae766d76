"""PETSc's options: our defaults, and the user's."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..errors import InputError

STATE = "mb_state_"  # the prefix of the state equation's solvers
UNTUNED = "mb_untuned_"  # that of the solvers which stand in for them, and read no user's option
_REPORTS = re.compile("monitor|view|converged_reason|converged_rate")


def tunings(prefix: str) -> set[str]:
    """The options with that prefix which can change a solver's result."""
    return {name for name in PETSc.Options(prefix).getAll() if not _REPORTS.search(name)}


def tunes_linear_solver(prefix: str) -> bool:
    return any(not name.startswith("snes_") for name in tunings(prefix))


def tunes_multigrid(prefix: str) -> bool:
    """Whether the user has options for the inner solvers, which then get levels of their own."""
    return any(re.search("gamg|mg_|fieldsplit_|pc_type", name) for name in tunings(prefix))


def v_cycle(dimension: int, *, gently: bool = False) -> dict[str, Any]:
    """Options for a symmetric positive GAMG V-cycle.

    Coarsening gently saves a quarter of the iterations for twice the set-up. It pays for accurate
    solves with many modes, and is out of reach in 3D.
    """
    solid = dimension == 3
    gently = gently and not solid
    return {
        "pc_type": "gamg",
        "pc_gamg_aggressive_coarsening": 0 if gently else 1,
        # Nodes have more, and so weaker, neighbours in 3D.
        "pc_gamg_threshold": 0.01 if solid else 0.02 if gently else 0.05,
        # Few levels, and the small ones on few ranks, save rounds of messages.
        "pc_gamg_coarse_eq_limit": 300 if solid else 1500,
        "pc_gamg_process_eq_limit": 1000,
        "pc_gamg_threshold_scale": 0.7,
        "pc_gamg_reuse_interpolation": True,
        # Unlike Chebyshev, Gauss–Seidel needs no new eigenvalue estimate when the matrix changes.
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        # An aggregate with fewer unknowns than rigid motions leaves a zero row on the next level.
        "mg_levels_pc_sor_diagonal_shift": 1e-200,
        # PETSc's threshold is absolute, and would alter a matrix in small units.
        "mg_coarse_sub_pc_factor_zeropivot": 0,
    }


def smoothing(dimension: int, block: int) -> dict[str, Any]:
    """Options for a smoother on the mesh of a symmetric matrix in blocks; any other has block 1.

    For a displacement in 3D, damped Jacobi takes a third more iterations than Gauss–Seidel, in a
    fifth of the time for each. Elsewhere the two are even.
    """
    if dimension == 3 and block > 1:
        damping = {"ksp_type": "chebyshev", "ksp_chebyshev_esteig": "0,0.3,0,1.1"}
        return damping | {"ksp_max_it": 1, "pc_type": "pbjacobi"}
    return {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}


def factor_on_each_rank(comm: Any, fill: int | None) -> dict[str, Any]:
    """Options for an incomplete factor with that level of fill, or else a complete one.

    The ranks' parts of an incomplete one overlap, so that it smooths as well on any number of them.
    """
    options = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_factor_zeropivot": 0}
    if fill is None:
        return options | {"sub_pc_type": "lu"}
    options |= {"pc_type": "asm"} if comm.size > 1 else {}
    return options | {"sub_pc_type": "ilu", "sub_pc_factor_levels": fill}


def cycle_on_levels(comm: Any, levels: int, dimension: int, block: int) -> dict[str, Any]:
    """Options for a symmetric positive V-cycle, whose matrices the caller supplies."""
    # PETSc keeps the inverse diagonal blocks of a matrix in blocks after its values have changed.
    fine = smoothing(dimension, block) | {
        "pc_type": "jacobi",
        "ksp_max_it": 2,
        "ksp_chebyshev_esteig": "0,0.15,0,1.1",
    }
    sweeps = smoothing(dimension, 1) | {"pc_sor_diagonal_shift": 1e-200}
    parts = {
        "fine": fine if fine["ksp_type"] == "chebyshev" else sweeps,
        "levels": sweeps,
        "coarse": factor_on_each_rank(comm, None) | {"sub_pc_factor_shift_type": "inblocks"},
    }
    named = {f"mg_{part}_{key}": value for part in parts for key, value in parts[part].items()}
    return {"pc_type": "mg", "pc_mg_levels": levels, **named}


def factorisation(
    mat: Any, dimension: int, *, symmetric: bool = False, pivoting: bool = False
) -> dict[str, Any]:
    """Options for a sparse factor. PETSc's own is the faster, but is serial and does not pivot."""
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    if pivoting or mat.getComm().size > 1:
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    # On irregular meshes PETSc's own nested dissection doubles the fill.
    ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    if dimension == 1 or (dimension == 2 and mat.getSize()[0] <= 10_000):
        ordering = "qmd" if dimension == 2 else "rcm"
    return options | {"pc_factor_mat_ordering_type": ordering, "pc_factor_zeropivot": 0}


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's database for a while, unless they are there already."""
    database = PETSc.Options(prefix)
    added = [name for name in defaults if not database.hasName(name)]
    for name in added:
        database[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def named_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(options or {}, Mapping):
        raise InputError("petsc_options must be a dict of option names and values")
    return {str(name).lstrip("-"): value for name, value in (options or {}).items()}


@contextmanager
def user_options(prefix: str, options: Mapping[str, Any] | None) -> Iterator[None]:
    """Apply a user's options for a while, and warn of those that nothing has read."""
    named = named_options(options)
    with default_options(prefix, named):
        yield
        unused = [name for name in named if not PETSc.Options().used(prefix + name)]
    if unused:
        warnings.warn(f"PETSc did not use the options {', '.join(unused)}", stacklevel=1)


@contextmanager
def configuring(what: str) -> Iterator[None]:
    """Turn PETSc's refusal of an option or a matrix into an InputError."""
    try:
        yield
    except PETSc.Error as error:
        reason = " ".join(line.split("] ", 1)[-1] for line in str(error).splitlines()[-2:])
        raise InputError(f"PETSc cannot set up {what}; check its options. {reason}") from None
