"""The factorisation of a symmetric indefinite matrix."""

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import Breakdown
from .inverse import suits_copies
from .matrices import Matrix, Owner
from .options import configuring, default_options

# Each pivot that is put off adds fill, so the threshold starts low and rises when a solve fails.
_THRESHOLDS = 1e-6, 1e-4, 1e-2
_ACCURATE, _USABLE = 1e-9, 1e-7  # relative residuals
_MOST_REFINEMENTS = 4
_SHORT_OF_SPACE = -8, -9, -14, -15, -17, -20  # MUMPS's errors that more workspace mends
_MOST_SPACE = 6400  # per cent beyond MUMPS's estimate
# METIS's ordering, no matching or scaling, and no ScaLAPACK, which would hide the inertia.
_CONTROLS = {7: 5, 6: 0, 8: 0, 12: 1, 13: 1}
_OPTIONS = {f"mat_mumps_icntl_{number}": value for number, value in _CONTROLS.items()}


class SymmetricFactor(Owner):
    """By MUMPS, with iterative refinement. The matrix should be equilibrated. Collective.

    Each rank factorises a copy of a small one, since MUMPS's messages would take far longer.

    Args:
        inertia: Whether that is wanted, from L D Lᵀ. MUMPS's LU is faster, despite twice the work.
    """

    def __init__(self, matrix: Matrix, prefix: str, *, inertia: bool) -> None:
        super().__init__()
        self._has_inertia = inertia
        self._source, self._thresholds, self._space = matrix, list(_THRESHOLDS), 100
        if matrix.comm.size > 1 and suits_copies(matrix.mat.getSize()[0]):
            matrix = self.keep(matrix.gathered())
        self._matrix = matrix
        if inertia:
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._pc = self.keep(PETSc.PC().create(matrix.comm))
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix.mat)
        self._pc.setType("cholesky" if inertia else "lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._factor = self.keep(self._pc.getFactorMatrix())
        self._solution, self._rhs = map(self.keep, matrix.mat.createVecs())

    def factorise(self, negative: int) -> bool:
        """Take up the matrix's values. Is it regular, with that many negative eigenvalues?"""
        if not self._factorise():
            return False
        return not self._has_inertia or self._factor.getMumpsInfog(12) == negative

    def _factorise(self) -> bool:
        pc, factor = self._pc, self._factor
        if self._matrix is not self._source:
            with self._source.gathered() as whole:
                whole.mat.copy(self._matrix.mat, structure=True)
        while True:
            factor.setMumpsIcntl(14, self._space)
            factor.setMumpsCntl(1, self._thresholds[0])
            self._matrix.mat.stateIncrease()
            with default_options(pc.getOptionsPrefix(), _OPTIONS), configuring("the factorisation"):
                pc.setUp()
            error = factor.getMumpsInfog(1)
            if error not in _SHORT_OF_SPACE or self._space >= _MOST_SPACE:
                return bool(error >= 0)
            self._space *= 2

    def solve(self, rhs: Array, what: str) -> Array:
        if self._matrix is self._source:
            return self._solve(rhs, what)
        whole = np.concatenate(self._source.comm.allgather(rhs))
        return self._solve(whole, what)[slice(*self._source.mat.getOwnershipRange())]

    def _solve(self, rhs: Array, what: str) -> Array:
        x, error = self._refined(rhs)
        while error > _USABLE and len(self._thresholds) > 1:
            self._thresholds.pop(0)
            if self._factorise():
                x, error = self._refined(rhs)
        if not error < 1:
            raise Breakdown("linear_solver_failed", f"the matrix of {what} is singular")
        return x

    def _refined(self, rhs: Array) -> tuple[Array, float]:
        comm, x, residual = self._matrix.comm, np.zeros_like(rhs), rhs
        size, error = largest(comm, np.abs(rhs)) or 1.0, np.inf
        for _ in range(1 + _MOST_REFINEMENTS):
            self._rhs.array_w[:] = residual
            self._pc.apply(self._rhs, self._solution)
            trial = x + self._solution.array_r
            residual = rhs - self._matrix @ trial
            before, left = error, largest(comm, np.nan_to_num(np.abs(residual), nan=np.inf)) / size
            if left < before:
                x, error = trial, left
            if not _ACCURATE < left < before / 5:
                break
        return x, error
