"""Breadth-first branch and bound for modes that are values.

With the Hessian as Lᵀ L for a lower triangular L, the objective is a constant plus

    Σₜ ½ |(L (u − centre))ₜ|² + eₜ(modeₜ),    e ≥ 0,

whose t-th term depends on the first t points alone. So a partial sum is the minimum of a convex
relaxation in which the later points are free, and bounds all completions. Only the `width` most
promising choices are kept at each point. The least bound among the others bounds the optimum.

The active constraints enter e with their multipliers. The range that the later points leave to
each rules out choices, or tells how much of its slack is sure to be left.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...basics.checks import Array
from ...penalties.modes import Indices
from .constraints import TOLERANCE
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
    m, rows = problem.centre.shape[1], _Rows(problem)
    factor = linalg.cholesky(problem.damped(damping).matrix[::-1, ::-1], check_finite=False)
    columns = np.ascontiguousarray(factor[::-1, ::-1].T)
    moves = problem.lower - problem.centre[:, None]
    shift = (np.einsum("ij,ij->i", columns, columns) - problem.hessian.diagonal()).reshape(-1, 1, m)
    costs = problem.costs + np.einsum("tkm,tm->tk", moves, problem.slope) + rows.costs
    costs -= (shift * moves**2).sum(axis=2) / 2
    sums = np.array([problem.value + costs.min(axis=1).sum() + rows.constant])
    costs -= costs.min(axis=1, keepdims=True)
    jumps = np.zeros(problem.points) if problem.variation is None else problem.variation.in_sequence

    histories, ahead = Histories.empty(problem), np.zeros((1, len(columns)))
    values, modes, bound = np.zeros((1, rows.count)), np.zeros(1, dtype=np.intp), np.inf
    trail, nothing = [], np.zeros((0, problem.points), dtype=np.intp)
    for t in range(problem.points):
        if is_over():
            return Found(nothing, min(bound, sums.min()))
        increments = moves[t] @ columns[t * m : (t + 1) * m, t * m :]
        squares = ((ahead[:, None, :m] + increments[:, :m]) ** 2).sum(axis=2)
        totals = sums[:, None] + costs[t] + squares / 2
        if jumps[t]:
            steps = problem.lower[t] - problem.lower[t - 1, modes, None]
            totals += jumps[t] * np.linalg.norm(steps, axis=2)
        parents, modes = np.nonzero(histories.allowed(problem, t) & (totals < cutoff))
        values, settled, open_ended = rows.advanced(t, values[parents], modes)
        sums = totals[parents, modes] + settled
        bounds, histories = sums + open_ended, histories.grown(problem, t, parents, modes)
        if not len(kept := np.flatnonzero(bounds < cutoff)):
            return Found(nothing, bound)
        if len(kept) > width:
            kinds = histories.kinds()[kept] if damping else None
            order = kept[_cheapest_first(bounds[kept], kinds, width)]
            bound, kept = min(bound, bounds[order[width:]].min()), np.sort(order[:width])
        sums, parents, modes, values = sums[kept], parents[kept], modes[kept], values[kept]
        histories, ahead = histories.kept(kept), ahead[parents, m:]
        ahead += increments[modes, m:]
        trail.append((parents, modes))
    order = np.argsort(sums, kind="stable")
    if len(order) > _MOST_LEAVES:
        bound = min(bound, sums[order[_MOST_LEAVES]])
    return Found(_traced(trail, order[:_MOST_LEAVES]), bound)


class _Rows:
    """The active constraints, in the order in which the points settle them.

    Attributes:
        costs, constant: Their part of the Lagrangian, for each point and mode, and the rest.
    """

    def __init__(self, problem: Quadratic) -> None:
        active = problem.constraints.active()
        shape = len(active), *problem.centre.shape
        last = (active.rows.reshape(shape).any(axis=2) * np.arange(problem.points)).max(axis=1)
        own = self._own = active[np.argsort(last, kind="stable")]
        self._settled = np.searchsorted(np.sort(last), np.arange(problem.points + 1))
        self._added = np.einsum("btm,tkm->tkb", own.rows.reshape(shape), problem.lower)
        extremes = self._added.min(axis=1), self._added.max(axis=1)
        self._least, self._most = (each.sum(axis=0) - each.cumsum(axis=0) for each in extremes)
        multipliers = own.multipliers
        self._held = np.where(multipliers > 0, own.upper, np.where(multipliers < 0, own.lower, 0))
        self.count, self.costs = len(own), self._added @ multipliers
        self.constant = -multipliers @ self._held

    def advanced(self, t: int, values: Array, modes: Indices) -> tuple[Array, Array, Array]:
        """The rows that are open after the point t; and the cost of the slack of the others, and
        the least of theirs. That is infinite if a row cannot be met.
        """
        first, own = self._settled[t], self._own
        if first == self.count:
            return values, np.zeros(len(modes)), np.zeros(len(modes))
        values += self._added[t, modes, first:]
        least, most = self._least[t, first:], self._most[t, first:]
        is_met = values <= own.upper[first:] + TOLERANCE - least
        is_met &= values >= own.lower[first:] - TOLERANCE - most
        priced, settled = np.flatnonzero(own.multipliers[first:]), self._settled[t + 1] - first
        slacks = self._held[first:][priced] - values[:, priced]
        slacks -= np.clip(slacks, least[priced], most[priced])
        multipliers, is_settled = own.multipliers[first:][priced], priced < settled
        open_ended = np.where(is_met.all(axis=1), slacks @ (multipliers * ~is_settled), np.inf)
        return values[:, settled:], slacks @ (multipliers * is_settled), open_ended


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
