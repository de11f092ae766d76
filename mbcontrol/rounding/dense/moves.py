"""Small changes of a choice, for local search."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse

from ...basics.checks import Array
from ...penalties.modes import Indices
from ..rules import Rules
from .quadratic import Quadratic

type Edit = tuple[int, int, int]  # the intervals from and to which a mode is put, and that mode
type Moves = Any  # a sparse matrix with a row for each: 1 + the new mode, at the points that change

_NEAR = 9  # modes; of more, a point tries only the closest
_HELD_BACK = 0.3, 0.55, 0.75, 0.88, 0.96  # of the points that would gain, by a trust region
_MOST_CUT_MODES = 6


class Neighbourhood:
    """The moves that keep each schedule's rules. They may exceed the limit on relays."""

    def __init__(self, problem: Quadratic) -> None:
        self._problem = problem
        self._known: dict[int, tuple[bytes, Indices]] = {}

    def moves(self, choice: Indices) -> Moves:
        problem = self._problem
        if problem.rules is None:
            every = np.arange(problem.points)
            points, modes = np.repeat(every, min(problem.modes, _NEAR)), self._near(every, choice)
            found = _moves(choice, np.arange(len(points)), points, modes.ravel())
        else:
            by_schedule = choice.reshape(-1, problem.schedules).T
            new = [self._in_time(*each) for each in enumerate(by_schedule)]
            owners = np.repeat(np.arange(problem.schedules), [len(each) for each in new])
            rows, intervals = np.nonzero((changed := np.vstack(new)) != by_schedule[owners])
            points = intervals * problem.schedules + owners[rows]
            found = _moves(choice, rows, points, changed[rows, intervals])
        handovers = [] if problem.most_on is None else [self._handovers(choice, found)]
        swaps = [self._swaps(choice)] if problem.variation is None else []
        return sparse.vstack([found, *swaps, *handovers], "csr")

    def choices(self, choice: Indices) -> Indices:
        """Where the moves lead, as far as those keep all rules."""
        found = applied(choice, self.moves(choice))
        return found[self._problem.allow(found)]

    def _swaps(self, choice: Indices) -> Moves:
        problem, pairs = self._problem, self._problem.partners
        count = problem.points if problem.rules is None else problem.schedules
        points = pairs[:, :, None] + np.arange(0, problem.points, count)
        rows = np.repeat(np.arange(len(pairs)), points[0].size)
        found = _moves(choice, rows, points.ravel(), choice[points[:, ::-1]].ravel())
        return within_rules(problem, choice, found)

    def _near(self, points: Indices, own: Indices) -> Indices:
        """For each point all modes, or of many the closest to its own."""
        problem = self._problem
        if problem.modes <= _NEAR:
            return np.tile(np.arange(problem.modes), (len(points), 1))
        ends = np.nan_to_num(problem.upper[points] + problem.lower[points], posinf=0, neginf=0)
        distances = ((ends - ends[np.arange(len(points)), own, None]) ** 2).sum(axis=2)
        return np.argsort(distances, axis=1, kind="stable")[:, :_NEAR]

    def _in_time(self, schedule: int, modes: Indices) -> Indices:
        """Other schedules, which are kept as long as this one stays."""
        problem, key = self._problem, modes.tobytes()
        assert problem.rules is not None
        if self._known.get(schedule, (None,))[0] != key:
            rules, clock = problem.rules.at([schedule]), np.arange(len(modes))
            near = self._near(clock * problem.schedules + schedule, modes)
            edits = np.array(list(_edits(modes.tolist(), near.tolist(), rules)))
            found = np.tile(modes, (len(edits), 1))
            for start, stop, mode in edits.transpose(1, 2, 0)[..., None]:
                found = np.where((start <= clock) & (clock < stop), mode, found)
            found = found[rules.allow(found) & (found != modes).any(axis=1)]
            distinct = np.unique(found @ np.cos(clock), return_index=True)[1]
            self._known[schedule] = key, found[np.sort(distinct)]
        return self._known[schedule][1]

    def _handovers(self, choice: Indices, moves: Moves) -> Moves:
        """Each move that only switches a relay on, in a full place, as another goes off."""
        problem, parts = self._problem, self._problem.parts
        is_full = np.repeat(problem.room(choice) == 0, parts)
        blocked = moves[np.flatnonzero(((moves == 2) @ is_full) & ((moves == 1).sum(axis=1) == 0))]
        entries, found = (blocked == 2).tocoo(), []
        for turn in range(1, parts):
            others = entries.col - entries.col % parts + (entries.col + turn) % parts
            is_idle = np.bincount(entries.row, is_full[others] > choice[others], blocked.shape[0])
            off = sparse.csr_array((choice[others], (entries.row, others)), blocked.shape)
            off.eliminate_zeros()
            found.append((blocked + off)[np.flatnonzero(is_idle == 0)])
        return within_rules(problem, choice, sparse.vstack([blocked[:0], *found], "csr"))


