"""Local search, which takes moves and pairs of moves as long as they lower the objective.

A constraint enters with a weight for its violation. That rises while a local minimum violates it,
and falls after one that is feasible, so that the search crosses the boundary again and again.
"""

import numpy as np
from scipy import sparse

from ...basics.checks import Array
from ...penalties.modes import Indices
from .moves import Moves, Neighbourhood, applied, cuts, within_rules
from .quadratic import Quadratic, first_best

_PAIRED, _MOST_PAIRS = 500, 3000  # the moves that are paired, and the pairs that are looked at
_CRITICAL = 3  # constraints that count in the choice of those pairs
_RISE, _FALL = 2.5, 0.2  # of a weight
_GAIN = 1e-9  # of the objective, below which a move may be due to round-off


def descend(problem: Quadratic, choice: Indices, passes: int, patience: int = 2) -> Indices:
    """The best choice that is met in that many passes over the neighbours.

    Args:
        patience: After so many feasible minima in a row without a gain, it ends.
    """
    if problem.curvature is not None:
        return _with_amplitudes(problem, choice, passes)
    search, score, idle = _Search(problem, choice), problem.scores(choice[None])[0], 0
    is_pressed = False  # whether a constraint has been in the way since the last feasible minimum
    for number in range(passes):
        # The last passes must get back to the feasible side.
        if search.improve() and not (search.is_violated() and number > 0.6 * passes):
            continue
        reached = problem.scores(search.choice[None])[0]
        if has_gained := reached < score - _GAIN * abs(score):
            choice, score = search.choice, reached
        if search.tighten():
            is_pressed = True
            continue
        idle = 0 if has_gained else idle + 1
        if idle >= patience or not (is_pressed or search.is_held_back):
            break
        search.loosen()
    return search.choice if problem.scores(search.choice[None])[0] < score else choice


def best_neighbours(problem: Quadratic, choice: Indices, count: int) -> Indices:
    """About that many, after one move or two, whether they are better or not."""
    found = applied(choice, _Search(problem, choice).best_moves(4 * count))
    found = found[problem.allow(found)]
    return found[np.argsort(problem.scores(found), kind="stable")[:count]]


