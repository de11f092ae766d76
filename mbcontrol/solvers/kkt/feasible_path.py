"""Newton steps between controls whose state and adjoint equations are solved.

So the gradient is exact at each iterate, a nonlinear equation is left to its own solver, and the
line search needs no merit function for it. The Hessian is the exact one. As in Wächter and Biegler,
"On the implementation of an interior-point filter line-search algorithm for large-scale nonlinear
programming", it is regularised until it is definite.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...errors import Breakdown, unless_model_fails
from ...models.abilities import Evaluation
from ...models.base import functional_of
from .. import settings
from ..certificate import Certificate, certificate_of
from ..constrained_model import Reading
from ..problem import Problem, blockwise, dots
from .derivative_factor import DerivativeFactor
from .solver import Derivatives, KKTSolver
from .system import Direction, Term, TermSystem


class FeasiblePath(TermSystem):
    """At first its control need not be that of the penalty's cone: each step narrows the gap."""

    def __init__(self, problem: Problem, solver: KKTSolver, u: Array) -> None:
        super().__init__(problem)
        self._solver, self._shift, self._level = self.keep(solver), 0.0, 0
        self._go_to(u, *self._read(u))
        self._evaluate()
        self._curvature = problem.curvature(u, self.p)

    def start(self, duals: dict[str, Array]) -> None:
        self.terms = {name: Term(dual) for name, dual in duals.items()}
        self._evaluate()

    def _read(self, u: Array) -> tuple[Reading, float]:
        """With the value of F."""
        reading, model = self._problem.constrained.at(u), self._problem.model
        tracking = model.inner(reading.residual, reading.residual) / 2
        return reading, tracking + functional_of(model, u)

    def _go_to(self, u: Array, reading: Reading, value: float) -> None:
        self._u, self._reading, self.states, self._value = u, reading, reading.states, value

    def _evaluate(self) -> None:
        problem, r = self._problem, self._reading.residual
        self._at = Evaluation(r, r, -problem.constrained.gradient(self._u, r, self._dual("rows")))
        self.p, self._derivative = problem.dual_of(self._at, self._dual("flux")), None

    def control(self, u: Array) -> Array:
        return self._u

    def value(self) -> float:
        return self._value

    def optimality(self, u: Array) -> list[float]:
        return self._problem.optimality(self._u, self._at, self._dual("flux"))[:2]

    def _update(self, derivative: Array) -> None:
        self._solver.linearise(self._u, self._dual("rows"))
        self._trials = self._regularisations(derivative)
        self._factor = next(self._trials)

    def _regularisations(self, derivative: Array) -> Iterator[DerivativeFactor]:
        """Give the solver ever more convex Hessians, and pause at each that it accepts."""
        terms, levels, weights = self.terms, self._solver.levels, self._problem.model.weights
        rows = 1 / terms["rows"].derivative if "rows" in terms else np.zeros(0)
        cells = terms["flux"].derivative if "flux" in terms else None
        self._level = max(min(self._level, len(levels)) - 1, 0)
        while self._shift < settings.LARGEST_SHIFT * self._curvature:
            factor = DerivativeFactor(derivative, weights, self._shift)
            if self._solver.update(Derivatives(factor, rows, cells, levels[self._level])):
                yield factor
            if self._level + 1 < len(levels):
                self._level += 1
            else:
                self._shift = max(settings.SHIFT_GROWTH * self._shift, self._least_shift)
        raise Breakdown("linear_solver_failed", "the matrix of the Newton step is singular")

    @property
    def _least_shift(self) -> float:
        return settings.FIRST_SHIFT * self._curvature

    def _solve(self, u: Array, rtol: float) -> Direction:
        terms, variation, loads = self.terms, self._problem.variation, self._problem.zero()
        if variation is not None:
            loads = -variation.adjoint(blockwise(terms["flux"].derivative, terms["flux"].miss))
        misses = terms["rows"].miss if "rows" in terms else np.zeros(0)
        while True:
            is_loose = self._factor.spectrum * self._curvature > 1
            if step := self._solver.solve(u - self._u, loads, misses, is_loose, rtol):
                return step
            self._factor = next(self._trials)

    def move(self, length: float) -> float:
        length = super().move(length)
        self._evaluate()
        return length

    def _advance(self, length: float) -> float:
        if not self._problem.model.linear:
            if length < settings.SHORT_STEP:  # as it is if the Hessian is only just definite
                self._level += 2
            return self._line_search(length)
        u = self._problem.nearest_feasible(self._u + length * self._step.du)
        self._go_to(u, *self._read(u))
        self._shift /= settings.SHIFT_DECAY
        return length

    def _line_search(self, length: float) -> float:
        """Halve the length until the Lagrangian and the constraints follow their models.

        The barrier problem's quadratic model promises the decrease (t − t²/2) · energy, and the
        Lagrangian's remainder must leave some of that. The shift then follows the remainder.
        """
        problem, step, multipliers = self._problem, self._step, self._dual("rows")
        slope, curvature = -problem.pair(self._at.descent, step.du), self._model_curvature()
        noise, shift = problem.value_noise(self._value), self._shift / settings.SHIFT_DECAY
        for _ in range(settings.MOST_HALVINGS):
            u, remainder = problem.nearest_feasible(self._u + length * step.du), np.inf
            self._solver.predict(None if step.dy is None else length * step.dy)
            if trial := unless_model_fails(self._read, u):
                moved = trial[0].values - self._reading.values
                of_rows = 0.0 if multipliers is None else multipliers @ moved
                rise = trial[1] - self._value + total(problem.model.comm, of_rows)[0]
                remainder = rise - length * slope - length**2 / 2 * curvature
                promised = (length - length**2 / 2) * step.energy
                if remainder <= 0.9 * promised + noise and self._follows(moved, length):
                    self._go_to(u, *trial)
                    self._shift = shift
                    return length
            # The shift with which the model would have foreseen half of the remainder.
            missing = remainder / length**2 / problem.pair(step.du, step.du) if trial else 0.0
            shift = max(2 * self._shift, self._shift + missing, self._least_shift)
            length /= 2
        raise Breakdown("diverged", "no step along Newton's direction lowers the objective")

    def _model_curvature(self) -> float:
        """δu · H δu with the shift, which is what δp holds beside the terms' changes."""
        problem, local = self._problem, 0.0
        if rows := self.terms.get("rows"):
            local += float(rows.change @ rows.slope)
        if (variation := problem.variation) is not None:
            flux = self.terms["flux"]
            local += float(variation.weights @ dots(flux.change, flux.slope))
        return -problem.pair(self._step.dp, self._step.du) - total(problem.model.comm, local)[0]

    def _follows(self, moved: Array, length: float) -> bool:
        """Whether the constraints are violated little more than their linearisation says."""
        if (constraints := self._constraints) is None or not constraints.needs_states:
            return True
        comm, v = self._problem.model.comm, self._reading.values
        foreseen = length * self.terms["rows"].slope
        errors = np.abs(constraints.excess(v + moved)) - np.abs(constraints.excess(v + foreseen))
        sizes = np.minimum(np.abs(foreseen), np.abs(moved))
        return all(
            largest(comm, errors[own]) <= largest(comm, sizes[own]) / 2 + 1e-3 * extent
            for k, extent in enumerate(constraints.ranges(self.states, self._u))
            for own in [constraints.owners == k]
        )

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        r, duals = self._reading.residual, (self._dual("flux"), self._dual("rows"))
        # A gap holds for any residual, but a stationarity is that of the control's own.
        is_own = u is self._u or not self._problem.has_gap
        return lambda: certificate_of(
            self._problem, u, rtol, lambda own: own if is_own else r, *duals
        )[0]
