"""A preconditioner for elements of a higher degree, with the lower degree as its coarse level."""

from petsc4py import PETSc

from ..basics.checks import Array
from .matrices import Matrix, Owner
from .options import UNTUNED, configuring, default_options, factorisation, v_cycle

# Unlike Gauss–Seidel, Jacobi does the same on any ranks. Scaled by the rows' sums of absolute
# values, it converges for any factor below 2.
_SMOOTHER = {
    "ksp_type": "richardson",
    "ksp_richardson_scale": 1.6,
    "ksp_max_it": 1,
    "pc_type": "jacobi",
    "pc_jacobi_type": "rowl1",
}


class TwoLevel(Owner):
    """One V-cycle of PETSc's, whose matrices stay the caller's. Collective.

    Args:
        exact: Whether to factorise the coarse matrix, and not to go on with GAMG.
    """

    def __init__(
        self, fine: Matrix, coarse: Matrix, interpolation: Matrix, dimension: int, *, exact: bool
    ) -> None:
        super().__init__()
        below = factorisation(coarse.mat, dimension) if exact else v_cycle(dimension)
        below["ksp_type"] = "preonly"
        options = {f"mg_levels_{key}": value for key, value in _SMOOTHER.items()}
        options |= {f"mg_coarse_{key}": value for key, value in below.items()}
        self._pc = pc = self.keep(PETSc.PC().create(fine.comm))
        self._x, self._b = map(self.keep, fine.mat.createVecs())
        pc.setOptionsPrefix(UNTUNED)
        pc.setOperators(fine.mat)
        pc.setType("mg")
        pc.setMGLevels(2)
        pc.setMGInterpolation(1, interpolation.mat)
        self.keep(pc.getMGCoarseSolve()).setOperators(coarse.mat)
        with default_options(UNTUNED, options), configuring("two-level multigrid"):
            pc.setFromOptions()
            pc.setUp()

    def solve(self, rhs: Array) -> Array:
        self._b.array_w[:] = rhs
        self._pc.apply(self._b, self._x)
        return self._x.array_r.copy()
