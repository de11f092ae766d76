"""Sweeps through the time steps, each with a matrix of its own if need be."""

from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..errors import Breakdown
from ..fem.space import Space
from ..linalg.communicators import strains_communicators
from ..linalg.inverse import suits_copies
from ..linalg.krylov import PREFIX
from ..linalg.matrices import Matrix, Owner
from ..linalg.options import configuring, default_options, factorisation, v_cycle

type Method = Literal["factor", "pivoting", "multigrid"]
# By dimension, the unknowns of one step and of all, up to which their factors are affordable.
_FACTORED = {1: (1e8, 1e8), 2: (3e5, 2e6), 3: (3e4, 2e5)}


def suits_factors(space: Space, steps: int) -> bool:
    each, altogether = _FACTORED[space.dimension]
    return space.global_size <= each and steps * space.global_size <= altogether


def beats_cycles(space: Space, steps: int) -> bool:
    """Where either would do. V-cycles need no set-up to speak of, and share their work."""
    return suits_factors(space, 4 * space.comm.size * steps)


class Sweeps(Owner):
    """Solves (I + Qₙ) yₙ₊₁ = E yₙ + bₙ from y₀ = 0, or its transpose. Collective.

    With multigrid each step gets one V-cycle, so that is only a preconditioner. A small factor is
    held by every rank, and a sweep then costs one message in all.

    Args:
        implicit, explicit: I and E, which stay the caller's.
        shifted: Whether there is a Qₙ; otherwise all steps share one factor.
        prefix: Of the PETSc options.
    """

    def __init__(
        self,
        space: Space,
        implicit: Matrix,
        explicit: Matrix,
        steps: int,
        method: Method,
        *,
        symmetric: bool,
        shifted: bool,
        prefix: str = PREFIX + "step_",
    ) -> None:
        super().__init__()
        self._comm, self._block, self._symmetric = space.comm, space.block, symmetric
        self._is_copied = (
            space.comm.size > 1 and method != "multigrid" and suits_copies(space.global_size)
        )
        if self._is_copied:
            implicit, explicit = self.keep(implicit.gathered()), self.keep(explicit.gathered())
        self._implicit, self._explicit, self._prefix = implicit.mat, explicit.mat, prefix
        comm = implicit.mat.getComm()
        self._options = v_cycle(space.dimension)
        if method != "multigrid":
            self._options = factorisation(
                implicit.mat, space.dimension, symmetric=symmetric, pivoting=method == "pivoting"
            )
        self._options["ksp_type"] = "preonly"
        self._matrices = [self.keep(implicit.mat.copy()) for _ in range(steps * shifted)]
        for matrix in self._matrices:
            matrix.setNearNullSpace(implicit.mat.getNearNullSpace())
        self._solvers = [] if shifted else [self._solver_for(implicit.mat)] * steps
        self._sum = self.keep(implicit.mat.createVecLeft())
        self._rows = np.zeros((steps, self._sum.getLocalSize()))
        self._views = [
            self.keep(PETSc.Vec().createWithArray(row, self._sum.getSizes(), comm=comm))
            for row in self._rows
        ]

    def shift(self, blocks: Array) -> None:
        """Set Qₙ, which has a small matrix for each node: the axes are (step, node, i, j)."""
        blocks, block = self._whole(blocks.reshape(len(blocks), -1)), self._block
        rows = np.arange(*self._implicit.getOwnershipRange(), dtype=PETSc.IntType)
        starts = block * np.arange(len(rows) + 1, dtype=PETSc.IntType)
        columns = np.repeat(rows.reshape(-1, block), block, axis=0).ravel()
        for matrix, values in zip(self._matrices, blocks, strict=True):
            self._implicit.copy(matrix, structure=True)
            matrix.setValuesCSR(starts, columns, values, addv=True)
            matrix.assemble()
        self._solvers = self._solvers or [self._solver_for(matrix) for matrix in self._matrices]
        for solver in self._solvers:
            solver.setUp()

    def forward(self, rhs: Array) -> Array:
        """The rows y₁, y₂, …"""
        return self._sweep(rhs, self._explicit.multAdd, "apply", slice(None))

    def backward(self, rhs: Array) -> Array:
        solve = "apply" if self._symmetric else "applyTranspose"
        return self._sweep(rhs, self._explicit.multTransposeAdd, solve, slice(None, None, -1))

    def _sweep(self, rhs: Array, carry: Any, solve: str, order: slice) -> Array:
        self._rows[:] = self._whole(rhs)
        before = None
        for row, solver in zip(self._views[order], self._solvers[order], strict=True):
            if before is None:
                row.copy(self._sum)
            else:
                carry(before, row, self._sum)
            getattr(solver, solve)(self._sum, row)
            before = row
        if not self._is_copied:
            return self._rows.copy()
        first = self._comm.exscan(rhs.shape[1]) or 0
        return self._rows[:, first : first + rhs.shape[1]].copy()

    def _whole(self, rows: Array) -> Array:
        return np.hstack(self._comm.allgather(rows)) if self._is_copied else rows

    def _solver_for(self, matrix: Any) -> Any:
        ksp = self.keep(PETSc.KSP().create(matrix.getComm()))
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        with default_options(self._prefix, self._options), configuring("the time steps' solver"):
            ksp.setFromOptions()
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        if self._matrices and strains_communicators(ksp, self._comm):
            raise Breakdown(
                "linear_solver_failed", "MPI has too few communicators for a factor in each step"
            )
        return ksp.getPC()
