"""Solves with a matrix that need be neither symmetric nor definite, and with its transpose."""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import Breakdown
from .communicators import strains_communicators
from .hierarchy import Hierarchy
from .inverse import Inverse, suits_factorisation
from .matrices import Matrix, Owner

_STABLE = 1e-10  # the backward error up to which a factor can do without pivoting


class TwoWayInverse(Owner):
    """It takes the first method that works: multigrid, a plain factor, one with pivots. Collective.

    Args:
        matrix: It stays the caller's.
        multigrid: Whether to try that.

    Attributes:
        is_a_strain: Whether it holds MPI communicators while few are left.
    """

    def __init__(self, matrix: Matrix, dimension: int, *, multigrid: bool) -> None:
        super().__init__()
        self._matrix, self._dimension = matrix, dimension
        self._methods = ["multigrid" if multigrid else "factor", "pivoting"]
        if matrix.comm.allreduce(not matrix.diagonal().all()):
            self._methods = ["pivoting"]
        self._parts = self.keep(Owner())
        self._inverses: dict[bool, Inverse] = {}
        self._mirror: Matrix | None = None
        self._is_proven = self._has_worked = self.is_a_strain = False

    def release(self) -> None:
        """Free the factors until the next solve."""
        self._parts.destroy()
        self._inverses, self._mirror, self.is_a_strain = {}, None, False

    def refresh(self) -> None:
        """Take up new values of the matrix, in the same pattern."""
        self._is_proven = False
        if self._mirror is not None:
            with self._matrix.transpose() as transposed:
                transposed.mat.copy(self._mirror.mat, structure=True)
        for inverse in self._inverses.values():
            inverse.refresh()

    def solve(self, rhs: Array, *, transposed: bool = False, rtol: float | None = None) -> Array:
        """Raises Breakdown if no method works."""
        methods = self._methods
        while True:
            try:
                return self._attempt(rhs, transposed, rtol)
            except Breakdown:
                self.release()
                if len(self._methods) == 1 or not self._may_give_up():
                    self._methods = methods  # the matrix was at fault, not the method
                    raise
                self._methods = self._methods[1:]

    def hierarchy(self) -> Hierarchy:
        """For the matrix's present values. The caller destroys it."""
        return self._inverse(mirrored=False).hierarchy()

    def _may_give_up(self) -> bool:
        """One bad matrix must not cost a factor that may not fit into memory."""
        fits = suits_factorisation(self._dimension, self._matrix.mat.getSize()[0] // 4)
        return fits or not self._has_worked

    def _attempt(self, rhs: Array, transposed: bool, rtol: float | None) -> Array:
        inverse = self._inverse(mirrored=False)
        if not inverse.iterates:
            x = inverse.solve(rhs, transposed=transposed)
            if self._methods[0] == "factor" and not self._is_proven:
                self._check_stability(rhs, x, transposed)
        elif transposed and not self._matrix.is_symmetric():  # a V-cycle has no cheap transpose
            x = self._inverse(mirrored=True).solve(rhs, rtol=rtol)
        else:
            x = inverse.solve(rhs, rtol=rtol)
        self._has_worked = True
        return x

    def _inverse(self, *, mirrored: bool) -> Inverse:
        if mirrored not in self._inverses:
            matrix, method = self._matrix, self._methods[0]
            if mirrored:
                matrix = self._mirror = self._parts.keep(matrix.transpose())
                matrix.mat.setNearNullSpace(self._matrix.mat.getNearNullSpace())
            inverse = Inverse(
                matrix,
                self._dimension,
                direct=method != "multigrid",
                symmetric=False,
                pivoting=method == "pivoting",
                defaults={"ksp_max_it": 300, "ksp_gmres_restart": 60},
            )
            self._inverses[mirrored] = self._parts.keep(inverse)
            self.is_a_strain = strains_communicators(inverse.ksp, matrix.comm)
        return self._inverses[mirrored]

    def _check_stability(self, rhs: Array, x: Array, transposed: bool) -> None:
        matrix, comm = self._matrix, self._matrix.comm
        sizes = np.abs(matrix.diagonal())
        residual = np.abs(rhs - (matrix.transposed(x) if transposed else matrix @ x))
        height = largest(comm, np.abs(x))
        if largest(comm, residual - _STABLE * (sizes * height + np.abs(rhs))) > 0:
            raise Breakdown("linear_solver_failed", "the factor of the state equation is unstable")
        self._is_proven = height > 0
