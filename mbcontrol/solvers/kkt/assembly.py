"""The KKT matrix of all steps, put together from a model's blocks and the terms' derivatives.

A rank holds its states of each step, then their adjoints, then its control points. Rank 0 ends
with the multipliers of the budgets.
"""

from typing import Any

import numpy as np

from ...basics.checks import Array
from ...fem.derivatives import Part
from ...linalg.matrices import Matrix, Owner
from ...models.linearisation import Linearisation
from ..problem import Problem
from .solver import Derivatives

type Entries = tuple[Any, Any, Array]  # global rows and columns, and values


class KKTMatrix(Owner):
    """Its pattern stays the same, and ignores the Dirichlet conditions. Collective.

    Attributes:
        states, adjoints, controls, budgets: Where they lie among this rank's unknowns.
        numbers, points: The global numbers of all those unknowns, and of the control's by point.
        steps: Those whose states are among the unknowns.
        free: For this rank's states, 0 where they have Dirichlet values.
        has_optional: Whether any block is.
        pivots, barrier: For those states, the size of the state equation's diagonal, and Σ.
        densities, budget_count: Those of the budgets, and how many of their rows are here.
    """

    matrix: Matrix
    pivots: Array = np.zeros(0)
    has_optional: bool

    def __init__(self, problem: Problem, first: Linearisation) -> None:
        super().__init__()
        self._problem, comm, size = problem, problem.model.comm, first.space.size
        self.densities = [] if problem.constraints is None else problem.constraints.budgets
        budgets = self.budget_count = len(self.densities) * (comm.rank == 0)
        ends = np.cumsum([0, *[first.steps * size] * 2, problem.idle.size, budgets]).tolist()
        self.states, self.adjoints, self.controls, self.budgets = map(slice, ends, ends[1:])
        self.numbers = (comm.exscan(ends[-1]) or 0) + np.arange(ends[-1])
        self.points = self.numbers[self.controls].reshape(problem.idle.shape)
        self.free, self.steps = np.tile(first.space.free, first.steps), first.steps
        controls = np.full((problem.layout.rounds, len(first.is_controlled)), -1)
        controls[:, first.is_controlled] = self.points.reshape(
            len(controls), first.is_controlled.sum()
        )
        local = {
            "state": self.numbers[self.states].reshape(first.steps, size),
            "adjoint": self.numbers[self.adjoints].reshape(first.steps, size),
            "control": controls,
        }
        self._numbers = {name: np.hstack(comm.allgather(own)) for name, own in local.items()}
        self._stencil = None if problem.variation is None else problem.variation.stencil()
        self._patterns: list[tuple[Any, Any]] = []
        self.relinearise(first)

    def relinearise(self, linearisation: Linearisation) -> None:
        is_first, values = self.is_destroyed, []
        flags: list[bool] = []
        for row, column, matrix, factor, is_optional in linearisation.blocks:
            if min(row.step, column.step) < 0:
                continue
            starts, columns, entries = matrix.mat.getValuesCSR()
            values += [factor * entries] * (1 if row == column else 2)
            flags += [is_optional] * (len(values) - len(flags))
            if not is_first:
                continue
            row_numbers, column_numbers = (
                self._numbers[part.field][part.step :].ravel() for part in (row, column)
            )
            owned = row_numbers[slice(*matrix.mat.getOwnershipRange())]
            pair = np.repeat(owned, np.diff(starts)), column_numbers[columns]
            self._patterns += [pair] if row == column else [pair, pair[::-1]]
            if (row, column) == (Part("adjoint", 0), Part("state", 0)):
                self.pivots = np.resize(matrix.pivot_sizes(), len(self.free))
        self._values, self.has_optional = np.concatenate(values), any(flags)
        self._is_optional = np.repeat(flags, list(map(len, values)))

    def vector(self, on_states: Array, on_control: Array | float, on_budgets: Array) -> Array:
        """The first and the last argument have an entry for each row of the constraints."""
        vector = np.zeros(len(self.numbers))
        vector[self.controls] = np.ravel(on_control)
        if (constraints := self._problem.constraints) is not None:
            vector[self.budgets] = on_budgets[constraints.is_budget]
            if (states := constraints.on_states(on_states)) is not None:
                self._add_loads(vector, states)
        return vector

    def _add_loads(self, vector: Array, states: Array) -> None:
        vector[self.states] += states.ravel()

    def states_of(self, vector: Array) -> Array:
        return vector[self.states]

    def block(self, rows: slice, columns: slice) -> Matrix:
        """A copy, which the caller destroys."""
        return self.matrix.part(self.numbers[rows], self.numbers[columns])

    def _model_values(self, derivatives: Derivatives) -> Array:
        return np.where(self._is_optional, derivatives.exactness, 1) * self._values

    def fill(self, derivatives: Derivatives) -> None:
        """With the barrier Hessians of the constraints and of the total variation."""
        rows = derivatives.rows
        diagonal = self.vector(rows * (self.steps > 0), 0.0, -1 / np.maximum(rows, 1e-150))
        self.barrier = diagonal[self.states]
        parts = [(self.numbers, self.numbers, diagonal), *self._budget_entries()]
        if derivatives.cells is not None:
            parts.append(self._variation_entries(derivatives.cells))
        if self.is_destroyed:
            pairs = [*self._patterns, *(np.broadcast_arrays(*part)[:2] for part in parts)]
            rows, columns = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in range(2))
            comm, self._patterns = self._problem.model.comm, []
            self.matrix = self.keep(Matrix.with_pattern(comm, len(self.numbers), rows, columns))
        own = self._model_values(derivatives)
        self.matrix.fill(np.concatenate([own, *(part[2].ravel() for part in parts)]))

    def _budget_entries(self) -> list[Entries]:
        model, entries = self._problem.model, []
        rows = model.comm.bcast(self.numbers[self.budgets]) if self.densities else []
        for row, density in zip(rows, self.densities, strict=True):
            slopes = model.weights[:, None] * density
            columns, values = self.points[slopes != 0], slopes[slopes != 0]
            entries += [(row, columns, values), (columns, row, values)]
        return entries

    def _variation_entries(self, hessians: Array) -> Entries:
        problem = self._problem
        assert self._stencil is not None and problem.variation is not None
        (points, slopes), m = self._stencil, problem.model.components
        numbers = np.vstack(problem.model.comm.allgather(self.points))[points]
        blocks = hessians.reshape(len(points), m, slopes.shape[1], m, slopes.shape[1])
        weighted = problem.variation.weights[:, None, None] * slopes
        values = np.einsum(
            "caije,ceb->caibj", np.einsum("cda,cidje->caije", weighted, blocks), slopes
        )
        return numbers[:, :, :, None, None], numbers[:, None, None], values
