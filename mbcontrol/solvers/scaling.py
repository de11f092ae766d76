"""How strongly the control acts on each constraint, and whether it can meet them at all."""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..errors import Breakdown
from ..models.base import gradient_of, value_of
from ..objectives.constraint_rows import FEASIBLE, ConstraintRows
from . import settings
from .constrained_model import Reading
from .problem import Problem


class Scales:
    """From one step for each constraint, in the direction that moves it most. Collective.

    Attributes:
        size: That of a control which does something about the objective or the violations.
        energy: By how much such a control changes the objective.
        spans: By how much it changes each constraint's rows, or would have to.
    """

    def __init__(self, problem: Problem, u: Array) -> None:
        constraints = self._constraints = problem.constraints
        self._problem, self._constrained, comm = problem, problem.constrained, problem.model.comm
        here = self._constrained.at(u)
        probes = (
            [self._probe(constraints, u, here, k) for k in range(len(constraints.parts))]
            if constraints
            else []
        )
        directions = [probe[0] for probe in probes]
        effects, curvatures = (np.array([probe[k] for probe in probes]) for k in (1, 2))
        violations = np.zeros(0) if constraints is None else constraints.violations(here.values)
        needed = np.divide(violations, effects, where=effects > 0, out=0 * violations)
        descent = -gradient_of(problem.model, u)
        gamma = problem.curvature(u, descent)
        wanted = problem.penalty.yosida(descent + gamma * u, gamma)
        self._reach = (
            max(*needed, largest(comm, np.abs(u)), largest(comm, np.abs(descent)) / gamma) or 1.0
        )
        moves = [
            problem.nearest_feasible(u + s * self._reach * d) for d in directions for s in (1, -1)
        ]
        self.size = (
            min(self._reach, max(largest(comm, np.abs(v)) for v in (*moves, wanted))) or self._reach
        )
        moves = [
            problem.nearest_feasible(u + s * n * d)
            for n, d in zip(needed, directions, strict=True)
            for s in (1, -1)
        ]
        costs = [problem.cost(v) - problem.least_cost for v in (*moves, wanted)]
        efforts = curvatures * np.minimum(needed, self.size) ** 2
        self.energy = abs(value_of(problem.model, u)) + max(costs) + efforts.max(initial=0) or 1.0
        spans = np.maximum(violations, self.size * effects)
        self.spans = np.where(spans > 0, spans, 1.0)
        if constraints is not None:
            constraints.allow_for(spans)

    def _probe(
        self, constraints: ConstraintRows, u: Array, here: Reading, k: int
    ) -> tuple[Array, float, float]:
        """That direction, of size one; how far it moves the rows; and ‖S′ direction‖²."""
        model = self._problem.model
        is_own = constraints.owners == k
        excess = constraints.excess(here.values) * is_own
        loads = excess if largest(model.comm, np.abs(excess)) > 0 else 1.0 * is_own
        direction = self._constrained.slope(u, loads, here.residual)
        direction = direction / (largest(model.comm, np.abs(direction)) or 1.0)
        moved = self._constrained.tangent(u, direction)
        effect = max(largest(model.comm, np.abs(moved.values[is_own])), 0.0)
        return direction, effect, model.inner(moved.residual, moved.residual)

    def penalty_parameters(self) -> Array:
        """For each row, the one at which a violation of one span costs the energy."""
        assert self._constraints is not None
        return (
            self._constraints.row_weights * self.energy / self.spans[self._constraints.owners] ** 2
        )

    def proves_infeasible(self, u: Array, multipliers: Array) -> bool:
        """Whether no control within reach can undo the violation that these multipliers weigh.

        That is Farkas's lemma. For a nonlinear model it holds only for the linearisation at u.
        """
        problem, constraints, comm = self._problem, self._constraints, self._problem.model.comm
        assert constraints is not None
        multipliers, here = constraints.admissible(multipliers), self._constrained.at(u)
        allowed = FEASIBLE * constraints.ranges(here.states, u)[constraints.owners]
        violation = total(
            comm,
            constraints.complementarity(here.values, multipliers).sum()
            - np.abs(multipliers) @ allowed,
        )[0]
        if not violation > 0:
            return False
        descent = -self._constrained.slope(u, multipliers, here.residual)
        far = settings.FAR * max(self.size, largest(comm, np.abs(u)))
        best = problem.nearest_feasible(u + far * descent / (largest(comm, np.abs(descent)) or 1.0))
        return problem.pair(descent, best - u) < 0.999 * violation


def infeasible(problem: Problem) -> Breakdown:
    which = "control" if problem.model.linear else "control near the one found"
    return Breakdown(
        "infeasible",
        f"no {which} meets the constraints; the result has the one that violates them least. "
        "Relax them, or allow a stronger control",
    )
