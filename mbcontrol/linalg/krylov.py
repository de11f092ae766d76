"""PETSc's conjugate gradients for an operator that is a Python function."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.signals import stop_if_signalled
from .inverse import solve_checked
from .matrices import Owner
from .options import configuring, default_options

PREFIX = "mb_newton_"


class _Product:
    """The context of a PETSc shell matrix or preconditioner."""

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._apply = apply

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array_w[:] = self._apply(x.array_r)

    apply = mult


def shell_matrix(comm: Any, size: int, apply: Callable[[Array], Array]) -> Any:
    """A square PETSc matrix that calls `apply` on this rank's entries."""
    matrix = PETSc.Mat().createPython(((size, None), (size, None)), _Product(apply), comm=comm)
    matrix.setUp()
    return matrix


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
    with Owner() as owner:
        matrix = owner.keep(shell_matrix(comm, len(rhs), apply))
        v, b = map(owner.keep, matrix.createVecs())
        b.array_w[:] = rhs
        ksp = owner.keep(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.getPC().setType("none" if precondition is None else "python")
        if precondition is not None:
            ksp.getPC().setPythonContext(_Product(precondition))
        defaults = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 20000}
        defaults |= {"ksp_atol": 0}
        if radius > 0:
            defaults |= {"ksp_type": "stcg", "ksp_cg_radius": radius}
        with default_options(PREFIX, defaults), configuring("the Newton step's solver"):
            ksp.setFromOptions()
            ksp.setUp()
        if not PETSc.Options(PREFIX).hasName("ksp_rtol"):
            # PETSc's trust-region CG stops after as many iterations as there are unknowns.
            last = b.getSize() if radius > 0 else -1
            ksp.setConvergenceTest(lambda _, n, norm: bool(n == last or norm <= good_enough(b, v)))
        ksp.setMonitor(lambda *_: stop_if_signalled(comm))
        iterations = solve_checked(ksp, b, v, "the Newton step")
        return v.array_r.copy(), iterations
