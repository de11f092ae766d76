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
from ...objectives.limits import Limits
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
        limits: Limits,
        start: Array,
        system_for: Callable[[Any], System],
    ) -> None:
        super().__init__(problem, start, system_for)
        self._limits = limits
        # GMRES measures its error in the energy; the others only their residual.
        self.is_rough = isinstance(self._system, SpaceTimeSystem)
        self._with_budgets = 1e-3 if self.is_rough else 1e-9
        self._idle = ConstrainedModel(problem.model, limits).at(0 * start).states

    def start(self, duals: dict[str, Array]) -> None:
        saddle, limits, multipliers = self._saddle, self._limits, duals["rows"]
        self._rows = Term(multipliers)
        self.terms = {"rows": self._rows}
        pull = saddle.tracking.pull(self._misfit(self._y), limits.on_states(multipliers))
        self._adjoint = saddle.equation.solve(pull, adjoint=True)
        self.p = saddle.control.sample(self._adjoint) - limits.on_control(multipliers)

    def values(self, u: Array) -> dict[str, Array]:
        return {"rows": self._limits.values(self._states, u)}

    def standing(self, u: Array) -> Standing:
        """Rough solves leave p too inexact to tell the error."""
        cost, excess, _ = self._problem.fenchel(u, self.p)
        return Standing(u, self.tracking() + cost, 0.0 if self.is_rough else excess)

    def ranges(self, u: Array) -> Array:
        return self._limits.ranges(self._states, u)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        limits, rows = self._limits, self._rows
        if rows.derivative is not self._compliance:
            self._compliance, self._responded_to = rows.derivative, None
            if (springs := limits.on_states(1 / rows.derivative)) is not None:
                cast(Any, self._system).stiffen(springs)
        stretch = limits.values(self._states, u) - rows.aim
        defects = self._defects(u, limits.on_states(rows.dual + stretch / self._compliance))
        rtol = min(rtol, self._with_budgets) if limits.budgets else rtol
        (move, iterations), prices = self._solve(derivative, defects, rtol), np.zeros(0)
        if limits.budgets:
            iterations += self._respond(derivative)
            prices = self._prices(move, derivative, limits.of_budgets(stretch), defects[1])
            for price, response in zip(prices, self._responses, strict=True):
                move = _Move(
                    *(own + price * more for own, more in zip(move, response, strict=True))
                )
        self._dy, self._dadjoint, self._dp = move
        rows.change = (stretch + self._of_state(self._dy)) / self._compliance
        rows.change[limits.is_budget] = prices[: np.count_nonzero(limits.is_budget)]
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
        for density in self._limits.budgets:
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
        problem, limits, tracking = self._problem, self._limits, self._saddle.tracking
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
        return np.linalg.solve(schur + np.diag(limits.of_budgets(self._compliance)), excess)

    def _of_state(self, y: Array) -> Array:
        """The rows' values for a change of the state alone."""
        bounded = None if self._idle is None else y[len(y) - len(self._idle) :]
        return self._limits.values(bounded, self._problem.zero())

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
