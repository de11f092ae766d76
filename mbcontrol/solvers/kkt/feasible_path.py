"""Newton steps between controls whose state and adjoint equations are solved.

So the gradient is exact at each iterate, a nonlinear equation is left to its own solver, and the
line search needs no merit function for it. The Hessian is the exact one. As in Wächter and Biegler,
"On the implementation of an interior-point filter line-search algorithm for large-scale nonlinear
programming", it is shifted until the KKT matrix has the inertia of a minimum.
"""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...errors import Breakdown
from ...linalg.matrices import Owner
from ...models.abilities import Evaluation, HasLinearisation
from ...models.base import functional_of
from .. import settings
from ..certificate import Certificate, certificate_of
from ..constrained_model import ConstrainedModel, Reading
from ..problem import Problem, blockwise, dots
from .assembly import KKTMatrix, Parts
from .sparse_factor import SparseFactor
from .system import Standing, Term


class FeasiblePath(Owner):
    """A `TermSystem` for a model that hands over its matrices. Collective.

    Its control need not be that of the penalty's cone at first: each step narrows the difference.
    """

    is_rough = False

    def __init__(
        self, problem: Problem, model: HasLinearisation, kind: type[KKTMatrix], u: Array
    ) -> None:
        super().__init__()
        self._problem, self._model, self._constraints = problem, model, problem.constraints
        self._constrained = ConstrainedModel(problem.model, problem.constraints)
        self._u, (self._reading, self._value) = u, self._read(u)
        self.terms: dict[str, Term] = {}
        self._evaluate()
        self._curvature, self._shift = problem.curvature(u, self.p), 0.0
        self._factor: SparseFactor | None = None
        self._kind, self._level = kind, 0

    def start(self, duals: dict[str, Array]) -> None:
        self.terms = {name: Term(dual) for name, dual in duals.items()}
        self._evaluate()

    def _dual(self, name: str) -> Array | None:
        return self.terms[name].dual if name in self.terms else None

    def _read(self, u: Array) -> tuple[Reading, float]:
        """With the value of F."""
        reading, model = self._constrained.at(u), self._problem.model
        return reading, model.inner(reading.residual, reading.residual) / 2 + functional_of(
            model, u
        )

    def _evaluate(self) -> None:
        r = self._reading.residual
        self._at = Evaluation(r, r, -self._constrained.gradient(self._u, r, self._dual("rows")))
        self.p = self._problem.dual_of(self._at, self._dual("flux"))
        self._derivative: Array | None = None

    def values(self, u: Array) -> dict[str, Array]:
        found = {} if self._constraints is None else {"rows": self._reading.values}
        variation = self._problem.variation
        return found | ({} if variation is None else {"flux": variation.apply(self._u)})

    def ranges(self, u: Array) -> Array:
        assert self._constraints is not None
        return self._constraints.ranges(self._reading.states, self._u)

    def tracking(self) -> float:
        return self._value

    def standing(self, u: Array) -> Standing:
        return Standing(
            self._u, *self._problem.optimality(self._u, self._at, self._dual("flux"))[:2]
        )

    def _split(self, rows: Array) -> tuple[Array | float, Array]:
        """Values for the constraints' rows, as those on the states and those of the budgets."""
        assert self._constraints is not None
        on_states = self._constraints.on_states(rows)
        return 0.0 if on_states is None else on_states, rows[self._constraints.is_budget]

    def _factorise(self, derivative: Array) -> SparseFactor:
        problem, constraints, loads, diagonal = (
            self._problem,
            self._constraints,
            None,
            Parts(0, 0, 0),
        )
        if constraints is not None:
            rows = self.terms["rows"]
            loads = constraints.on_states(rows.dual)
            diagonal = Parts(
                self._split(1 / rows.derivative)[0], 0, -self._split(rows.derivative)[1]
            )
        if self._factor is None or not problem.model.linear:
            linearisation = self._model.linearisation(self._u, loads)
            self._predict = linearisation.predict
        if self._factor is None:
            self._matrix = self.keep(self._kind(problem, linearisation))
            self._factor = self.keep(SparseFactor(problem, self._matrix, self._curvature))
        elif not problem.model.linear:
            self._matrix.relinearise(linearisation)
        hessians = self.terms["flux"].derivative if "flux" in self.terms else None
        levels = settings.EXACTNESS[max(self._level - 1, 0) :] if self._matrix.has_optional else [1]
        for exactness in levels:
            self._level = settings.EXACTNESS.index(exactness)
            self._factor.update(derivative, diagonal, hessians, exactness)
            if self._factor.factorise(self._shift):
                return self._factor
        while True:
            first_shift = settings.FIRST_SHIFT * self._curvature
            self._shift = max(settings.SHIFT_GROWTH * self._shift, first_shift)
            if self._factor.factorise(self._shift):
                return self._factor
            if not self._shift < settings.LARGEST_SHIFT * self._curvature:
                raise Breakdown("linear_solver_failed", "the matrix of the Newton step is singular")

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        problem, constraints, variation = self._problem, self._constraints, self._problem.variation
        if derivative is not self._derivative:
            self._derivative, self._solver = derivative, self._factorise(derivative)
        misses = {name: v - self.terms[name].aim for name, v in self.values(u).items()}
        loads = Parts(0, 0, 0)
        if constraints is not None:
            rows = self.terms["rows"]
            on_states = self._split(-misses["rows"] / rows.derivative)[0]
            loads = Parts(on_states, 0, -self._split(misses["rows"])[1])
        if variation is not None:
            flux = self.terms["flux"]
            pull = variation.adjoint(blockwise(flux.derivative, misses["flux"]))
            loads = loads._replace(control=-problem.model.weights[:, None] * pull)
        self._dy, self._du, dbudgets, self._dp = self._solver.solve(u - self._u, loads)
        if constraints is not None:
            self._dvalues = constraints.values(
                self._dy if constraints.needs_states else None, self._du
            )
            rows.change = (misses["rows"] + self._dvalues) / rows.derivative
            rows.change[constraints.is_budget] = dbudgets
        if variation is not None:
            flux.change = blockwise(flux.derivative, misses["flux"] + variation.apply(self._du))
        return self._dp, problem.pair(self._du, self._du), 1

    def move(self, length: float) -> float:
        if self._problem.model.linear:
            self._u = self._problem.nearest_feasible(self._u + length * self._du)
            self._reading, self._value = self._read(self._u)
            self._shift /= settings.SHIFT_DECAY
        else:
            if length < settings.SHORT_STEP:  # as it is if the Hessian is only just definite
                self._level = min(self._level + 2, len(settings.EXACTNESS))
            length = self._line_search(length)
        for term in self.terms.values():
            term.dual = term.dual + length * term.change
        self._evaluate()
        return length

    def _line_search(self, longest: float) -> float:
        """Halve the length until the Lagrangian and the constraints follow their models.

        The barrier problem's quadratic model promises the decrease (t − t²/2) · decrement, and the
        Lagrangian's remainder must leave some of that. The shift then follows the remainder.
        """
        problem, du, multipliers = self._problem, self._du, self._dual("rows")
        slope, curvature = -problem.pair(self._at.descent, du), self._model_curvature()
        decrement, noise = self._solver.decrement(), problem.value_noise(self._value)
        length, shift = longest, self._shift / settings.SHIFT_DECAY
        for _ in range(settings.MOST_HALVINGS):
            u = problem.nearest_feasible(self._u + length * du)
            self._predict(length * self._dy)
            try:
                reading, value = self._read(u)
            except Breakdown as failure:
                if failure.status != "model_failed":
                    raise
                remainder = np.inf
            else:
                moved = reading.values - self._reading.values
                priced = (
                    0.0
                    if multipliers is None
                    else total(problem.model.comm, multipliers @ moved)[0]
                )
                remainder = (
                    value - self._value + priced - length * slope - length**2 / 2 * curvature
                )
            promised = (length - length**2 / 2) * decrement
            if remainder <= 0.9 * promised + noise and self._follows(moved, length):
                self._u, self._reading, self._value, self._shift = u, reading, value, shift
                return length
            # The shift with which the model would have foreseen half of the remainder.
            missing = remainder / length**2 / problem.pair(du, du) if remainder < np.inf else 0.0
            shift = max(
                2 * self._shift, self._shift + missing, settings.FIRST_SHIFT * self._curvature
            )
            length /= 2
        raise Breakdown("diverged", "no step along Newton's direction lowers the objective")

    def _model_curvature(self) -> float:
        """δu · H δu with the shift, which is what δp holds beside the terms' changes."""
        problem, local = self._problem, 0.0
        if self._constraints is not None:
            local += float(self.terms["rows"].change @ self._dvalues)
        if (variation := problem.variation) is not None:
            local += float(
                variation.weights @ dots(self.terms["flux"].change, variation.apply(self._du))
            )
        return -problem.pair(self._dp, self._du) - total(problem.model.comm, local)[0]

    def _follows(self, moved: Array, length: float) -> bool:
        """Whether the constraints are violated little more than their linearisation says."""
        if (constraints := self._constraints) is None or not constraints.needs_states:
            return True
        comm, ranges, v = self._problem.model.comm, self.ranges(self._u), self._reading.values
        foreseen = length * self._dvalues
        errors = np.abs(constraints.excess(v + moved)) - np.abs(constraints.excess(v + foreseen))
        sizes = np.minimum(np.abs(foreseen), np.abs(moved))
        return all(
            largest(comm, errors[own]) <= largest(comm, sizes[own]) / 2 + 1e-3 * ranges[k]
            for k in range(len(ranges))
            for own in [constraints.owners == k]
        )

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        r, duals = self._reading.residual, (self._dual("flux"), self._dual("rows"))
        # A gap holds for any residual, but a stationarity is that of the control's own.
        is_own = u is self._u or not self._problem.has_gap
        return lambda: certificate_of(
            self._problem, u, rtol, lambda own: own if is_own else r, *duals
        )[0]
