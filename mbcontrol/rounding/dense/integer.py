"""A choice that keeps all rules and constraints, from HiGHS, where the search has found none."""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from ...basics.checks import Array
from ...penalties.modes import Indices
from ..rules import NONE, Rules
from .constraints import TOLERANCE
from .quadratic import Quadratic

# The nodes make it deterministic. The seconds only bound a root that takes very long.
_EFFORT = {"node_limit": 2000, "time_limit": 20.0, "mip_rel_gap": 0.5}
_MOST_ROUNDS = 8
_MAGNIFIED = 1e3  # so that HiGHS's tolerance of 1e-6 becomes ours


def feasible_choice(problem: Quadratic, near: Indices) -> Indices | None:
    """It changes few points of the given choice. Its modes must be values.

    There is a binary x for each point and mode, and an s ≥ 0 that is 1 where a run of it starts.
    """
    points, modes, count = problem.points, problem.modes, problem.points * problem.modes
    each_point = sparse.kron(sparse.eye_array(points), np.ones((1, modes)))
    fixed = [_rows(each_point, None, 1, 1)]
    if problem.most_on is not None:
        is_on = np.tile([[0, 1]], problem.parts)
        loads = sparse.kron(sparse.eye_array(points // problem.parts), is_on)
        fixed.append(_rows(loads, None, 0, problem.most_on))
    upper = np.ones(2 * count)
    if problem.rules is not None:
        fixed += _of_rules(problem, problem.rules, upper)
    steps = problem.lower - problem.lower[np.arange(points), near, None]
    costs = np.append(problem.weights[:, None] * np.linalg.norm(steps, axis=2), np.zeros(count))
    for _ in range(_MOST_ROUNDS):
        active = problem.constraints.active()
        by_point = active.rows.reshape(len(active), *problem.centre.shape)
        rows = np.einsum("btm,tkm->btk", by_point, problem.lower).reshape(len(active), count)
        sides = active.lower - TOLERANCE / 10, active.upper + TOLERANCE / 10
        own = _rows(sparse.csr_array(_MAGNIFIED * rows), None, *(_MAGNIFIED * s for s in sides))
        found = optimize.milp(
            costs / (costs.max() or 1.0),
            integrality=np.repeat([1, 0], count),
            bounds=optimize.Bounds(0, upper),
            constraints=[*fixed, own],
            options=dict(_EFFORT),
        )
        if found.x is None:
            return None
        choice = found.x[:count].reshape(points, modes).argmax(axis=1)
        if not problem.constraints.activate(problem.controls(choice[None])[0]):
            break
    return choice if problem.allow(choice[None])[0] else None


def _rows(of_x: Any, of_s: Any, lower: Array | float, upper: Array | float) -> Any:
    of_s = sparse.csr_array(of_x.shape) if of_s is None else of_s
    return optimize.LinearConstraint(sparse.hstack([of_x, of_s], "csr"), lower, upper)


def _of_rules(problem: Quadratic, rules: Rules, upper: Array) -> list[Any]:
    """Their rows. What they rule out alone, they put into the upper bounds."""
    shape = intervals, schedules, modes = problem.intervals, problem.schedules, problem.modes
    count, width = problem.points * modes, schedules * modes
    dwell = np.broadcast_to(rules.dwell, shape)
    before = np.broadcast_to(rules.before[:, None] == np.arange(modes), shape[1:])
    clock = np.arange(intervals)[:, None, None]
    may_hold = before | (clock >= rules.wait[:, None])
    upper[:] = np.append(may_hold, clock + dwell <= intervals)
    unit = sparse.eye_array(count)
    rises = unit - sparse.eye_array(count, k=-width)
    recent = sum(
        sparse.diags_array(1.0 * (dwell > lag).ravel()) @ sparse.eye_array(count, k=-lag * width)
        for lag in range(dwell.max())
    )
    found = [
        _rows(rises, -unit, -np.inf, np.append(before, np.zeros(count - width))),
        _rows(-unit, recent, -np.inf, 0),
    ]
    if rules.switches is not None:
        own = sparse.kron(sparse.eye_array(schedules), np.ones((1, modes)))
        starts = sparse.kron(np.ones((1, intervals)), own)
        # The first run is no switch. In a cycle it may stand for one, which is on the safe side.
        most = rules.switches + np.where(rules.before == NONE, not rules.cyclic, 0)
        found.append(_rows(0 * starts, starts, 0, np.maximum(most, rules.before == NONE)))
    return found
