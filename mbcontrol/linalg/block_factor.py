"""A sparse factorisation of a saddle point matrix."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from .inverse import solve_checked
from .matrices import Owner
from .options import configuring, default_options, factorisation


class BlockFactor(Owner):
    """It takes the place of `BlockMinres`, with the same blocks and the same norm. Collective."""

    def __init__(self, rows: list[list[Any]], norm: list[Any], prefix: str) -> None:
        super().__init__()
        self._norm, self._prefix = norm, prefix
        # With the halves of the unknowns swapped, the strong blocks lie on the diagonal. Otherwise
        # nearly every pivot would be put off, at four times the cost.
        self._half = half = len(rows) // 2
        rows = [row[half:] + row[:half] for row in rows]
        self._nest = self.keep(PETSc.Mat().createNest(rows, comm=self._norm[0].getComm()))
        self._matrix = self.keep(self._nest.convert("aij", PETSc.Mat()))
        self._scales, self._swapped, self._solution, self._rhs = (
            self.keep(self._matrix.createVecLeft()) for _ in range(4)
        )
        self._part = self.keep(self._norm[0].createVecLeft())
        self._ksp = self.keep(PETSc.KSP().create(self._matrix.getComm()))
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        self._options = factorisation(self._matrix, 2, pivoting=True) | {"mat_mumps_cntl_1": 1e-3}
        with default_options(prefix, self._options), configuring("the factorisation"):
            self._ksp.setFromOptions()

    def refresh(self) -> None:
        """Factorise the blocks' present values, scaled by the norm so that units do not matter."""
        self._nest.convert("aij", self._matrix)
        sizes = [block.getDiagonal(self._part).array_r.copy() for block in self._norm]
        self._scales.array_w[:] = np.concatenate(sizes) ** -0.5
        self._swapped.array_w[:] = np.concatenate(np.roll(sizes, self._half, axis=0)) ** -0.5
        self._matrix.diagonalScale(self._scales, self._swapped)
        self._ksp.setOperators(self._matrix)
        with default_options(self._prefix, self._options), configuring("the factorisation"):
            self._ksp.setUp()

    def solve(self, rhs: Array, rtol: float, what: str) -> tuple[Array, int]:
        self._rhs.array_w[:] = rhs.ravel() * self._scales.array_r
        iterations = solve_checked(self._ksp, self._rhs, self._solution, what)
        solution = (self._solution.array_r * self._swapped.array_r).reshape(rhs.shape)
        return np.roll(solution, self._half, axis=0), iterations