def _edits(modes: list[int], near: list[list[int]], rules: Rules) -> Iterator[tuple[Edit, Edit]]:
    """Move a switch or two, change or remove a run, or put a short one in."""
    switches, none = (np.flatnonzero(np.diff(modes)) + 1).tolist(), (0, 0, 0)

    def shifted(at: int, by: int) -> Edit:
        return (at, at + by, modes[at - 1]) if by > 0 else (at + by, at, modes[at])

    strides = [2**k for k in range(max(len(modes) // 8, 2).bit_length())]
    yield from ((shifted(at, s * by), none) for at in switches for by in strides for s in (1, -1))
    runs = list(pairwise([0, *switches, len(modes)]))
    yield from (((a, b, k), none) for a, b in runs for k in near[a])
    span = len(switches) if len(switches) <= 8 else 3
    for n, first in enumerate(switches):
        for second, (s, t) in product(switches[n + 1 : n + span], product((1, -1), repeat=2)):
            yield from ((shifted(first, s * by), shifted(second, t * by)) for by in strides[:3:2])
    dwell = rules.dwell_of(np.array(near)).tolist()
    for start in range(0, len(modes), max(len(modes) // 32, 1)):
        lasting = zip(near[start], dwell[start], strict=True)
        yield from (((start, start + length, k), none) for k, length in lasting)


def cuts(problem: Quadratic, choice: Indices, gradient: Array) -> Moves:
    """The steps of sequential linear integer programming, and their connected parts.

    Each lowers the linearised objective with the total variation as far as one mode can. The trust
    region enters by its multiplier, for which several values are tried.
    """
    variation, every = problem.variation, np.arange(problem.points)
    assert variation is not None
    u = problem.lower[every, choice]
    steps = problem.lower - u[:, None]
    costs = np.einsum("tkm,tm->tk", steps, gradient.reshape(u.shape)) + problem.costs
    costs -= problem.costs[every, choice, None]
    sizes, found = problem.weights[:, None] * (steps**2).sum(axis=2), [_moves(choice, [], [], [])]
    for mode in np.argsort(np.minimum(costs, 0).sum(axis=0), kind="stable")[:_MOST_CUT_MODES]:
        cost, size = costs[:, mode], sizes[:, mode]
        rates = -cost[cost < 0] / size[cost < 0]
        multipliers = np.append(0, np.quantile(rates, _HELD_BACK) if len(rates) else [])
        subsets = variation.best_subsets(
            u, problem.lower[:, mode], cost + np.outer(multipliers, size)
        )
        rows, points = np.nonzero(subsets := subsets & (choice != mode))
        if len(points):
            # Successive steps share many parts, which the sum of a part's points tells apart.
            rows = np.append(rows, len(subsets) + variation.pieces(subsets))
            points, signatures = np.tile(points, 2), np.bincount(rows, np.cos(np.tile(points, 2)))
            is_first = np.isin(rows, np.unique(signatures, return_index=True)[1])
            found.append(
                _moves(choice, rows[is_first], points[is_first], mode + 0 * rows[is_first])
            )
    return within_rules(problem, choice, sparse.vstack(found, "csr"))


def within_rules(problem: Quadratic, choice: Indices, moves: Moves) -> Moves:
    """Those that keep the rules of each schedule that they change."""
    if problem.rules is None:
        return moves
    entries, count = moves.tocoo(), problem.schedules
    intervals, schedules = np.divmod(entries.col, count)
    pairs, rows = np.unique(entries.row.astype(np.intp) * count + schedules, return_inverse=True)
    changed = choice.reshape(-1, count).T[pairs % count]
    changed[rows, intervals] = entries.data - 1
    is_broken = ~problem.rules.at(pairs % count).allow(changed)
    return moves[np.flatnonzero(np.bincount(pairs // count, is_broken, moves.shape[0]) == 0)]


def applied(choice: Indices, moves: Moves) -> Indices:
    """The choice after each."""
    return np.where((new := moves.toarray()) > 0, new - 1, choice)


def _moves(choice: Indices, rows: Any, points: Any, modes: Any) -> Moves:
    """From their entries, without those that change nothing."""
    rows, points, modes = (np.asarray(each, dtype=np.intp) for each in (rows, points, modes))
    differs = modes != choice[points]
    present, rows = np.unique(rows[differs], return_inverse=True)
    entries = modes[differs] + 1, (rows, points[differs])
    return sparse.csr_array(entries, (len(present), len(choice)))
