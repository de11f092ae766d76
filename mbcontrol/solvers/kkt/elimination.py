"""The KKT matrix with the states eliminated, for a control with few values.

The sensitivities Y = ∂y/∂u come from one sweep with a block of right-hand sides. With Z = (Y, I),
the reduced Hessian is Zᵀ H Z. Each rank sweeps through a copy of the equation.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ...basics.checks import Array
from ...errors import Breakdown
from ...fem.derivatives import Part
from ...models.linearisation import Linearisation
from ..problem import Problem
from .assembly import KKTMatrix
from .solver import Derivatives


class ReducedMatrix(KKTMatrix):
    """It has no unknowns for the states, and rank 0 gives its dense block. Collective."""

    def __init__(self, problem: Problem, first: Linearisation) -> None:
        comm = self._comm = problem.model.comm
        self._free = np.concatenate(comm.allgather(first.space.free))
        self._columns = np.flatnonzero(np.concatenate(comm.allgather(first.is_controlled)))
        self._owned = slice(begin := comm.exscan(first.space.size) or 0, begin + first.space.size)
        self._count, self._rounds = first.steps, problem.layout.rounds
        super().__init__(problem, first._replace(steps=0))
        numbers = self._numbers["control"][:, self._columns].ravel()
        self._is_mine = np.isin(numbers, self.numbers)
        numbers = numbers[: len(numbers) * (comm.rank == 0)]
        self._patterns = [(np.repeat(numbers, len(numbers)), np.tile(numbers, len(numbers)))]

    def relinearise(self, linearisation: Linearisation) -> None:
        equations, curvature = defaultdict(list), []
        for row, column, matrix, factor, is_optional in linearisation.blocks:
            if min(row.step, column.step) < 0:
                continue
            rows, first = factor * matrix.rows(), matrix.mat.getOwnershipRange()[0]
            if row.field == "adjoint":
                whole = rows if self._comm.size == 1 else sparse.vstack(self._comm.allgather(rows))
                equations[row.step].append((column, whole))
            else:
                curvature.append((row, column, rows, first, is_optional))
        self._sweep(equations)
        size = self._rounds * len(self._columns)
        hessians = np.zeros((2, size, size))
        for row, column, rows, first, is_optional in curvature:
            left, right = self._basis(row)[first : first + rows.shape[0]], self._basis(column)
            block = left.T @ (rows @ right) / (2 if row == column else 1)
            hessians[int(is_optional), : len(block), : block.shape[1]] += block
        self._hessians = self._comm.allreduce(hessians + hessians.swapaxes(1, 2))
        self.has_optional = any(block[-1] for block in curvature)

    def _sweep(self, equations: dict[int, list[tuple[Part, Any]]]) -> None:
        """A step's sensitivities have no columns for the later rounds."""
        self._sensitivities: list[Array] = []
        last, factor = np.zeros(0), None
        for step in range(self._count):
            loads = np.zeros((len(self._free), min(step + 1, self._rounds) * len(self._columns)))
            (_, own), *others = equations[step]
            for part, matrix in others:
                image = matrix @ self._basis(part)
                loads[:, : image.shape[1]] -= image
            if factor is None or not np.array_equal(own.data, last):
                try:
                    last, factor = own.data, splu(own.tocsc(), permc_spec="MMD_AT_PLUS_A")
                except RuntimeError:
                    raise Breakdown("linear_solver_failed", "a step's matrix is singular") from None
            free = self._free[:, None]
            self._sensitivities.append(free * factor.solve(free * loads))

    def _basis(self, part: Part) -> Array:
        """The rows of Z for that part."""
        if part.field == "state":
            return self._sensitivities[part.step]
        count = len(self._columns)
        rows = np.zeros((self._numbers["control"].shape[1], (part.step + 1) * count))
        rows[self._columns, part.step * count + np.arange(count)] = 1
        return rows

    def _add_loads(self, vector: Array, states: Array) -> None:
        loads = np.zeros(len(self._is_mine))
        for row, Y in zip(states, self._sensitivities, strict=True):
            loads[: Y.shape[1]] += row @ Y[self._owned]
        vector[self.controls] += self._comm.allreduce(loads)[self._is_mine]

    def states_of(self, vector: Array) -> Array:
        u = np.zeros(len(self._is_mine))
        u[self._is_mine] = vector[self.controls]
        u = self._comm.allreduce(u)
        return np.concatenate([Y[self._owned] @ u[: Y.shape[1]] for Y in self._sensitivities])

    def _model_values(self, derivatives: Derivatives) -> Array:
        constraints, gram = self._problem.constraints, np.zeros_like(self._hessians[0])
        barrier = None if constraints is None else constraints.on_states(derivatives.rows)
        for weights, Y in zip(
            [] if barrier is None else barrier, self._sensitivities, strict=False
        ):
            rows = np.sqrt(weights[weights > 0, None]) * Y[self._owned][weights > 0]
            gram[: Y.shape[1], : Y.shape[1]] += rows.T @ rows
        required, optional = self._hessians
        whole = required + derivatives.exactness * optional + self._comm.allreduce(gram)
        return whole.ravel()[: whole.size * (self._comm.rank == 0)]
