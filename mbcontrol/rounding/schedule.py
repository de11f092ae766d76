"""Sum-up rounding under a dwell time and a limit on switches, by dynamic programming.

The deviation after interval t is the running sum of the relaxed amounts less the chosen ones. The
program minimises Σₜ |deviationₜ|² + Σₜ extra_cost[t, modeₜ].

Its states are the partial schedules that are free to switch, told apart by mode, switches used and
deviation. A switch holds the new mode for the whole dwell time in one move, so the work does not
grow with that time. For each mode and number of switches it keeps the `width` most promising
deviations: the result is optimal if there never were more, and the constraints hold in any case.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..penalties.modes import Indices
from .rules import NONE, Rules

_LONG = 2000  # intervals; more are taken in blocks
_STATES = 50_000  # in all, which sets the width


class _Holds:
    """What holding a mode for `length` intervals from each time adds to a schedule."""

    def __init__(self, amounts: Array, extra_cost: Array, length: int) -> None:
        starts = len(amounts) - length + 1
        self.length = length
        self.relaxed, self.summed, self.cost = np.zeros((3, starts, amounts.shape[1]))
        for k in range(length):
            self.relaxed += amounts[k : k + starts]
            self.summed += self.relaxed
            self.cost += self._squares() + extra_cost[k : k + starts]
        self.chosen, self.summed_chosen = self.relaxed.sum(axis=1), self.summed.sum(axis=1)

    def _squares(self) -> Array:
        chosen = self.relaxed.sum(axis=1, keepdims=True)
        return (self.relaxed**2).sum(axis=1, keepdims=True) + chosen * (chosen - 2 * self.relaxed)

    def costs(self, t: int, states: "_States") -> Array:
        """For each state and each mode."""
        deviation = states.deviation
        common = ((self.length * deviation + 2 * self.summed[t]) * deviation).sum(axis=1)
        return (states.cost + common)[:, None] + (
            self.cost[t] - 2 * self.summed_chosen[t] * deviation
        )


class _States(NamedTuple):
    cost: Array
    deviation: Array
    tags: Indices  # columns: mode, switches, first mode, index of the parent, intervals held

    def advanced(self, t: int, holds: _Holds, parents: Indices, modes: Indices) -> "_States":
        deviation, tags = self.deviation[parents] + holds.relaxed[t], self.tags[parents]
        deviation[np.arange(len(modes)), modes] -= holds.chosen[t]
        tags[:, 1] += modes != tags[:, 0]
        tags[:, 0], tags[:, 3], tags[:, 4] = modes, parents, holds.length
        return _States(holds.costs(t, self)[parents, modes], deviation, tags)


def best_schedule(amounts: Array, rules: Rules, extra_cost: Array | None = None) -> Indices:
    """The mode of each interval, for (intervals, modes) amounts."""
    extra_cost = np.zeros_like(amounts) if extra_cost is None else extra_cost
    if len(amounts) > _LONG and (factor := _block_length(rules, finely=bool(amounts.any()))) > 1:
        starts = factor * np.arange(len(amounts) // factor)
        relaxed, costs = (np.add.reduceat(rows, starts) / factor for rows in (amounts, extra_cost))
        blocks = _unless_limited(relaxed, costs, rules.coarsened(factor, len(starts)))
        return blocks[np.minimum(np.arange(len(amounts)) // factor, len(starts) - 1)]
    return _unless_limited(amounts, extra_cost, rules)


def _block_length(rules: Rules, *, finely: bool) -> int:
    """One that divides all dwell times. Running sums need several blocks to each."""
    dwells = np.ravel(rules.dwell)
    common, longest = np.gcd.reduce(dwells), dwells.min() // (4 if finely else 1)
    return max((n for n in range(1, longest + 1) if common % n == 0), default=1)


def _unless_limited(amounts: Array, extra_cost: Array, rules: Rules) -> Indices:
    schedule = _search(amounts, extra_cost, replace(rules, switches=None, cyclic=False))
    return schedule if rules.allow(schedule)[0] else _search(amounts, extra_cost, rules)


def _search(amounts: Array, extra_cost: Array, rules: Rules) -> Indices:
    intervals, count = amounts.shape
    classes = count * (1 if rules.switches is None else rules.switches + 1)
    width = max(1, _STATES // (intervals * classes)) if amounts.any() or rules.cyclic else 1
    every = np.arange(count)
    dwells = rules.dwell_of(every)
    holds = {n: _Holds(amounts, extra_cost, n) for n in {1, *dwells.tolist()} if n <= intervals}
    entered = {n: dwells == n for n in holds if n in dwells}
    tags = np.column_stack([every, 0 * every, every, 0 * every, 0 * every])
    states = _States(np.zeros(count), np.zeros((count, count)), tags)
    (before,), (wait,) = rules.before, rules.wait
    if before == NONE:
        first_runs = {n: (holds[n], every[own]) for n, own in entered.items()}
    else:
        first_runs = {wait: (_Holds(amounts, extra_cost, wait), rules.before)}
    arriving = {n: [states.advanced(0, run, own, own)] for n, (run, own) in first_runs.items()}
    trail = {}
    for t in range(min(arriving), intervals + 1):
        states = _States(*map(np.concatenate, zip(*arriving.pop(t), strict=True)))
        states = _prune(states, rules, min(entered), width, intervals - t)
        trail[t] = states.tags[:, [0, 3, 4]].astype(np.int32)
        modes, used, first = states.tags.T[:3]
        if t < intervals:
            stayed = states.advanced(t, holds[1], np.arange(len(modes)), modes)
            arriving.setdefault(t + 1, []).append(stayed)
        allowed = modes[:, None] != every
        if rules.switches is not None:
            closing = rules.cyclic & (first[:, None] != every)
            allowed &= used[:, None] + 1 + closing <= rules.switches
        for n, own in entered.items():
            if t + n <= intervals:
                switched = states.advanced(t, holds[n], *np.nonzero(allowed & own))
                arriving.setdefault(t + n, []).append(switched)
    schedule, t, index = np.empty(intervals, dtype=np.intp), intervals, states.cost.argmin()
    while t > 0:
        mode, index, held = trail[t][index]
        schedule[t - held : t], t = mode, t - held
    return schedule


def _prune(states: _States, rules: Rules, dwell: int, width: int, remaining: int) -> _States:
    kind = states.tags[:, 0]
    lasting = np.full(len(kind), float(min(dwell, remaining)))
    if rules.switches is not None:
        kind = kind * (rules.switches + 1) + states.tags[:, 1]
        lasting = np.maximum(lasting, remaining / (rules.switches + 1 - states.tags[:, 1]) / 2)
    # Estimate the cost to go: a deviation persists until later switches can reduce it.
    estimate = states.cost + lasting * np.einsum("nk,nk->n", states.deviation, states.deviation)
    order = np.lexsort((estimate, kind))
    if width > 1:  # of equal states keep the cheapest, which comes first
        signature = np.round(
            states.deviation[order] @ np.cos(np.arange(states.deviation.shape[1])), 9
        )
        label = kind[order] * states.deviation.shape[1] + rules.cyclic * states.tags[order, 2]
        order = order[np.sort(np.unique(label + 1j * signature, return_index=True)[1])]
    kinds = kind[order]
    order = order[np.arange(len(order)) - np.searchsorted(kinds, kinds) < width]
    return _States(states.cost[order], states.deviation[order], states.tags[order])
