"""The one interior point loop: Mehrotra's predictor and corrector, and Gondzio's correctors.

Each term of the problem has a cone, which does the pointwise half of a step. The KKT system does
the other half, and knows only the cones' derivatives and aims.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...basics.signals import stop_if_signalled
from ...errors import Breakdown
from .. import settings
from ..kkt.system import KKTSystem, Term
from ..problem import Problem
from .newton import StepBudget


class Cone(Protocol):
    """The slacks of a term on this rank, and their multipliers. Nothing communicates.

    Attributes:
        degree: The weight of its barrier. On the central path its complementarity is μ times that.
    """

    degree: float

    def complementarity(self, length: float = 0.0) -> float:
        """After that much of the last move."""

    def linearise(self, dual: Array) -> Array:
        """The term's derivative."""

    def aim(self, mu: float | None) -> Array:
        """The term's value after a full step in which its dual stays.

        The step aims at a complementarity of zero, or at μ less the last move's second-order term.
        """

    def recentre(self, mu: float, length: float) -> Array:
        """Amend the aim so that a move that long leaves no product far from μ; for 0, undo that."""

    def move(self, change: Array) -> float:
        """Find the step for that change of the dual; returns 1 / the length to a bound."""

    def advance(self, length: float) -> None: ...

    def state(self) -> Array:
        """All its variables, with a row for each point."""


class Step(NamedTuple):
    """Its length and its Krylov iterations, and how many steps in a row have been short."""

    length: float
    iterations: int
    short_steps: int


def handover_gamma(problem: Problem, u: Array, gap: float) -> float:
    """At which semismooth Newton takes over from an iterate with that gap."""
    return settings.HANDOVER_GAMMA * gap / (problem.pair(u, u) or np.inf)


class InteriorPoint:
    """Collective.

    Args:
        penalty: Its cone.
        others: The cone of each further term.

    Attributes:
        degree: That of all cones.
        least_gap: The complementarity below which the next step does not aim.
    """

    def __init__(
        self,
        problem: Problem,
        system: KKTSystem,
        penalty: Cone,
        others: Mapping[Cone, Term] | None = None,
    ) -> None:
        self._comm, self.system, self._penalty = problem.model.comm, system, penalty
        self._others, self._cones = (others or {}).items(), [penalty, *(others or {})]
        self.degree = total(self._comm, sum(cone.degree for cone in self._cones))[0] or 1.0
        self.least_gap = 0.0
        self._cheap = (
            settings.CHEAP_SOLVE if problem.model.linear else settings.CHEAP_NONLINEAR_SOLVE
        )

    def gap(self, length: float = 0.0) -> float:
        return total(self._comm, sum(cone.complementarity(length) for cone in self._cones))[0]

    def steps(self, budget: StepBudget | None = None) -> Iterator[Step]:
        """Without end."""
        short_steps = 0
        while True:
            stop_if_signalled(self._comm)
            if budget is not None:
                budget.spend(0.0)
            self._iterations = 0
            self._linearise()
            gap, length = self.gap(), self._direction(None, settings.PREDICTOR_RTOL)
            centring = min(self.gap(length) / gap, 1) ** 3 if gap > 0 else 0.0
            mu = max(centring * gap, self.least_gap) / self.degree
            spent, length = self._iterations, self._direction(mu, settings.CORRECTOR_RTOL)
            if self._iterations - spent <= self._cheap:
                length = self._recentred(mu, length)
            length = self.system.move(length)
            for cone in self._cones:
                cone.advance(length)
            short_steps = short_steps + 1 if length < settings.SHORT_STEP else 0
            yield Step(length, self._iterations, short_steps)

    def _linearise(self) -> None:
        self._derivative = self._penalty.linearise(self.system.p)
        for cone, term in self._others:
            term.derivative = cone.linearise(term.dual)

    def _direction(self, mu: float | None, rtol: float) -> float:
        return self._solve([cone.aim(mu) for cone in self._cones], rtol)

    def _recentred(self, mu: float, length: float) -> float:
        def corrected(hoped: float) -> float:
            aims = [cone.recentre(mu, hoped) for cone in self._cones]
            return self._solve(aims, settings.CORRECTOR_RTOL)

        for _ in range(settings.MOST_CORRECTORS):
            if length > 0.9:
                break
            before, length = length, corrected(min(1.1 * length + 0.15, 1))
            if length < before:
                length = corrected(0)
            if length < 1.02 * before:
                break
        return length

    def _solve(self, aims: list[Array], rtol: float) -> float:
        """Find the direction for the cones' aims, and return the longest step along it."""
        for (_, term), aim in zip(self._others, aims[1:], strict=True):
            term.aim = aim
        dp, size, iterations = self.system.direction(aims[0], self._derivative, rtol)
        if not np.isfinite(size):
            raise Breakdown("diverged", "a step is not finite; check the problem's scaling")
        self._iterations += iterations
        steepness = [self._penalty.move(dp), *(cone.move(t.change) for cone, t in self._others)]
        return 1 / max(largest(self._comm, np.array(steepness)) / settings.TO_BOUNDARY, 1)
