"""Breadth-first branch and bound for modes that are values.

With the Hessian as Lᵀ L for a lower triangular L, the objective is a constant plus

    Σₜ ½ |(L (u − centre))ₜ|² + eₜ(modeₜ),    e ≥ 0,

whose t-th term depends on the first t points alone. So a partial sum is the minimum of a convex
relaxation in which the later points are free, and bounds all completions. Only the `width` most
promising choices are kept at each point. The least bound among the others bounds the optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...basics.checks import Array
from ...penalties.modes import Indices
from .amplitudes import Budgets
from .quadratic import Quadratic
from .tree import Histories

_MOST_LEAVES = 256


class Found(NamedTuple):
    """Complete choices, the best first, and a bound on the score of any other below the cutoff."""

    choices: Indices
    bound: float


def beam(
    problem: Quadratic,
    width: int,
    *,
    damping: float = 0.0,
    cutoff: float = np.inf,
    is_over: Callable[[], bool] = lambda: False,
) -> Found:
    """Search among the choices whose scores are below the cutoff.

    Args:
        damping: Moves that much curvature from the modes' costs into L. The bounds get weaker, but
            expect less of the later points, and so are a better guide. It also has each kind of
            history keep a part of the width.
    """
    m, budgets = problem.centre.shape[1], problem.budgets
    factor = linalg.cholesky(problem.damped(damping).matrix[::-1, ::-1], check_finite=False)
    columns = np.ascontiguousarray(factor[::-1, ::-1].T)
    moves = problem.lower - problem.centre[:, None]
    spending = np.einsum(
        "btm,tkm->tkb", budgets.densities.reshape(-1, *problem.centre.shape), problem.lower
    )
    shift = (np.einsum("ij,ij->i", columns, columns) - problem.hessian.diagonal()).reshape(-1, 1, m)
    costs = (
        problem.costs
        + np.einsum("tkm,tm->tk", moves, problem.slope)
        + spending @ budgets.multipliers
    )
    costs -= (shift * moves**2).sum(axis=2) / 2
    # The bound of each budget that its multiplier belongs to.
    active = np.where(
        budgets.multipliers > 0, budgets.upper, np.where(budgets.multipliers < 0, budgets.lower, 0)
    )
    sums = np.array([problem.value + costs.min(axis=1).sum() - budgets.multipliers @ active])
    costs -= costs.min(axis=1, keepdims=True)
    least, most = (_still_to_come(extreme(spending, axis=1)) for extreme in (np.min, np.max))

    histories, ahead = Histories.empty(problem), np.zeros((1, len(columns)))
    spent, trail, bound = np.zeros((1, len(active))), [], np.inf
    for t in range(problem.points):
        if is_over():
            return Found(np.zeros((0, problem.points), dtype=np.intp), min(bound, sums.min()))
        increments = moves[t] @ columns[t * m : (t + 1) * m, t * m :]
        totals = (
            sums[:, None]
            + costs[t]
            + ((ahead[:, None, :m] + increments[:, :m]) ** 2).sum(axis=2) / 2
        )
        is_open = histories.allowed(problem, t) & (totals < cutoff)
        if len(active):
            after = spent[:, None] + spending[t]
            is_open &= _can_be_feasible(budgets, after + least[t], after + most[t])
        parents, modes = np.nonzero(is_open)
        if not len(parents):
            return Found(np.zeros((0, problem.points), dtype=np.intp), bound)
        sums, histories = totals[parents, modes], histories.grown(problem, t, parents, modes)
        if len(sums) > width:
            order = _cheapest_first(sums, histories.kinds() if damping else None, width)
            bound, kept = min(bound, sums[order[width:]].min()), np.sort(order[:width])
            sums, parents, modes = sums[kept], parents[kept], modes[kept]
            histories = Histories(histories.table[kept])
        ahead = ahead[parents, m:]
        ahead += increments[modes, m:]
        spent = spent[parents] + spending[t, modes]
        trail.append((parents, modes))
    order = np.argsort(sums + (active - spent) @ budgets.multipliers, kind="stable")
    if len(order) > _MOST_LEAVES:
        bound = min(bound, (sums + (active - spent) @ budgets.multipliers)[order[_MOST_LEAVES]])
    return Found(_traced(trail, order[:_MOST_LEAVES]), bound)


def _still_to_come(rows: Array) -> Array:
    return rows.sum(axis=0) - rows.cumsum(axis=0)


def _can_be_feasible(budgets: Budgets, least: Array, most: Array) -> Array:
    return (
        budgets.missed_by(np.clip(np.clip(least, budgets.lower, budgets.upper), least, most)) == 0
    )


def _cheapest_first(sums: Array, kinds: Indices | None, width: int) -> Indices:
    """An order whose first `width` are the cheapest, or the cheapest of each kind in turn."""
    if kinds is None:
        return np.argpartition(sums, width)
    order = np.lexsort((sums, kinds))
    places = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
    return order[np.lexsort((sums[order], places))]


def _traced(trail: list[tuple[Indices, Indices]], leaves: Indices) -> Indices:
    choices = np.empty((len(leaves), len(trail)), dtype=np.intp)
    for t, (parents, modes) in reversed(list(enumerate(trail))):
        choices[:, t], leaves = modes[leaves], parents[leaves]
    return choices
