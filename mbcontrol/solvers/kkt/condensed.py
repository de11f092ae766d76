"""The Newton system with springs on the state, for a control that is a small table.

Conjugate gradients solve for the control. Their matrix is dense, and a copy that is built from the
states of its columns preconditions them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...basics.checks import Array
from ...linalg.krylov import conjugate_gradients
from ...linalg.matrices import Owner
from ...models.abilities import HasDenseHessian
from ...models.saddle import Cycle, Evolution, Saddle
from ..problem import Problem
from .columns import Columns
from .derivative_factor import DerivativeFactor

_MOST_CONTROLS, _MOST_SOLVES = 3000, 600


def suits_condensing(problem: Problem) -> bool:
    layout = problem.layout
    return (
        layout.is_table
        and layout.places * layout.rounds * problem.model.components <= _MOST_CONTROLS
    )


class CondensedSystem(Owner):
    """Collective.

    Attributes:
        amendment: Of the last δp, with which it gives the change of the control that was solved
            for. Stiff springs and a large D would otherwise magnify its rounding error.
    """

    def __init__(self, problem: Problem, saddle: Saddle | Evolution | Cycle) -> None:
        super().__init__()
        self._problem, self._saddle, self._columns = problem, saddle, Columns(saddle)
        self._springs: Array | None = None
        self._derivative: Array | None = None
        layout = problem.layout
        self._controls = layout.places * layout.rounds * problem.model.components

    def stiffen(self, springs: Array) -> None:
        self._springs, self._derivative = springs, None

    def solve(
        self,
        derivative: Array,
        defects: tuple[Array, Array],
        rtol: float,
        offset: Array | float = 0.0,
    ) -> tuple[Array, Array, int]:
        """The offset is added to δp. As a defect D · offset it would cancel, and take digits."""
        equation, control = self._saddle.equation, self._saddle.control
        if derivative is not self._derivative:
            self._derivative, self._prepared = derivative, self._prepare(derivative)
        roots, precondition = self._prepared

        def respond(v: Array) -> Array:
            return equation.solve(control.loads(roots.expand(v)))

        y = equation.solve(defects[1])
        v, iterations = conjugate_gradients(
            self._problem.model.comm,
            lambda v: v - roots.reduce(control.sample(self._adjoint(respond(v), 0.0))),
            roots.reduce(control.sample(self._adjoint(y, defects[0])) + offset),
            lambda _, v: min(rtol, 1e-3) * v.norm(),
            precondition,
        )
        y = y + respond(v)
        adjoint = self._adjoint(y, defects[0])
        self.amendment = roots.lift(v - roots.reduce(control.sample(adjoint) + offset))
        return y, adjoint, iterations

    def _adjoint(self, y: Array, defect: Array | float) -> Array:
        tracking, springs = self._saddle.tracking, self._springs
        loads = None if springs is None else springs * y[len(y) - len(springs) :]
        return self._saddle.equation.solve(
            tracking.adjoint_rhs(tracking.observe(y), loads) + defect, adjoint=True
        )

    def _prepare(
        self, derivative: Array
    ) -> tuple[DerivativeFactor, Callable[[Array], Array] | None]:
        roots = DerivativeFactor(derivative, self._problem.model.weights)
        if self._hessian is None:
            return roots, None
        matrix, size = self._hessian, len(self._hessian)
        if self._springs is not None:
            matrix = matrix + self._columns.gram(self._springs)[:size, :size]
        return roots, roots.factorise(matrix)

    def _unit(self, column: int) -> Array:
        unit = self._problem.zero()
        unit.ravel()[column : column + 1] = 1
        return unit

    @cached_property
    def _hessian(self) -> Array | None:
        """W H on rank 0, unless that would take too many solves."""
        model, problem = self._problem.model, self._problem
        dense = model.weighted_hessian_matrix() if isinstance(model, HasDenseHessian) else None
        if dense is not None or self._controls > _MOST_SOLVES:
            return dense
        units = map(self._unit, range(self._controls))
        columns = [(model.weights[:, None] * model.hessian(unit, unit)).ravel() for unit in units]
        return np.array(columns)[: problem.idle.size]