def _with_amplitudes(problem: Quadratic, choice: Indices, batches: int) -> Indices:
    """Each neighbour takes a fit, so it goes on from the first batch that holds a better one."""
    score, turn, neighbourhood = problem.scores(choice[None])[0], 0, Neighbourhood(problem)
    while batches > 0 and len(around := neighbourhood.choices(choice)):
        parts = np.array_split(around, max(len(around) // 12, 1))
        for part in (parts[turn % len(parts) :] + parts[: turn % len(parts)])[:batches]:
            scores, batches = problem.scores(part), batches - 1
            if scores[best := first_best(scores)] < score - _GAIN * abs(score):
                choice, score = part[best], scores[best]
                break
            turn += 1
        else:
            break
    return choice


def _least(sizes: Array, count: int) -> Indices:
    """The places of that many. Whole numbers decide, so that round-off seldom does."""
    sizes = np.round(sizes)
    limit = np.partition(sizes, count)[count] if len(sizes) > count else np.inf
    places = np.flatnonzero(sizes <= limit)
    return places[np.argsort(sizes[places], kind="stable")[:count]]


class _Search:
    """For modes that are values. A move's effect follows from the gradient and a few entries.

    Attributes:
        is_held_back: Whether the last pass has found a move that only the constraints forbid.
    """

    def __init__(self, problem: Quadratic, choice: Indices) -> None:
        self._problem, self._neighbourhood, self.choice = problem, Neighbourhood(problem), choice
        self._u, self._passes = problem.controls(choice[None])[0], 0
        self._gradient = problem.slope.ravel() + problem.hessian @ (
            self._u - problem.centre.ravel()
        )
        objective, constraints = abs(problem.objectives(choice[None])[0]), problem.constraints
        self._least_gain = _GAIN * objective + 1e-15 * problem.size
        self._all_weights = np.maximum(2 * np.abs(constraints.multipliers), objective)
        self._all_weights += self._least_gain
        constraints.activate(self._u)
        self._take_constraints()

    def _take_constraints(self) -> None:
        constraints = self._problem.constraints
        self._active, self._numbers = constraints.active(), np.flatnonzero(constraints.is_active)
        self._weights = self._all_weights[self._numbers]
        self._columns, self._values = self._active.rows.T.copy(), self._active.rows @ self._u

    def is_violated(self) -> bool:
        return bool(self._active.excess(self._values).any())

    def tighten(self) -> bool:
        """Raise the weights of the violated constraints, and return whether there are any."""
        constraints = self._problem.constraints
        constraints.activate(self._u)
        is_violated = constraints.excess(constraints.rows @ self._u) > 0
        self._all_weights[is_violated] *= _RISE
        self._take_constraints()
        return bool(is_violated.any())

    def loosen(self) -> None:
        self._all_weights *= _FALL
        self._take_constraints()

    def improve(self) -> bool:
        """One pass. Returns whether it has taken any move."""
        problem, self.is_held_back = self._problem, False
        moves, self._passes = self._neighbourhood.moves(self.choice), self._passes + 1
        if problem.variation is not None:  # cuts are dear, so other moves mostly go first
            if self._passes % 3 != 1 and self._take(moves, *self._effects(moves)):
                return True
            moves = sparse.vstack([moves, cuts(problem, self.choice, self._slopes())], "csr")
        effects = self._effects(moves)
        if self._take(moves, *effects):
            return True
        pairs = within_rules(problem, self.choice, self._pairs(moves, *effects, self._least_gain))
        return self._take(pairs, *self._effects(pairs))

    def _slopes(self) -> Array:
        """The gradient, with the weights of violated constraints and the multipliers of others."""
        active = self._active
        pressed = self._weights * np.sign(self._values - active.upper)
        return self._gradient + self._columns @ np.where(
            active.excess(self._values) > 0, pressed, active.multipliers
        )

    def best_moves(self, count: int) -> Moves:
        """With constraints that are all but hard."""
        self._weights = 1e6 * self._weights
        moves = self._neighbourhood.moves(self.choice)
        pairs = self._pairs(moves, *self._effects(moves), least_gain=-np.inf)
        moves = sparse.vstack([moves, within_rules(self._problem, self.choice, pairs)], "csr")
        steps, second, others = self._effects(moves)
        changes = steps @ self._gradient + second + others + self._penalty(steps @ self._columns)
        return moves[_least(changes / self._least_gain, count)]

    def _effects(self, moves: Moves) -> tuple[Moves, Array, Array]:
        """Each one's step in the control, its term of second order, and the other terms' change."""
        problem, width, count = self._problem, self._problem.centre.shape[1], moves.shape[0]
        points, new, lengths = moves.indices, moves.data - 1, width * np.diff(moves.indptr)
        old, owners = self.choice[points], np.repeat(np.arange(count), np.diff(moves.indptr))
        changes = (problem.lower[points, new] - problem.lower[points, old]).ravel()
        columns, starts = (width * points[:, None] + np.arange(width)).ravel(), width * moves.indptr
        steps, second = (
            sparse.csr_array((changes, columns, starts), (count, self._u.size)),
            0.0 * lengths,
        )
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for part in np.array_split(alike, min(len(alike) * length**2 // 10**6 + 1, len(alike))):
                entries = starts[part, None] + np.arange(length)
                at, sizes = columns[entries], changes[entries]
                blocks = problem.hessian[at[:, :, None], at[:, None]]
                second[part] = np.einsum("bi,bij,bj->b", sizes, blocks, sizes) / 2
        others = np.bincount(owners, problem.costs[points, new] - problem.costs[points, old], count)
        if problem.variation is not None:
            others = others + problem.variation.changes(self._u, steps)
        return steps, second, others

    def _penalty(self, images: Array | float = 0.0) -> Array:
        return self._active.excess(self._values + images) @ self._weights

    def _overloads(self, moves: Moves) -> tuple[Moves, Moves]:
        """For each move, the places at which it exceeds the limit on relays, and those it frees."""
        parts, entries = self._problem.parts, moves.tocoo()
        room = self._problem.room(self.choice)
        added = 2 * entries.data - 3, (entries.row, entries.col // parts)
        over, freed = (sparse.csr_array(added, (moves.shape[0], len(room))) for _ in range(2))
        over.data, freed.data = 1.0 * (over.data > room[over.indices]), 1.0 * (freed.data < 0)
        return over, freed

    def _take(self, moves: Moves, steps: Moves, second: Array, others: Array) -> bool:
        """The best, and then the best of those that it leaves as they are, and so on."""
        problem, fixed, before = self._problem, second + others, self.choice
        if problem.most_on is not None:
            fixed[self._overloads(moves)[0].sum(axis=1) > 0] = np.inf
        live = np.flatnonzero(steps @ self._gradient + fixed < self._penalty() - self._least_gain)
        moves, steps, fixed = moves[live], steps[live], fixed[live]
        images, live = steps @ self._columns, np.arange(len(live))
        self.is_held_back |= bool(len(live) and len(self._active))
        while len(live):
            changes = (steps @ self._gradient + fixed)[live]
            changes += self._penalty(images[live]) - self._penalty()
            live, changes = live[changes < -self._least_gain], changes[changes < -self._least_gain]
            if not len(live):
                break
            best = live[first_best(changes)]
            own, new = slice(*moves.indptr[best : best + 2]), self.choice.copy()
            new[moves.indices[own]] = moves.data[own] - 1
            if self.choice is not before and not problem.allow(new[None])[0]:
                live = live[live != best]
                continue
            touched, own = 1.0 * (new != self.choice), slice(*steps.indptr[best : best + 2])
            self._gradient += steps.data[own] @ problem.hessian[steps.indices[own]]
            self._u[steps.indices[own]] += steps.data[own]
            self.choice, self._values = new, self._values + images[best]
            if problem.variation is not None:
                touched += problem.variation.neighbours @ touched
            live = live[(moves @ touched)[live] == 0]
        return self.choice is not before

    def _pairs(
        self, moves: Moves, steps: Moves, second: Array, others: Array, least_gain: float
    ) -> Moves:
        """The most promising, of those moves that cost least if their curvature partly cancels."""
        active, singles = self._active, steps @ self._gradient + second + others
        promise = singles - second / 2 + steps @ (self._columns @ active.multipliers)
        best = _least(promise / self._least_gain, _PAIRED)
        moves, steps = moves[best], steps[best]
        changes = singles[best] + singles[best, None] + steps @ (steps @ self._problem.hessian).T
        images = steps @ self._columns
        effects = np.abs(active.excess(self._values + images) - active.excess(self._values))
        for row in np.argsort(-effects.sum(axis=0) * self._weights, kind="stable")[:_CRITICAL]:
            values = self._values[row] + images[:, row] + images[:, row, None]
            changes += self._weights[row] * active[row : row + 1].excess(values)
        is_open = np.triu((moves @ moves.T).toarray() == 0)
        if self._problem.most_on is not None:
            over, freed = self._overloads(moves)
            is_mended = (over @ freed.T).toarray() == over.sum(axis=1)[:, None]
            is_open &= is_mended & is_mended.T
        if self._problem.variation is None:  # which the two may lower together
            is_open &= changes < self._penalty() - least_gain
        first, second = np.nonzero(is_open)
        best = _least(changes[first, second] / self._least_gain, _MOST_PAIRS)
        return moves[first[best]] + moves[second[best]]
