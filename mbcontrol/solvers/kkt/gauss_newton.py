"""Newton steps for the Gauss–Newton model of a nonlinear one, in the full space.

Each step corrects what the earlier ones have left of the linearised state and adjoint equations, so
rough solves will do. The reduced space would take four exact solves besides.
"""

import numpy as np

from ...basics.checks import Array
from ...models.base import value_of
from ..problem import Problem
from .derivative_factor import DerivativeFactor
from .krylov_solver import KrylovSolver
from .preconditioners import Preconditioners
from .reduced_space import ReducedSpace
from .solver import Derivatives


class GaussNewtonSpace(ReducedSpace):
    """The solver must have been linearised at the start."""

    def __init__(
        self, problem: Problem, preconditioners: Preconditioners, start: Array, solver: KrylovSolver
    ) -> None:
        super().__init__(problem, preconditioners, start)
        self._solver, self._offset = solver, value_of(problem.model, start) - self.value()
        self._residual: Array | float = 0.0

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        factor = DerivativeFactor(derivative, self._problem.model.weights)
        self._solver.update(Derivatives(factor, np.zeros(0)))
        step, self._left = self._solver.corrected_step(u - self.x, self._residual, rtol)
        self._dx, self._dp = step.du, step.dp
        return step.dp, step.energy, step.iterations

    def move(self, length: float) -> float:
        self._residual = (1 - length) * self._residual + length * self._left
        return super().move(length)

    def value_at(self, u: Array) -> tuple[float, float]:
        value = value_of(self._problem.model, u) - self._offset
        return value, value - self.value() + self._problem.pair(self.p, u - self.x)


def gauss_newton_system(
    convex: Problem, preconditioners: Preconditioners, u: Array, curvatures: Array | None
) -> ReducedSpace:
    """For the problem whose model is linearised at u."""
    if (solver := preconditioners.multigrid_at(u)) is None:
        return ReducedSpace(convex, preconditioners, u, curvatures)
    return GaussNewtonSpace(convex, preconditioners, u, solver)
