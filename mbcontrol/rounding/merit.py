"""By what admissible controls are compared."""

from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..models.base import Model
from ..objectives.constraint_rows import IntegralConstraint
from ..solvers.methods.augmented import Augmented
from ..solvers.problem import Problem
from ..solvers.scaling import Scales
from .dense.amplitudes import Budgets

_STIFF = 1e3  # times the natural penalty parameter of a bound on the state
_NEAR = 0.02  # of the state's range: a violation at which a bound's multiplier has doubled


class Merit:
    """First how far they miss the budgets; then the objective. Collective.

    That includes a quadratic penalty on the violations of the state's bounds.

    Attributes:
        problem: The one without constraints whose objective that is.
        budgets: Without densities.
    """

    def __init__(self, problem: Problem, relaxed: Array, multipliers: Array | None) -> None:
        constraints = self.constraints = problem.constraints
        self.problem, self.base = replace(problem, constraints=None), problem.model
        none = np.zeros(0)
        self.budgets = Budgets(np.zeros((0, 0)), none, none, none, none)
        if constraints is None:
            return
        multipliers = np.zeros(len(constraints.ids)) if multipliers is None else multipliers
        scales, states = (
            Scales(problem, relaxed),
            problem.constrained.at(relaxed).states,
        )
        ranges = constraints.ranges(states, relaxed)
        ranges = np.where(ranges > 0, ranges, scales.spans)
        sizes = ranges[[isinstance(part, IntegralConstraint) for part in constraints.parts]]
        lower, upper, own = map(
            constraints.of_budgets, (constraints.lower, constraints.upper, multipliers)
        )
        self.budgets = Budgets(np.zeros((0, 0)), lower, upper, sizes, own)
        if constraints.needs_states:
            self._reach = _NEAR * ranges[constraints.owners]
            self._penalty_parameters = (
                _STIFF * scales.penalty_parameters() + np.abs(multipliers) / self._reach
            )
            self._penalty_parameters[constraints.is_budget] *= 1e-30
            of_states = multipliers * ~constraints.is_budget
            model = Augmented(problem, of_states, self._penalty_parameters, relaxed)
            self.problem, self._touched = (
                replace(self.problem, model=model),
                np.zeros(len(multipliers), dtype=bool),
            )

    @property
    def model(self) -> Model:
        return self.problem.model

    def missed(self, u: Array) -> float:
        return (
            0.0
            if self.constraints is None
            else float(self.budgets.missed_by(self.constraints.spent(u)))
        )

    def __call__(self, u: Array) -> tuple[float, float]:
        return self.missed(u), self.problem.objective_or_infinity(u)

    def curvatures_near(self, u: Array) -> Array | None:
        """Those of the rows that are near their bounds at u, or were at an earlier one."""
        constraints, model = self.constraints, self.model
        if constraints is None or not isinstance(model, Augmented):
            return None
        v = model.reading(u).values
        self._touched |= np.minimum(v - constraints.lower, constraints.upper - v) <= self._reach
        return self._penalty_parameters * (self._touched & ~constraints.is_budget)
