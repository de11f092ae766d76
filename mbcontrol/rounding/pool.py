"""The admissible controls that the methods find for one problem, and the order of the methods."""

import numpy as np

from ..errors import Breakdown
from ..penalties.modes import Modes
from ..solvers.problem import Problem
from ..solvers.record import Record
from .candidates import Choice, rounded_candidates
from .groups import grouped, products_allowed
from .improving import Improver
from .merit import Merit, Merits
from .repair import with_best_amplitudes, with_corrections, with_margins
from .rules import Rules
from .window import Window

_PRODUCTS_WITH_TIME = 2048  # Hessian products that a time limit allows, to search a whole control


class Pool:
    """It begins with sum-up rounding and the nearest control. Collective.

    Attributes:
        bound: On the objective of all controls that keep the rules and the constraints.
        nearest: The admissible control that is nearest to the relaxed one.
    """

    def __init__(
        self, problem: Problem, relaxed: Record, modes: Modes, rules: Rules | None
    ) -> None:
        self._relaxed, self._modes, self._rules, u = relaxed, modes, rules, relaxed.values
        self._merits = Merits(problem, relaxed)
        first = rounded_candidates(problem, modes, rules, u, self._merits.multipliers)
        self._found = {method: (self._merits(each.u), each) for method, each in first.items()}
        if not np.isfinite(self._merit().objective):
            raise Breakdown(
                "model_failed", "the state equation has no solution for the rounded control"
            )
        self.nearest, self.bound, self._is_exact = first["nearest"], -np.inf, False

    def improve(self, deadline: float | None) -> None:
        modes, has_places = self._modes, self._merits.problem.layout.places > 1
        if modes.curvature is None and has_places and self._merits.is_poor(self._merit()):
            self._correct()
        if modes.curvature is not None and self._merit().missed:
            self._fit_amplitudes()
        self._search(deadline)
        if modes.curvature is None and self._make_room():
            self._search(None)
        if not self._is_exact or self._merits.problem.beta or self._merit().missed:
            self._fit_amplitudes()

    def _merit(self) -> Merit:
        return min(merit for merit, _ in self._found.values())

    def best_method(self) -> str:
        return min(self._found, key=lambda method: self._found[method][0])

    def best(self) -> Choice:
        return self.ranked()[0]

    def ranked(self) -> list[Choice]:
        return [choice for _, choice in sorted(self._found.values(), key=lambda entry: entry[0])]

    def _add(self, method: str, choice: Choice) -> None:
        if all(choice is not known for _, known in self._found.values()):
            entries = [(self._merits(choice.u), choice), self._found.get(method)]
            self._found[method] = min(filter(None, entries), key=lambda entry: entry[0])

    def _correct(self) -> None:
        if self._rules is None:
            return
        u, (before, summed) = self._relaxed.values, self._found["sum-up"]
        for choice in with_corrections(self._merits, self._modes, self._rules, u, summed):
            self._add("sum-up", choice)
            if not self._found["sum-up"][0].objective < 0.9 * before.objective:
                return
            before = self._found["sum-up"][0]

    def _fit_amplitudes(self) -> None:
        problem = self._merits.problem
        # Sum-up rounding switches often, which no amplitudes can make cheap in total variation.
        best, nearest = self.best(), self.nearest
        differs = problem.model.comm.allreduce(bool((best.modes != nearest.modes).any()))
        for choice in [best, nearest] if problem.beta and differs else [best]:
            self._add("fitted amplitudes", with_best_amplitudes(problem, self._modes, choice))

    def _make_room(self) -> bool:
        """If no control keeps the constraints, or only at a high cost. Returns whether it helps."""
        before, u = self._merit(), self._relaxed.values
        cheapest, start = min(self._found.values(), key=lambda entry: entry[0].objective)
        is_dear = before.objective - cheapest.objective > abs(cheapest.objective)
        if not (before.missed or (is_dear and not self._is_exact)):
            return False
        start = self.best() if before.missed else start
        for choice in with_margins(self._merits, self._modes, self._rules, u, start):
            self._add("sum-up within tighter constraints", choice)
            if not self._found["sum-up within tighter constraints"][0].missed:
                break
        return self._merit() < before

    def _search(self, deadline: float | None) -> None:
        problem, relaxed, merit = self._merits.problem, self._relaxed, self._merit()
        products, controls = products_allowed(relaxed), problem.control_count
        if deadline is not None and controls <= _PRODUCTS_WITH_TIME:
            products = max(products, controls)
        is_needed = bool(self._merits.is_poor(merit) or problem.beta)
        is_needed &= self._modes.curvature is None
        groups = grouped(
            problem, self._rules, relaxed.values, self.ranked(), products, is_needed=is_needed
        )
        if groups is None or not problem.model.comm.allreduce(bool((groups.numbers >= 0).any())):
            return
        window = Window(self._merits, self._modes, groups)
        improver = Improver(self._merits, window, relaxed.values, self.ranked())
        renewals = max(2 * products // min(controls, products), 2)
        improver.run(1 if problem.model.linear else 2 if groups.rank else renewals, deadline)
        self._add("search", improver.best)
        self.bound = max(self.bound, improver.bound)
        self._is_exact = window.is_whole and improver.is_exact
