"""A search on the true objective, guided by its quadratic model.

For a linear model that is exact, and one round does. Otherwise the model is built anew around the
best control so far, and damped like a trust region whenever its proposals fail.
"""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import rest
from ..errors import Breakdown
from ..penalties.modes import Indices
from .candidates import Choice
from .dense.beam import Found, beam
from .dense.neighbours import neighbours
from .dense.quadratic import Quadratic
from .dense.search import prove, search
from .merit import Merit
from .window import Window

_PROPOSALS = 6  # that are evaluated with the state equation in a round
_FEW_CHOICES = 100  # up to which all are evaluated
_MOST_ROUNDS = 12


class Improver:
    """Collective.

    Attributes:
        best, merit: The best choice so far, and its merit.
        bound: On the objective of all choices, where the search has found one.
    """

    def __init__(
        self, merit_of: Merit, window: Window, relaxed: Array, seeds: list[Choice]
    ) -> None:
        self._merit_of, self._window, self._relaxed = merit_of, window, relaxed
        self._comm = merit_of.model.comm
        self.best, self.merit, self.bound = seeds[0], merit_of(seeds[0].u), -np.inf
        self._seeds = np.array([window.narrowed(each) for each in seeds])
        self._tried: set[bytes] = set()

    def run(self, rounds: int, deadline: float | None) -> None:
        """Build the model at most that often. With a deadline, go on to prove the best choice."""
        window, is_exact, self._deadline = self._window, self._merit_of.model.linear, deadline
        at, centre = window.levelled(self._relaxed, self.best), window.means(self._relaxed)
        for number in range(1 if is_exact else min(rounds, _MOST_ROUNDS)):
            try:
                problem = window.quadratic(at)
            except Breakdown:  # a mixture of two controls need not have a state
                return
            if is_exact:
                self._search(problem)
            elif not self._propose(problem, centre, is_first=number == 0) and number > 0:
                return
            at = window.levelled(self.best.u, self.best)

    def _searched(self, problem: Quadratic) -> Found:
        found = search(problem, self._allowed_seeds(problem))
        if self._deadline is not None and self._window.is_whole:
            found, self._deadline = prove(problem, found, self._deadline), None
        return found

    def _search(self, problem: Quadratic) -> None:
        answer = None
        if self._comm.rank == 0:
            found = self._searched(problem)
            answer = (
                found.bound,
                problem.scores(found.choices[:1])[0],
                _fitted(problem, found.choices[:1]),
            )
        rest(self._comm)
        bound, score, proposals = self._comm.bcast(answer)
        (merit,) = self._try(proposals)
        if self._window.is_whole and not self._merit_of.problem.beta and self.merit[0] == 0:
            self.bound = min(bound, score) - 10 * abs(merit[1] - score)

    def _allowed_seeds(self, problem: Quadratic) -> Indices:
        """In blocks of intervals a seed can break the rules, but a single mode cannot."""
        seeds = np.vstack([self._seeds, np.full(problem.points, self._seeds[0, 0])])
        return seeds[problem.allow(seeds)]

    def _propose(self, problem: Quadratic, centre: Array, *, is_first: bool) -> bool:
        """Whether the best choice has improved."""
        before, own = self.merit, self._window.narrowed(self.best)
        for damping in (0.0,) if is_first else (0.0, 0.3, 3.0):
            proposals = None
            if self._comm.rank == 0:
                unit = np.trace(problem.hessian) / problem.weights.sum() / problem.centre.shape[1]
                trusted = problem.damped(damping * unit)
                choices = self._choices(
                    trusted.moved_to(centre) if not damping else trusted, own, is_first
                )
                proposals = _fitted(problem, choices)
            rest(self._comm)
            self._try(self._comm.bcast(proposals))
            if self.merit < before:
                return True
        return False

    def _choices(self, problem: Quadratic, own: Indices, is_first: bool) -> Indices:
        if is_first and problem.curvature is None:
            every: Found = beam(problem, _FEW_CHOICES)
            if every.bound == np.inf and len(every.choices):
                return every.choices
        self._seeds = np.vstack([own, self._seeds[:2]])
        found = [self._searched(problem).choices]
        if not is_first and problem.curvature is None and problem.allow(own[None])[0]:
            around = neighbours(problem, own)
            found.append(around[np.argsort(problem.scores(around), kind="stable")])
        fresh = [
            [each for each in part if each.tobytes() not in self._tried][:_PROPOSALS]
            for part in found
        ]
        return np.array([each for part in fresh for each in part], dtype=np.intp).reshape(
            -1, problem.points
        )

    def _try(self, proposals: list[tuple[Indices, Array]]) -> list[tuple[float, float]]:
        merits = []
        for modes, u in proposals:
            self._tried.add(modes.tobytes())
            choice = self._window.widened(modes, u, self.best)
            merits.append(merit := self._merit_of(choice.u))
            if merit < (self.merit[0], self.merit[1] - 1e-12 * abs(self.merit[1])):
                self.best, self.merit = choice, merit
        return merits


def _fitted(problem: Quadratic, choices: Indices) -> list[tuple[Indices, Array]]:
    return [(choice, problem.fit(choice).u) for choice in choices]
