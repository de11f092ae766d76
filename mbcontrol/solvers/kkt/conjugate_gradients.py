"""The Newton step of the control by conjugate gradients, which need no matrices."""

import numpy as np

from ...basics.checks import Array
from ...linalg.krylov import NegativeCurvature, conjugate_gradients
from .. import settings
from ..problem import Problem
from .preconditioners import Preconditioners
from .solver import Bordered, KKTSolver, Solved


class ReducedSolver(KKTSolver):
    """For a problem with constraints, and without total variation."""

    def __init__(self, problem: Problem, preconditioners: Preconditioners) -> None:
        super().__init__(problem)
        assert problem.constraints is not None
        self._constraints, self._preconditioners = problem.constraints, preconditioners
        if problem.has_target and not problem.model.linear:
            self.levels = 1.0, 0.0

    def linearise(self, u: Array, multipliers: Array | None) -> None:
        self._u, self._multipliers = u, multipliers

    def _prepare(self) -> bool:
        problem, constraints, (factor, barrier, *_) = (
            self._problem,
            self._constraints,
            self._derivatives,
        )
        self._barrier = barrier * ~constraints.is_budget
        self._precondition = self._preconditioners.at(self._u, factor, self._barrier)
        shape = len(constraints.budgets), factor.lengths.size
        columns = np.reshape([factor.reduce(density) for density in constraints.budgets], shape)
        self._iterations = 0
        try:
            responses = np.reshape([self._invert(c, settings.REDUCED_RTOL) for c in columns], shape)
        except NegativeCurvature:
            return False
        corner = 1 / constraints.of_budgets(barrier)
        self._budgets = Bordered(problem.model.comm, columns, responses, corner)
        return True

    def _descent(self, du: Array, loads: Array | None = None) -> tuple[Array, Array | None]:
        """−H δu less the gradient of Σ loads · rows; and with loads, also the states' change."""
        model, u = self._problem.constrained, self._u
        if self._problem.model.linear or not self._derivatives.exactness:
            image, dy = model.gauss_newton(u, du, self._barrier, 0.0 if loads is None else loads)
            return -image, dy
        image = model.hessian(u, du, self._barrier, self._multipliers)
        if loads is None or not self._problem.has_state_bounds:
            return -image, None
        moved = model.tangent(u, du)
        return -image - model.slope(u, loads, moved.residual), moved.states

    def _invert(self, rhs: Array, rtol: float) -> Array:
        factor = self._derivatives.factor
        w, iterations = conjugate_gradients(
            self._problem.model.comm,
            lambda w: w - factor.reduce(self._descent(factor.expand(w))[0]),
            rhs,
            lambda _, w: rtol * w.norm(),
            self._precondition,
        )
        self._preconditioners.count(iterations)
        self._iterations += iterations
        return w

    def _solve(
        self, offset: Array, start: Array, loads: Array, misses: Array, rtol: float
    ) -> Solved | None:
        constraints, factor, forces = (
            self._constraints,
            self._derivatives.factor,
            self._barrier * misses,
        )
        rhs = start + factor.reduce(loads + self._descent(offset, forces)[0])
        try:
            w = self._invert(rhs, min(rtol, settings.REDUCED_RTOL))
        except NegativeCurvature:
            return None
        w, dbudgets = self._budgets.solve(
            w, -constraints.of_budgets(misses) - constraints.spent(offset)
        )
        descent, dy = self._descent(offset + factor.expand(w), forces)
        descent += loads - sum(map(np.multiply, dbudgets, constraints.budgets))
        iterations, self._iterations = self._iterations, 0
        return Solved(w, dy, dbudgets, descent, iterations)
