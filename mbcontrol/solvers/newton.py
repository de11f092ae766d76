"""Semismooth Newton on the dual of a linear model.

For the observed state y and p = S*(d − y), the regularised dual objective

    Φ(y) = ½‖y‖² + ∫ g*_γ(p + γ c)

is convex and piecewise quadratic, with gradient y − S u for u = h_γ(p + γ c). Newton's method with
a line search on Φ therefore converges from any start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np

from ..basics.checks import Array
from ..basics.signals import stop_if_signalled
from ..errors import Breakdown
from .line_search import dual_step_length
from .problem import ROUNDING, Certificate, Problem, blockwise
from .referee import Referee
from .stage import Stage

_LEAST_GAMMA = 1e-13  # relative to ‖p‖ / ‖u‖


class NewtonStep(Protocol):
    """Keeps the dual iterate y and solves (I + S D S*) δy = S u − y."""

    p: Array

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        """Find δy, and return δp, ‖δy‖² and the Krylov iterations."""

    def move(self, length: float) -> None:
        """Add that multiple of the last direction."""

    def tracking(self) -> float:
        """½‖y − d‖²."""

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        """A function for the certificate that the present y gives for u.

        If y has not moved by then, the call also rids p of the errors that it has gathered.
        """


@dataclass(frozen=True)
class Iterate:
    """u = h_γ(q) and its derivative after a step, and what that step was."""

    q: Array
    u: Array
    derivative: Array
    iterations: int
    length: float
    decrement: float
    linear_error: float  # an estimate of ‖δy − exact δy‖²


def newton_iterates(
    problem: Problem,
    step: NewtonStep,
    gamma: float,
    centre: Array | float,
    forcing: Callable[[], float],
) -> Iterator[Iterate]:
    """Take steps without end; each is solved to the relative accuracy forcing()."""
    q = step.p + gamma * centre
    u, derivative = problem.penalty.linearise(q, gamma)
    while True:
        stop_if_signalled(problem.model.comm)
        rtol = forcing()
        dp, curvature, iterations = step.direction(u, derivative, rtol)
        decrement = curvature + problem.pair(dp, blockwise(derivative, dp))
        if not np.isfinite(decrement):
            raise Breakdown("diverged", "a Newton step is not finite; check the problem's scaling")
        length = dual_step_length(problem, gamma, q, u, derivative, dp, decrement)
        step.move(length)
        q = step.p + gamma * centre
        u, derivative = problem.penalty.linearise(q, gamma)
        yield Iterate(q, u, derivative, iterations, length, decrement, curvature * rtol**2)


class StepBudget:
    def __init__(self, steps: int) -> None:
        self._steps, self._spent = steps, 0

    def spend(self, gamma: float) -> None:
        if self._spent == self._steps:
            raise Breakdown(
                "step_limit",
                f"no convergence in {self._steps} Newton steps, at gamma = {gamma:.1e}; "
                "raise max_steps to go on, or raise rtol to accept the gap of the result",
            )
        self._spent += 1


class DualNewton:
    """The level solver for linear models."""

    def __init__(
        self,
        problem: Problem,
        step: NewtonStep,
        start: Array | None,
        referee: Referee,
        max_steps: int,
    ) -> None:
        self._problem, self._step, self._start, self._referee = problem, step, start, referee
        self._budget, self._shortfall = StepBudget(max_steps), np.inf

    def first_gamma(self) -> float:
        if not self._problem.penalty.has_kinks:
            return 0.0
        if self._start is not None and (
            gamma := self._problem.warm_gamma(self._start, self._step.p)
        ):
            return gamma
        return 0.1 * self._problem.curvature(self._problem.idle, self._step.p)

    def next_gamma(self, stage: Stage) -> float:
        # The gap falls like γ², so aim just below the tolerance once that is within reach.
        gamma = stage.gamma * float(np.clip(np.sqrt(0.3 / self._shortfall), 0.1, 0.3))
        pull, size = (self._problem.pair(v, v) for v in (self._step.p, stage.control))
        # Below this, the last digits of p would decide the first ones of h_γ(p).
        least = _LEAST_GAMMA * np.sqrt(pull / size) if size > 0 else 0.0
        return min(max(gamma, least), stage.gamma)

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        problem, step, referee = self._problem, self._step, self._referee
        krylov: list[int] = []

        def forcing() -> float:
            if gamma == 0:
                return min(referee.rtol, 1e-2)  # the system is linear, so one step can solve it
            # Kinks spoil accurate steps anyway; tighten only where a level drags on.
            return 1e-6 if exactly else max(0.1 * 0.5 ** max(len(krylov) - 2, 0), 1e-6)

        iterates = newton_iterates(problem, step, gamma, centre, forcing)
        while True:
            self._budget.spend(gamma)
            point = next(iterates)
            krylov.append(point.iterations)
            # The gap is this excess, which only a smaller γ reduces, plus the error of the state.
            cost, excess, noise = problem.fenchel(point.u, step.p)
            objective = step.tracking() + cost
            excess = min(excess, max(objective - problem.least_cost, 0.0))
            tolerance = referee.tolerance(objective, noise)
            self._shortfall = max(excess / tolerance, 1e-30) if tolerance > 0 else 1.0
            exhausted = point.decrement <= max(noise, ROUNDING**2 * problem.idle_tracking)
            if exactly:
                settled = exhausted or point.decrement <= 1e-6 * excess
            elif excess > tolerance:
                settled = exhausted or (point.decrement <= excess and point.length > 0.5)
            else:
                settled = exhausted or (point.length == 1 and point.linear_error <= tolerance)
            if not settled:
                continue
            certify = cache(step.certifier(point.u, referee.rtol))
            stage = Stage(gamma, point.u, krylov, objective, excess, certify, converged=False)
            if excess > tolerance and not referee.is_near_noise(excess):
                return stage
            proof = certify()
            assert proof.gap is not None
            is_at_rest = exhausted or point.decrement <= proof.gap / 100
            if referee.accepts(point.u, proof, is_at_rest=is_at_rest):
                return replace(stage, converged=True)
            if exhausted or (excess > tolerance and proof.gap <= 10 * excess):
                return stage
            iterates = newton_iterates(problem, step, gamma, centre, forcing)  # from the new p
