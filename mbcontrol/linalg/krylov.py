"""PETSc's Krylov methods, mostly for an operator that is a Python function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import largest
from ..basics.signals import stop_if_signalled
from ..errors import Breakdown
from .inverse import solve_checked
from .matrices import Matrix, Owner
from .options import UNTUNED, configuring, default_options

PREFIX = "mb_newton_"
_BASIS_ENTRIES = 3e7  # on one rank, unless that gives fewer than 30 vectors

type Operator = Callable[[Array], Array]


class NegativeCurvature(Breakdown):
    """Conjugate gradients have met a direction in which their operator is not positive."""


class Product:
    """The context of a PETSc shell matrix or preconditioner."""

    def __init__(self, apply: Operator, transposed: Operator | None = None) -> None:
        self._apply, self._transposed = apply, transposed or apply

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._apply(x.array_r)

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._transposed(x.array_r)

    apply = mult


def shell_matrix(comm: Any, size: int, apply: Operator, transposed: Operator | None = None) -> Any:
    """A square PETSc matrix that calls `apply` on this rank's entries; symmetric by default."""
    sizes = (size, None), (size, None)
    matrix = PETSc.Mat().createPython(sizes, Product(apply, transposed), comm=comm)
    matrix.setUp()
    return matrix


@contextmanager
def _solver(
    comm: Any,
    apply: Operator,
    rhs: Array,
    precondition: Operator | None,
    defaults: dict[str, Any],
    prefix: str = PREFIX,
) -> Iterator[tuple[Any, Any, Any]]:
    """A KSP that heeds signals, the right-hand side, and a vector for the solution."""
    with Owner() as owner:
        matrix = owner.keep(shell_matrix(comm, len(rhs), apply))
        x, b = map(owner.keep, matrix.createVecs())
        b.array_w[:] = rhs
        ksp = owner.keep(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.getPC().setType("none" if precondition is None else "python")
        if precondition is not None:
            ksp.getPC().setPythonContext(Product(precondition))
        defaults = {"ksp_atol": 0} | defaults
        with default_options(prefix, defaults), configuring("the Newton step's solver"):
            ksp.setFromOptions()
            ksp.setUp()
        ksp.setMonitor(lambda *_: stop_if_signalled(comm))
        yield ksp, b, x


def conjugate_gradients(
    comm: Any,
    apply: Callable[[Array], Array],
    rhs: Array,
    good_enough: Callable[[Any, Any], float],
    precondition: Callable[[Array], Array] | None = None,
    radius: float = 0.0,
) -> tuple[Array, int]:
    """Solve until the residual is below good_enough(rhs, iterate), or the user's ksp_rtol.

    With a radius the operator may be indefinite, and the solution stays within that trust region.
    """
    defaults = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 20000}
    if radius > 0:
        defaults |= {"ksp_type": "stcg", "ksp_cg_radius": radius}
        defaults |= {"ksp_cg_dtype": "unpreconditioned"}
    with _solver(comm, apply, rhs, precondition, defaults) as (ksp, b, v):
        if not PETSc.Options(PREFIX).hasName("ksp_rtol"):
            # PETSc's trust-region CG stops after as many iterations as there are unknowns.
            last = b.getSize() if radius > 0 else -1
            ksp.setConvergenceTest(lambda _, n, norm: bool(n == last or norm <= good_enough(b, v)))
        try:
            iterations = solve_checked(ksp, b, v, "the Newton step")
        except Breakdown as failure:
            if ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                raise
            raise NegativeCurvature(*failure.args) from None
        return v.array_r.copy(), iterations


def gmres(comm: Any, apply: Callable[[Array], Array], rhs: Array, rtol: float) -> tuple[Array, int]:
    """Solve until the residual is below rtol times the solution, or the user's ksp_rtol.

    For an operator whose eigenvalues are not far below 1, that bounds the relative error, however
    large some of them are.
    """
    defaults = _gmres_options(comm, rhs, "gmres")
    with _solver(comm, apply, rhs, None, defaults) as (ksp, b, x), Owner() as owner:
        latest = owner.keep(x.duplicate())
        first = size = b.norm()

        def is_solved(_: Any, iteration: int, norm: float) -> bool:
            nonlocal size
            if iteration > 0 and norm <= rtol * size:  # forming the solution is not free
                size = ksp.buildSolution(latest).norm()
            return bool(norm <= max(rtol * size, 1e-13 * first))

        if not PETSc.Options(PREFIX).hasName("ksp_rtol"):
            ksp.setConvergenceTest(is_solved)
        iterations = solve_checked(ksp, b, x, "the Newton step")
        return x.array_r.copy(), iterations


def flexible_gmres(
    comm: Any, apply: Operator, precondition: Operator, rhs: Array, goal: float
) -> tuple[Array, int]:
    """Solve until the true residual is below the goal, or the user's ksp_rtol."""
    defaults = _gmres_options(comm, rhs, "fgmres") | {"ksp_atol": goal, "ksp_rtol": 0}
    with _solver(comm, apply, rhs, precondition, defaults) as (ksp, b, x):
        iterations = solve_checked(ksp, b, x, "the Newton step")
        return x.array_r.copy(), iterations


def rough_gmres(
    comm: Any, apply: Operator, precondition: Operator, rhs: Array, rtol: float, most: int
) -> tuple[Array, bool]:
    """The last iterate, and whether its preconditioned residual has fallen by rtol."""
    defaults = {"ksp_type": "gmres", "ksp_rtol": rtol, "ksp_max_it": most}
    with _solver(comm, apply, rhs, precondition, defaults, UNTUNED) as (ksp, b, x):
        try:
            solve_checked(ksp, b, x, "a correction")
        except Breakdown:
            return x.array_r.copy(), False
        return x.array_r.copy(), True


def _gmres_options(comm: Any, rhs: Array, kind: str) -> dict[str, Any]:
    restart = int(np.clip(_BASIS_ENTRIES * comm.size / comm.allreduce(len(rhs)), 30, 500))
    return {
        "ksp_type": kind,
        "ksp_gmres_restart": restart,
        "ksp_max_it": 3000,
        "ksp_gmres_breakdown_tolerance": 1e30,
        # A few huge eigenvalues would otherwise cost the basis its orthogonality.
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    }


def has_negative_curvature(matrix: Matrix) -> bool:
    """Whether conjugate gradients meet any in a symmetric matrix. Collective.

    The scaled spectrum of a mass matrix is narrow, so that a few iterations explore all of it.
    """
    diagonal = matrix.diagonal()
    if largest(matrix.comm, -diagonal) > 1e-14 * largest(matrix.comm, diagonal):
        return True
    roots = np.sqrt(np.maximum(diagonal, 0))
    random = np.random.default_rng(matrix.comm.rank).normal(size=len(roots))
    with Owner() as owner:
        x, b = map(owner.keep, matrix.mat.createVecs())
        b.array_w[:] = matrix @ np.divide(random, roots, where=roots > 0, out=0 * roots)
        ksp = owner.keep(PETSc.KSP().create(matrix.comm))
        ksp.setOperators(matrix.mat)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-6, atol=0, max_it=25)
        ksp.solve(b, x)
        return bool(ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT)
