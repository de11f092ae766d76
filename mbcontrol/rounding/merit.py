"""By what admissible controls are compared."""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import unless_model_fails
from ..models.base import functional_of
from ..objectives.constraint_rows import FEASIBLE
from ..solvers.problem import Problem
from ..solvers.record import Record
from ..solvers.scaling import Scales
from .dense.constraints import TOLERANCE

_POOR = 0.05  # a loss, relative to the relaxed objective


class Merit(NamedTuple):
    """First the largest relative violation of a constraint, if it counts; then the objective."""

    missed: float
    objective: float

    def beats(self, other: "Merit") -> bool:
        """By more than round-off."""
        if abs(self.missed - other.missed) > TOLERANCE or not (self.missed and other.missed):
            return self < (other.missed, other.objective - 1e-12 * abs(other.objective))
        return self.objective < other.objective - 1e-12 * abs(other.objective)


class Merits:
    """Evaluates controls by the state equation. Collective.

    Attributes:
        sizes, multipliers: For each row of the constraints, its quantity's range and its
            multiplier, both at the relaxed control.
    """

    def __init__(self, problem: Problem, record: Record) -> None:
        relaxed, multipliers, self._least = record.values, record.row_multipliers, record.objective
        self.problem, self.sizes, self.multipliers = problem, np.zeros(0), np.zeros(0)
        if (constraints := problem.constraints) is not None:
            spans = Scales(problem, relaxed).spans
            ranges = constraints.ranges(problem.constrained.at(relaxed).states, relaxed)
            self.sizes = np.where(ranges > 1e-3 * spans, ranges, spans)[constraints.owners]
            self.multipliers = 0 * self.sizes if multipliers is None else multipliers

    def is_poor(self, merit: Merit) -> bool:
        """Whether more effort is likely to pay."""
        return bool(merit.missed or merit.objective - self._least > _POOR * abs(self._least))

    def __call__(self, u: Array) -> Merit:
        problem, constraints = self.problem, self.problem.constraints
        if (reading := unless_model_fails(problem.constrained.at, u)) is None:
            return Merit(np.inf, np.inf)
        r, missed = reading.residual, 0.0
        if constraints is not None:
            excess = np.abs(constraints.excess(reading.values))
            allowed = 0.99 * FEASIBLE * constraints.ranges(reading.states, u)[constraints.owners]
            missed = max(largest(problem.model.comm, (excess > allowed) * excess / self.sizes), 0.0)
        smooth = problem.model.inner(r, r) / 2 + functional_of(problem.model, u)
        return Merit(missed, smooth + problem.control_terms(u))
