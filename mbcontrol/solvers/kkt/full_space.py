"""Newton steps for a linear model, on the symmetric system of state and adjoint,

    [ M + Σ  Aᵀ ] [δy]   [ M (d − y) − Aᵀ p ]
    [ A      −G ] [δp] = [ B u − A y        ],     G = B D W⁻¹ Bᵀ.

The iterate need not satisfy either equation, so rough solves will do. Σ is the barrier Hessian of
the bounds on the state. That of a budget would make G dense, so each budget takes one more solve.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...models.abilities import HasSaddle
from .. import settings
from ..certificate import Certificate, certificate_of
from ..problem import Problem, blockwise, dots
from .system import Direction, Term, TermSystem


class Allowed(NamedTuple):
    """The errors in the state and in the adjoint that an iterate near its bounds can bear."""

    state: float
    adjoint: float


class SaddleSolver(Protocol):
    """Solves that system. Collective."""

    is_rough: bool
    budget_rtol: float

    def update(self, derivative: Array, barrier: Array | None) -> None:
        """Take up D, and the diagonal of Σ."""

    def solve(
        self, residuals: tuple[Array, Array], rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, Array, int]:
        """δy, δp and the iterations, for the residuals of the adjoint and the state equation."""

    def destroy(self) -> None: ...


class _Move(NamedTuple):
    y: Array
    adjoint: Array
    p: Array


class FullSpace(TermSystem):
    """It takes no total variation. `p` includes the budgets' multipliers."""

    def __init__(
        self, problem: Problem, model: HasSaddle, solver: SaddleSolver, start: Array | None
    ) -> None:
        super().__init__(problem)
        self._model, self._solver, self.is_rough = model, self.keep(solver), solver.is_rough
        saddle = self._saddle = model.saddle()
        self._y = np.zeros((len(saddle.tracking.quadrature), saddle.control.space.size))
        self._adjoint, self.p = saddle.control.loads(problem.zero()), problem.zero()
        if start is not None:
            self._y = saddle.equation.solve(saddle.control.loads(start), rtol=settings.FIRST_RTOL)
        self._idle_states = self.states = None
        if problem.constraints is not None:
            self._idle_states = problem.constrained.at(problem.zero()).states
            self._set_states()
        elif problem.penalty.has_kinks:  # the line search needs an adjoint that fits the state
            self._fit_adjoint(rtol=settings.FIRST_RTOL)

    def start(self, duals: dict[str, Array]) -> None:
        assert self._constraints is not None
        self.terms = {"rows": Term(duals["rows"])}
        self._fit_adjoint(self._constraints.on_states(duals["rows"]))
        self.p = self.p - self._constraints.on_control(duals["rows"])

    def _fit_adjoint(self, loads: Array | None = None, **accuracy: float) -> None:
        rhs = self._saddle.tracking.adjoint_rhs(self._misfit(self._y), loads)
        self._adjoint = self._saddle.equation.solve(rhs, adjoint=True, **accuracy)
        self.p = self._saddle.control.sample(self._adjoint)

    def _misfit(self, y: Array) -> Array:
        return self._saddle.tracking.observe(y) - self._saddle.mismatch

    def _bounded(self, y: Array) -> Array:
        """Its rows after the initial state."""
        return y[len(y) - len(self._adjoint) :]

    def _set_states(self) -> None:
        if self._idle_states is not None:
            self.states = self._idle_states + self._bounded(self._y)

    def control(self, u: Array) -> Array:
        return u

    def value(self) -> float:
        return self._saddle.tracking.norm(self._misfit(self._y)) ** 2 / 2

    def optimality(self, u: Array) -> list[float]:
        """Rough solves leave p too inexact to tell the error."""
        cost, excess, _ = self._problem.fenchel(u, self.p)
        return [self.value() + cost, 0.0 if self.is_rough else excess]

    def _update(self, derivative: Array) -> None:
        constraints, self._barrier, self._slopes = self._constraints, None, derivative
        if constraints is not None:
            self._barrier = constraints.on_states(1 / self.terms["rows"].derivative)
        self._solver.update(derivative, self._barrier)
        self._responses: list[_Move] = []

    def _solve(self, u: Array, rtol: float) -> Direction:
        saddle, constraints, loads = self._saddle, self._constraints, None
        if constraints is not None:
            rows = self.terms["rows"]
            loads = constraints.on_states(rows.dual + rows.miss / rows.derivative)
            rtol = min(rtol, self._solver.budget_rtol) if constraints.budgets else rtol
        residuals = (
            saddle.tracking.adjoint_rhs(self._misfit(self._y), loads)
            - saddle.equation.apply(self._adjoint, adjoint=True),
            saddle.control.loads(u) - saddle.equation.apply(self._y),
        )
        y, adjoint, iterations = self._solver.solve(residuals, rtol, self._allowed())
        move, dbudgets = _Move(y, adjoint, saddle.control.sample(adjoint)), np.zeros(0)
        if constraints is not None and constraints.budgets:
            iterations += sum(map(self._respond, constraints.budgets[len(self._responses) :]))
            dbudgets = self._budget_changes(move, residuals[1])
            for change, response in zip(dbudgets, self._responses, strict=True):
                move = _Move(*(a + change * b for a, b in zip(move, response, strict=True)))
            move, dbudgets = self._keeping_budgets(move, dbudgets)
        self._move, seen = move, saddle.tracking.norm(saddle.tracking.observe(move.y))
        dy = None if self.states is None else self._bounded(move.y)
        return Direction(dy, blockwise(self._slopes, move.p), move.p, dbudgets, seen**2, iterations)

    def _allowed(self) -> Allowed | None:
        """Relative errors as large as the relative complementarity of the bounds on the state."""
        if self._barrier is None:
            return None
        problem, rows = self._problem, self.terms["rows"]
        gap = total(problem.model.comm, rows.dual**2 @ rows.derivative)[0]
        gap /= self.value() + problem.idle_tracking or np.inf
        sizes = [largest(problem.model.comm, np.abs(v)) for v in (self._y, self._adjoint)]
        return Allowed(*(gap * size for size in sizes)) if 0 < gap < 0.1 and all(sizes) else None

    def _respond(self, density: Array) -> int:
        """Find the move for a unit of a budget's multiplier, and return the iterations.

        The adjoint nearly makes up for the multiplier wherever the control is free. So the solve is
        for the small difference, from an adjoint that does so everywhere.
        """
        control, guess = self._saddle.control, 0 * self._adjoint
        if control.is_field and len(guess) == control.layout.rounds:
            lumped = control.diagonal_of(np.ones_like(self._slopes))
            np.divide(control.loads(density), lumped, where=lumped > 0, out=guess)
        offset = control.sample(guess) - density
        residuals = (
            -self._saddle.equation.apply(guess, adjoint=True),
            control.loads(blockwise(self._slopes, offset)),
        )
        y, adjoint, iterations = self._solver.solve(residuals, self._solver.budget_rtol)
        self._responses.append(_Move(y, guess + adjoint, control.sample(adjoint) + offset))
        return iterations

    def _budget_changes(self, move: _Move, state_residual: Array) -> Array:
        """By their Schur complement, in the inner products that inexact solves disturb least."""
        assert self._constraints is not None
        rows, responses, of_budgets = (
            self.terms["rows"],
            self._responses,
            self._constraints.of_budgets,
        )
        durations = self._saddle.durations
        carried = (durations @ dots(each.adjoint, state_residual) for each in responses)
        excess = of_budgets(rows.miss) - total(self._problem.model.comm, *carried)
        schur = [[self._inner(first, second) for first in responses] for second in responses]
        return np.linalg.solve(
            schur + np.diag(of_budgets(rows.derivative)),
            excess - [self._inner(each, move) for each in responses],
        )

    def _keeping_budgets(self, move: _Move, changes: Array) -> tuple[_Move, Array]:
        """A large D turns a small error of δp into a miss, which the multipliers alone take up."""
        assert self._constraints is not None
        rows, constraints = self.terms["rows"], self._constraints
        misses, own = map(constraints.of_budgets, (rows.miss, rows.derivative))
        misses = misses + constraints.spent(blockwise(self._slopes, move.p)) - own * changes
        gram = [constraints.spent(blockwise(self._slopes, each)) for each in constraints.budgets]
        roots = np.sqrt(np.diagonal(matrix := gram + np.diag(own)))
        further = np.linalg.lstsq(matrix / np.outer(roots, roots), misses / roots)[0] / roots
        p = move.p - np.tensordot(further, constraints.budgets, 1)
        return move._replace(p=p), changes + further

    def _inner(self, first: _Move, second: _Move) -> float:
        problem, tracking = self._problem, self._saddle.tracking
        product = tracking.inner(tracking.observe(first.y), tracking.observe(second.y))
        if self._barrier is not None:
            barrier = np.vdot(self._barrier * self._bounded(first.y), self._bounded(second.y))
            product += total(problem.model.comm, barrier)[0]
        return product + problem.pair(first.p, blockwise(self._slopes, second.p))

    def _advance(self, length: float) -> float:
        self._y, self._adjoint, self.p = (
            own + length * change
            for own, change in zip((self._y, self._adjoint, self.p), self._move, strict=True)
        )
        self._set_states()
        return length

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        y, adjoint, rows = self._y, self._adjoint, self._dual("rows")

        def certify() -> Certificate:
            self._model.suggest(y, adjoint)
            return certificate_of(self._problem, u, rtol, lambda _: self._misfit(y), None, rows)[0]

        return certify
