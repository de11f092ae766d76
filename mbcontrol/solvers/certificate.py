"""The objective of a control, and the bound from weak duality on its distance from the minimum."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import total
from ..models.abilities import EstimatesErrors, Evaluation, HasFunctional
from ..objectives.constraint_rows import ConstraintRows, relative_violation
from .problem import ROUND_OFF, Problem, dots


@dataclass(frozen=True)
class Certificate:
    """J(u), and a bound on |J(u) − min J|, which is None if the problem is not convex.

    Attributes:
        floor: The part of the gap that is round-off, which no iteration can reduce.
        violations: Of each constraint, in its own units.
        infeasibility: The largest that a control can change, relative to its quantity's range.
        multipliers: Those of the constraints' rows that give the bound.
        stationarity: Without a gap, the error in the optimality conditions; see `optimality`.
    """

    objective: float
    gap: float | None
    floor: float = 0.0
    violations: tuple[float, ...] = ()
    infeasibility: float = 0.0
    multipliers: Array | None = None
    stationarity: float = np.inf

    @property
    def error(self) -> float:
        return self.stationarity if self.gap is None else self.gap


def certificate_of(
    problem: Problem,
    u: Array,
    rtol: float,
    dual: Callable[[Array], Array] = lambda residual: residual,
    flux: Array | None = None,
    multipliers: Array | None = None,
) -> tuple[Certificate, Evaluation]:
    """With solves that are accurate enough for that relative gap; `dual` gives r."""
    model, constraints = problem.model, problem.constraints
    if constraints is not None:
        return _certify_within(problem, constraints, u, rtol, dual, flux, multipliers)
    if isinstance(model, EstimatesErrors):
        at = model.evaluate_with_errors(u, dual, rtol / 100)
    else:
        residual = model.residual(u)
        at = problem.roughly(u, residual, dual(residual))
    return _certificate(problem, u, at, flux), at


def _certify_within(
    problem: Problem,
    constraints: ConstraintRows,
    u: Array,
    rtol: float,
    dual: Callable[[Array], Array],
    flux: Array | None,
    multipliers: Array | None,
) -> tuple[Certificate, Evaluation]:
    """The Lagrangian's minimum is a lower bound. At u it differs from J by the complementarity."""
    model = problem.model
    multipliers = constraints.admissible(
        np.zeros(len(constraints.ids)) if multipliers is None else multipliers
    )
    if isinstance(model, EstimatesErrors):
        at = model.evaluate_with_errors(u, dual, rtol / 100, constraints.on_states(multipliers))
        at = replace(at, descent=at.descent - constraints.on_control(multipliers))
    else:
        residual, states, _ = problem.constrained.at(u)
        slope = problem.constrained.adjoint(u, r := dual(residual), multipliers)
        at = Evaluation(residual, r, -slope, states=states)
    v = constraints.values(at.states, u)
    errors = ROUND_OFF * np.abs(v) + constraints.values(at.state_errors, 0 * u)
    complementarity, unsure = total(
        model.comm,
        np.abs(constraints.complementarity(v, multipliers)).sum(),
        np.abs(multipliers) @ errors,
    )
    violations, ranges = constraints.violations(v), constraints.ranges(at.states, u)
    return replace(
        _certificate(problem, u, at, flux, complementarity, unsure),
        violations=tuple(np.maximum(violations, constraints.pinned_violations(at.states)).tolist()),
        infeasibility=relative_violation(violations, ranges),
        multipliers=multipliers,
    ), at


def _certificate(
    problem: Problem,
    u: Array,
    at: Evaluation,
    flux: Array | None,
    complementarity: float = 0.0,
    doubt: float = 0.0,
) -> Certificate:
    objective, error, noise = problem.optimality(u, at, flux)
    if not problem.has_gap:
        if isinstance(problem.model, HasFunctional) and problem.model.functional(u):
            error += complementarity
        else:  # no objective lies below the least cost, and an exact fit ends there
            error = min(error + complementarity, max(objective - problem.least_cost, 0.0))
        return Certificate(objective, None, noise, stationarity=float(error))
    misfit, lag = problem.norm(at.residual), problem.norm(at.residual - at.dual)
    slip = at.state_error + ROUND_OFF * (misfit + np.sqrt(2 * problem.idle_tracking))
    unsure = slip * (misfit + slip) + at.assembly_error + ROUND_OFF * abs(objective)
    floor = (
        unsure
        + noise
        + slip * lag
        + _swing(problem, u, problem.dual_of(at, flux), at.adjoint_error)
    )
    error, floor = error + complementarity, floor + doubt
    # r = 0 gives a bound too, and the better one if the target can be met at no cost.
    if (plain := objective - problem.least_cost) + unsure < error + floor:
        error, floor = max(plain, 0.0), unsure + ROUND_OFF * abs(problem.least_cost)
    return Certificate(objective, float(error + floor), float(floor))


def _swing(problem: Problem, u: Array, p: Array, error: Array | float) -> float:
    """How much the excess can rise if each point's p is off by ± its error."""
    if not isinstance(error, np.ndarray):
        return 0.0
    rises = [problem.penalty.conjugate(p + step) - dots(step, u) for step in (error, -error)]
    return max(problem.integrate(np.maximum(*rises) - problem.penalty.conjugate(p))[0], 0.0)
