"""Newton steps with a spring on each of the constraints' rows.

A spring on the state adds to the diagonal of M. That of a budget would make G dense, so each
budget takes one more solve, as in Woodbury's formula.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...models.saddle import Evolution
from ...objectives.constraint_rows import ConstraintRows
from ..certificate import Certificate, certificate_of
from ..constrained_model import ConstrainedModel
from ..problem import Problem, blockwise, dots
from .condensed import CondensedSystem
from .full_space import FullSpaceStep, System
from .space_time import SpaceTimeSystem
from .system import Standing, Term


class _Move(NamedTuple):
    y: Array
    adjoint: Array
    p: Array


class ConstrainedStep(FullSpaceStep):
    """A `TermSystem` for a linear model with constraints. `p` includes the budgets' multipliers."""

    _responses: list[_Move]
    _responded_to: Array | None = None
    _compliance: Array = np.zeros(0)

    def __init__(
        self,
        problem: Problem,
        constraints: ConstraintRows,
        start: Array,
        system_for: Callable[[Any], System],
    ) -> None:
        super().__init__(problem, start, system_for)
        self._constraints = constraints
        # GMRES measures its error in the energy; the others only their residual.
        self.is_rough = isinstance(self._system, SpaceTimeSystem)
        self._with_budgets = 1e-3 if self.is_rough else 1e-9
        self._idle = ConstrainedModel(problem.model, constraints).at(0 * start).states

    def start(self, duals: dict[str, Array]) -> None:
        saddle, constraints, multipliers = self._saddle, self._constraints, duals["rows"]
        self._rows = Term(multipliers)
        self.terms = {"rows": self._rows}
        adjoint_rhs = saddle.tracking.adjoint_rhs(
            self._misfit(self._y), constraints.on_states(multipliers)
        )
        self._adjoint = saddle.equation.solve(adjoint_rhs, adjoint=True)
        self.p = saddle.control.sample(self._adjoint) - constraints.on_control(multipliers)

    def values(self, u: Array) -> dict[str, Array]:
        return {"rows": self._constraints.values(self._states, u)}

    def standing(self, u: Array) -> Standing:
        """Rough solves leave p too inexact to tell the error."""
        cost, excess, _ = self._problem.fenchel(u, self.p)
        return Standing(u, self.tracking() + cost, 0.0 if self.is_rough else excess)

    def ranges(self, u: Array) -> Array:
        return self._constraints.ranges(self._states, u)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        constraints, rows = self._constraints, self._rows
        if rows.derivative is not self._compliance:
            self._compliance, self._responded_to = rows.derivative, None
            if (springs := constraints.on_states(1 / rows.derivative)) is not None:
                cast(Any, self._system).stiffen(springs)
        stretch = constraints.values(self._states, u) - rows.aim
        defects = self._defects(u, constraints.on_states(rows.dual + stretch / self._compliance))
        rtol = min(rtol, self._with_budgets) if constraints.budgets else rtol
        (move, iterations), prices = self._solve(derivative, defects, rtol), np.zeros(0)
        if constraints.budgets:
            iterations += self._respond(derivative)
            prices = self._prices(move, derivative, constraints.of_budgets(stretch), defects[1])
            for price, response in zip(prices, self._responses, strict=True):
                move = _Move(
                    *(own + price * more for own, more in zip(move, response, strict=True))
                )
        self._dy, self._dadjoint, self._dp = move
        rows.change = (stretch + self._of_state(self._dy)) / self._compliance
        rows.change[constraints.is_budget] = prices[: np.count_nonzero(constraints.is_budget)]
        energy = total(self._problem.model.comm, self._compliance @ rows.change**2)[0]
        return self._dp, self._curvature() + energy, iterations

    def _solve(
        self,
        derivative: Array,
        defects: tuple[Array, Array],
        rtol: float,
        offset: Array | None = None,
    ) -> tuple[_Move, int]:
        """The move for these defects, whose change of p has that offset."""
        system, control = self._system, self._saddle.control
        more = self._problem.zero() if offset is None else offset
        if isinstance(system, CondensedSystem):
            y, adjoint, iterations = system.solve(derivative, defects, rtol, more)
            more = more + system.amendment
        else:
            if offset is not None:
                defects = defects[0], defects[1] + control.loads(blockwise(derivative, offset))
            y, adjoint, iterations = system.solve(derivative, defects, rtol)
        return _Move(y, adjoint, control.sample(adjoint) + more), iterations

    def _respond(self, derivative: Array) -> int:
        """Find the move for a unit of each budget's price, and return the iterations.

        The adjoint nearly makes up for the price wherever the control is free. So the solve is for
        the small difference, from an adjoint that does so everywhere.
        """
        if derivative is self._responded_to:
            return 0
        control, equation, spent = self._saddle.control, self._saddle.equation, 0
        self._responded_to, self._responses = derivative, []
        for density in self._constraints.budgets:
            guess = 0 * self._adjoint
            if control.is_field and len(guess) == control.layout.rounds:
                gains = control.diagonal_of(np.ones_like(derivative))
                np.divide(control.loads(density), gains, where=gains > 0, out=guess)
            defects = -equation.apply(guess, adjoint=True), 0 * guess
            (y, adjoint, p), iterations = self._solve(
                derivative, defects, self._with_budgets, control.sample(guess) - density
            )
            self._responses.append(_Move(y, guess + adjoint, p))
            spent += iterations
        return spent

    def _prices(self, move: _Move, derivative: Array, stretch: Array, defect: Array) -> Array:
        """Their changes, from inner products that the errors of the solves disturb least."""
        problem, constraints, tracking = self._problem, self._constraints, self._saddle.tracking
        durations = tracking.quadrature
        if isinstance(self._saddle, Evolution):
            durations = np.full(len(defect), self._saddle.equation.tau)

        def energy(first: _Move, second: _Move) -> float:
            stretches = self._of_state(first.y) * self._of_state(second.y)
            stored = total(problem.model.comm, (stretches / self._compliance).sum())[0]
            seen = tracking.inner(tracking.observe(first.y), tracking.observe(second.y))
            return stored + seen + problem.pair(first.p, blockwise(derivative, second.p))

        responses = self._responses
        works = total(
            problem.model.comm, *(durations @ dots(each.adjoint, defect) for each in responses)
        )
        schur = [[energy(first, second) for first in responses] for second in responses]
        excess = stretch - works - [energy(each, move) for each in responses]
        return np.linalg.solve(schur + np.diag(constraints.of_budgets(self._compliance)), excess)

    def _of_state(self, y: Array) -> Array:
        """The rows' values for a change of the state alone."""
        bounded = None if self._idle is None else y[len(y) - len(self._idle) :]
        return self._constraints.values(bounded, self._problem.zero())

    @property
    def _states(self) -> Array | None:
        return (
            None if self._idle is None else self._idle + self._y[len(self._y) - len(self._idle) :]
        )

    def move(self, length: float) -> float:
        rows = self._rows
        rows.dual = rows.dual + length * rows.change
        rows.aim = rows.aim + length * rows.derivative * rows.change
        return super().move(length)

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        y, adjoint, multipliers = self._y, self._adjoint, self._rows.dual

        def certify() -> Certificate:
            self._model.suggest(y, adjoint)
            return certificate_of(
                self._problem, u, rtol, lambda _: self._misfit(y), None, multipliers
            )[0]

        return certify
