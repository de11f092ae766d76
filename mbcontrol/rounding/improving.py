"""A search on the true objective, guided by its quadratic model.

For a linear model with its whole Hessian that is exact, and one round does. Otherwise the model is
built anew around the best control so far, and damped like a trust region whenever its proposals
fail. A proposal that fails only by a constraint is corrected first, from its true values.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import rest
from ..errors import Breakdown
from ..penalties.modes import Indices
from .candidates import Choice
from .dense.beam import Found, beam
from .dense.descent import best_neighbours
from .dense.quadratic import Quadratic
from .dense.search import prove, search, search_near
from .derivatives import Derivatives
from .merit import Merit, Merits
from .window import Window

_PROPOSALS = 6  # that are evaluated with the state equation in a round
_FEW_CHOICES = 100  # up to which all are evaluated
_MOST_ROUNDS, _MOST_CORRECTIONS = 12, 4
_DAMPINGS = 0.0, 0.3, 3.0, 30.0  # times the mean curvature
_WORTHWHILE = 2e-3  # the relative gain of a round with old derivatives, for another to follow


class Improver:
    """Collective.

    Attributes:
        best, merit: The best choice so far, and its merit.
        bound: On the objective of all choices, where the search has found one.
        is_exact: Whether the model of the search was.
    """

    def __init__(self, merits: Merits, window: Window, relaxed: Array, seeds: list[Choice]) -> None:
        self._merits, self._window, self._relaxed = merits, window, relaxed
        self._comm = merits.problem.model.comm
        self.best, self.merit, self.bound = seeds[0], merits(seeds[0].u), -np.inf
        self._seeds = np.array([window.narrowed(each) for each in seeds])
        self._tried: set[bytes] = set()
        self.is_exact = False

    def run(self, renewals: int, deadline: float | None) -> None:
        """Take derivatives at most that often. With a deadline, go on to prove the best choice."""
        window, self._deadline = self._window, deadline
        at, self._centre = window.levelled(self._relaxed, self.best), window.means(self._relaxed)
        try:
            derivatives = window.derivatives(at)
            self.is_exact, problem = derivatives.is_exact, self._model(at, derivatives)
            if self.is_exact:
                self._solve(problem, derivatives)
                return
            self._corrected(self._ask(problem, partial(self._first, problem)), derivatives)
            for number in range(1, _MOST_ROUNDS):
                at, before = window.levelled(self.best.u, self.best), self.merit
                if is_new := number < renewals:
                    derivatives = window.derivatives(at)
                thoroughly = is_new and not derivatives.is_sketched
                self._improve(self._model(at, derivatives), derivatives, thoroughly=thoroughly)
                least_gain = 0 if thoroughly else self._worthwhile()
                if not self.merit.beats(before._replace(objective=before.objective - least_gain)):
                    return
        except Breakdown:  # a mixture of two controls need not have a state
            return

    def _worthwhile(self) -> float:
        return _WORTHWHILE * abs(self.merit.objective)

    def _model(self, at: Array, derivatives: Derivatives) -> Quadratic:
        return self._window.quadratic(at, derivatives, self.best.u)

    def _ask(self, problem: Quadratic, find: Callable[[], Indices]) -> list[tuple[Choice, Merit]]:
        """Evaluate what rank 0 proposes."""
        proposals, found = None, []
        if self._comm.rank == 0:
            proposals = [(choice, problem.fit(choice).u) for choice in find()]
        rest(self._comm)
        for modes, u in self._comm.bcast(proposals):
            self._tried.add(modes.tobytes())
            choice = self._window.widened(modes, u, self.best)
            found.append((choice, merit := self._merits(choice.u)))
            if merit.beats(self.merit):
                self.best, self.merit = choice, merit
        return found

    def _solve(self, problem: Quadratic, derivatives: Derivatives) -> None:
        """With an exact model, which may only lack some rows of the constraints."""
        figures = [-np.inf, np.inf]

        def find() -> Indices:
            found = search(problem, self._allowed_seeds(problem))
            if self._deadline is not None and self._window.is_whole:
                found = prove(problem, found, self._deadline)
            if problem.keeps_constraints(found.choices[0]):
                figures[:] = found.bound, problem.scores(found.choices[:1])[0]
            return found.choices[:1]

        ((_, merit),) = tried = self._ask(problem, find)
        bound, score = self._comm.bcast(figures)
        if self._window.is_whole and (problem.variation is None or problem.curvature is None):
            self.bound = min(bound, score) - 10 * abs(merit.objective - score)
        self._corrected(tried, derivatives)

    def _allowed_seeds(self, problem: Quadratic) -> Indices:
        """In blocks of intervals a seed can break the rules, but schedules of one mode cannot."""
        first = self._seeds[0, : problem.schedules]
        if problem.rules is not None:
            first = np.where(problem.rules.before < 0, first, problem.rules.before)
        seeds = np.vstack([self._seeds, np.tile(first, problem.intervals)])
        return seeds[problem.allow(seeds)]

    def _first(self, problem: Quadratic) -> Indices:
        if problem.curvature is None and problem.points <= _FEW_CHOICES:
            every: Found = beam(replace(problem, constraints=problem.constraints[:0]), _FEW_CHOICES)
            if every.bound == np.inf:
                return every.choices
        return self._fresh(search(problem, self._allowed_seeds(problem)).choices)

    def _improve(self, problem: Quadratic, derivatives: Derivatives, *, thoroughly: bool) -> None:
        before, own = self.merit, self._window.narrowed(self.best)
        self._seeds = np.vstack([own, self._seeds[:2]])

        def find(damping: float) -> Indices:
            trusted, seeds = _damped(problem, damping), self._allowed_seeds(problem)
            if not thoroughly or damping:
                found = search_near(trusted, seeds[0]).choices
            else:
                found = search(trusted.moved_to(self._centre), seeds).choices
            if not (thoroughly and problem.curvature is None):
                return self._fresh(found)
            return np.vstack([self._fresh(found), self._fresh(around(trusted, 3 * _PROPOSALS))])

        def around(model: Quadratic, count: int) -> Indices:
            return best_neighbours(model, self._allowed_seeds(model)[0], count)

        for damping in _DAMPINGS:
            self._corrected(tried := self._ask(problem, partial(find, damping)), derivatives)
            if self.merit < before:
                return
            is_close = tried and abs(tried[0][1].objective - before.objective) < self._worthwhile()
            if not tried or (is_close and not thoroughly):
                break
        # Where the model misleads, only trials tell.
        if thoroughly and problem.curvature is None and self._merits.is_poor(self.merit):
            self._ask(problem, lambda: self._fresh(around(problem, _FEW_CHOICES), _FEW_CHOICES))

    def _corrected(self, tried: list[tuple[Choice, Merit]], derivatives: Derivatives) -> None:
        """Go on from the first, as long as only its violation keeps it from being the best."""
        (choice, merit), failures = tried[0] if tried else (self.best, Merit(0, np.inf)), 0
        for _ in range(_MOST_CORRECTIONS):
            is_cheaper = self.merit.missed or merit.objective < self.merit.objective
            if not (0 < merit.missed < np.inf and is_cheaper):
                return
            problem, own = self._model(choice.u, derivatives), self._window.narrowed(choice)
            trusted = _damped(problem, _DAMPINGS[failures])
            if not (tried := self._ask(problem, partial(self._repaired, trusted, own))):
                return
            if tried[0][1].missed < merit.missed or derivatives.is_exact:
                choice, merit = tried[0]
            else:
                failures += 1

    def _repaired(self, problem: Quadratic, choice: Indices) -> Indices:
        return self._fresh(search_near(problem, choice).choices)

    def _fresh(self, choices: Indices, most: int = _PROPOSALS) -> Indices:
        return choices[[each.tobytes() not in self._tried for each in choices]][:most]


def _damped(problem: Quadratic, factor: float) -> Quadratic:
    """By that multiple of its mean curvature."""
    size = problem.weights.sum() * problem.centre.shape[1]
    return problem.damped(factor * np.trace(problem.hessian) / size)
