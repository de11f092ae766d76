"""Sweeps through the time steps, each with a matrix of its own if need be."""

from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..errors import Breakdown
from ..fem.space import Space
from ..linalg.communicators import strains_communicators
from ..linalg.inverse import suits_copies, suits_factorisation
from ..linalg.krylov import PREFIX
from ..linalg.matrices import Matrix, Owner
from ..linalg.options import configuring, default_options, factorisation, v_cycle

type Method = Literal["factor", "pivoting", "multigrid"]


def suits_factors(space: Space, steps: int) -> bool:
    """Whether each step can have one."""
    return suits_factorisation(space.dimension, space.global_size, copies=steps)


def beats_cycles(space: Space, steps: int) -> bool:
    """Where either would do. V-cycles need no set-up to speak of, and share their work."""
    return suits_factors(space, 4 * space.comm.size * steps)


class Sweeps(Owner):
    """Solves (Iₙ + Qₙ) yₙ₊₁ = Eₙ yₙ + bₙ from y₀ = 0, or its transpose. Collective.

    With multigrid each step gets one V-cycle, so that is only a preconditioner. A small factor is
    held by every rank, and a sweep then costs one message in all.

    Args:
        implicit, explicit: I and E of all steps, which stay the caller's.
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
        self._implicit, self._explicit = [implicit.mat] * steps, [explicit.mat] * steps
        self._prefix = prefix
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
        rows = np.arange(*self._sum.getOwnershipRange(), dtype=PETSc.IntType)
        starts = block * np.arange(len(rows) + 1, dtype=PETSc.IntType)
        columns = np.repeat(rows.reshape(-1, block), block, axis=0).ravel()
        for implicit, matrix, values in zip(self._implicit, self._matrices, blocks, strict=True):
            implicit.copy(matrix, structure=True)
            matrix.setValuesCSR(starts, columns, values, addv=True)
            matrix.assemble()
        self._solvers = self._solvers or [self._solver_for(matrix) for matrix in self._matrices]
        for solver in self._solvers:
            solver.setUp()

    def forward(self, rhs: Array) -> Array:
        """The rows y₁, y₂, …"""
        carries = [matrix.multAdd for matrix in self._explicit[1:]]
        return self._sweep(rhs, carries, [solver.apply for solver in self._solvers], 1)

    def backward(self, rhs: Array) -> Array:
        carries = [matrix.multTransposeAdd for matrix in self._explicit[1:]]
        return self._sweep(rhs, carries, self._transposed_solves(), -1)

    def _transposed_solves(self) -> list[Any]:
        return [each.apply if self._symmetric else each.applyTranspose for each in self._solvers]

    def _sweep(self, rhs: Array, carries: list[Any], solves: list[Any], order: int) -> Array:
        self._rows[:], views, solves = self._whole(rhs), self._views[::order], solves[::order]
        views[0].copy(self._sum)
        solves[0](self._sum, views[0])
        for before, row, carry, solve in zip(
            views, views[1:], carries[::order], solves[1:], strict=False
        ):
            carry(before, row, self._sum)
            solve(self._sum, row)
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


class VaryingSweeps(Sweeps):
    """Shifted ones, whose I and E differ from step to step, and are given block by block.

    Args:
        like: A matrix with the pattern of each I.
    """

    def __init__(self, space: Space, like: Matrix, steps: int) -> None:
        # In 3D a new factor for each shift costs more than the V-cycles that it would save.
        has_factors = suits_factors(space, steps) and (
            space.dimension < 3 or space.global_size < 2000
        )
        method: Method = "factor" if has_factors else "multigrid"
        if not space.is_nodal or space.comm.allreduce(not like.diagonal().all()):
            method = "pivoting"
        super().__init__(space, like, like, steps, method, symmetric=False, shifted=True)
        self._free, self._has_cycles, self._is_skew = space.free, method == "multigrid", False
        self._blocks: dict[tuple[int, int], Owner] = {}
        self._mirrors: list[tuple[Any, Any]] = []

    def set_block(self, row: int, column: int, matrix: Matrix, factor: float) -> None:
        """A copy of that multiple, as the derivative of one step's equation by a step's state."""
        if (row, column) not in self._blocks:
            self._blocks[row, column] = self.keep(Owner())
        (owner := self._blocks[row, column]).destroy()
        block = owner.keep(Matrix(matrix.mat.copy()))
        block.scale_rows(
            np.full(len(self._free), factor) if row == column else -factor * self._free
        )
        if row == column and self._has_cycles:
            self._is_skew = self._is_skew or not block.is_symmetric()
        block = owner.keep(block.gathered()) if self._is_copied else block
        (self._implicit if row == column else self._explicit)[row] = block.mat

    def shift(self, blocks: Array) -> None:
        """A V-cycle has no cheap transpose, so an unsymmetric step gets a second one."""
        super().shift(blocks)
        for step, matrix in enumerate(self._matrices if self._is_skew else []):
            with Matrix(matrix.transpose(PETSc.Mat())) as transposed:
                if step == len(self._mirrors):
                    mirror = self.keep(transposed.mat.copy())
                    mirror.setNearNullSpace(matrix.getNearNullSpace())
                    self._mirrors.append((mirror, self._solver_for(mirror)))
                transposed.mat.copy(self._mirrors[step][0], structure=True)
            self._mirrors[step][1].setUp()

    def _transposed_solves(self) -> list[Any]:
        if not self._has_cycles:
            return super()._transposed_solves()
        return [each.apply for each in [cycle for _, cycle in self._mirrors] or self._solvers]
