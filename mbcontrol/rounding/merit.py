"""By what admissible controls are compared."""

from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..models.base import Model
from ..objectives.limits import IntegralLimit
from ..solvers.constrained_model import ConstrainedModel
from ..solvers.methods.augmented import Augmented
from ..solvers.problem import Problem
from ..solvers.scaling import Scales
from .dense.amplitudes import Budgets

_STIFF = 1e3  # times the natural stiffness of a bound on the state
_NEAR = 0.02  # of the state's range: a violation at which a bound's price has doubled


class Merit:
    """First how far they miss the budgets; then the objective, with springs at the state's bounds.

    Collective.

    Attributes:
        problem: The one without constraints whose objective that is.
        budgets: Without densities.
    """

    def __init__(self, problem: Problem, relaxed: Array, prices: Array | None) -> None:
        limits = self.limits = problem.limits
        self.problem, self.base = replace(problem, limits=None), problem.model
        none = np.zeros(0)
        self.budgets = Budgets(np.zeros((0, 0)), none, none, none, none)
        if limits is None:
            return
        prices = np.zeros(len(limits.ids)) if prices is None else prices
        scales, states = (
            Scales(problem, limits, relaxed),
            ConstrainedModel(self.base, limits).at(relaxed).states,
        )
        ranges = limits.ranges(states, relaxed)
        ranges = np.where(ranges > 0, ranges, scales.spans)
        sizes = ranges[[isinstance(part, IntegralLimit) for part in limits.parts]]
        lower, upper, own = map(limits.of_budgets, (limits.lower, limits.upper, prices))
        self.budgets = Budgets(np.zeros((0, 0)), lower, upper, sizes, own)
        if limits.needs_states:
            self._reach = _NEAR * ranges[limits.owners]
            self._springs = _STIFF * scales.springs() + np.abs(prices) / self._reach
            self._springs[limits.is_budget] *= 1e-30
            model = Augmented(self.base, limits, prices * ~limits.is_budget, self._springs, relaxed)
            self.problem, self._touched = (
                replace(self.problem, model=model),
                np.zeros(len(prices), dtype=bool),
            )

    @property
    def model(self) -> Model:
        return self.problem.model

    def missed(self, u: Array) -> float:
        return 0.0 if self.limits is None else float(self.budgets.missed_by(self.limits.spent(u)))

    def __call__(self, u: Array) -> tuple[float, float]:
        return self.missed(u), self.problem.objective_or_infinity(u)

    def springs_near(self, u: Array) -> Array | None:
        """Those of the rows that are near their bounds at u, or were at an earlier one."""
        limits, model = self.limits, self.model
        if limits is None or not isinstance(model, Augmented):
            return None
        v = model.reading(u).values
        self._touched |= np.minimum(v - limits.lower, limits.upper - v) <= self._reach
        return self._springs * (self._touched & ~limits.is_budget)
