"""Semismooth Newton on the dual of a linear model.

For the observed state y and p = S*(d − y), the regularised dual objective

    Φ(y) = ½‖y‖² + ∫ g*_γ(p + γ c)

is convex and piecewise quadratic, with gradient y − S u for u = h_γ(p + γ c). Newton's method with
a line search on Φ therefore converges from any start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Protocol

import numpy as np

from .._checks import Array
from ..errors import Breakdown
from .line_search import dual_step_length
from .problem import Certificate, Problem, blockwise
from .stage import Stage


class NewtonStep(Protocol):
    """Keeps the dual iterate y and solves (I + S D S*) δy = S u − y."""

    p: Array

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        """Find δy, and return δp, ‖δy‖² and the Krylov iterations."""

    def move(self, length: float) -> None:
        """Add that multiple of the last direction."""

    def tracking(self) -> float:
        """½‖y − d‖²."""

    def certify(self, u: Array) -> Certificate:
        """The certificate that y gives for u."""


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
    forcing: Callable[[int], float],
) -> Iterator[Iterate]:
    """Take steps without end; step k is solved to the relative accuracy forcing(k)."""
    q = step.p + gamma * centre
    u, derivative = problem.penalty.linearise(q, gamma)
    for number in count():
        dp, curvature, iterations = step.direction(u, derivative, forcing(number))
        decrement = curvature + problem.pair(dp, blockwise(derivative, dp))
        if not np.isfinite(decrement):
            raise Breakdown("diverged", "a Newton step is not finite; check the problem's scaling")
        length = dual_step_length(problem, gamma, q, u, derivative, dp, decrement)
        step.move(length)
        q = step.p + gamma * centre
        u, derivative = problem.penalty.linearise(q, gamma)
        error = curvature * forcing(number) ** 2
        yield Iterate(q, u, derivative, iterations, length, decrement, error)


class StepBudget:
    def __init__(self, steps: int) -> None:
        self._steps, self._spent = steps, 0

    def spend(self, gamma: float) -> None:
        if self._spent == self._steps:
            raise Breakdown(
                "step_limit",
                f"no convergence in {self._steps} Newton steps, at gamma = {gamma:.1e}; "
                "raise max_steps or rtol",
            )
        self._spent += 1


class DualNewton:
    """The level solver for linear models."""

    def __init__(
        self, problem: Problem, step: NewtonStep, start: Array | None, rtol: float, max_steps: int
    ) -> None:
        self._problem, self._step, self._start, self._rtol = problem, step, start, rtol
        self._budget, self._shortfall = StepBudget(max_steps), np.inf

    def first_gamma(self) -> float:
        if not self._problem.penalty._has_kinks:
            return 0.0
        if self._start is not None and (
            gamma := self._problem.warm_gamma(self._start, self._step.p)
        ):
            return gamma
        return 0.1 * self._problem.curvature(self._problem.zero(), self._step.p)

    def next_gamma(self, stage: Stage) -> float:
        # The gap falls like γ², so aim just below the tolerance once that is within reach.
        return stage.gamma * float(np.clip(np.sqrt(0.3 / self._shortfall), 0.1, 0.3))

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        def forcing(steps: int) -> float:
            if gamma == 0:
                return min(self._rtol, 1e-2)  # the system is linear, so one step can solve it
            # Kinks spoil accurate steps anyway; tighten only where a level drags on.
            return 1e-6 if exactly else max(0.1 / 2 ** max(steps - 2, 0), 1e-6)

        problem, step = self._problem, self._step
        iterates = newton_iterates(problem, step, gamma, centre, forcing)
        krylov: list[int] = []
        while True:
            self._budget.spend(gamma)
            point = next(iterates)
            krylov.append(point.iterations)
            # The gap is this excess, which only a smaller γ reduces, plus the error of the state.
            cost, excess, noise = problem.fenchel(point.u, step.p)
            objective = step.tracking() + cost
            tolerance = problem.tolerance(objective, self._rtol, noise)
            self._shortfall = max(excess / tolerance, 1e-30) if tolerance > 0 else 1.0
            exhausted = point.decrement <= noise
            if exactly:
                settled = exhausted or point.decrement <= 1e-6 * excess
            elif excess > tolerance:
                settled = point.decrement <= excess and point.length > 0.5
            else:
                settled = exhausted or (point.length == 1 and point.linear_error <= tolerance)
            if not settled:
                continue
            if excess > tolerance:
                return Stage(gamma, point.u, krylov, objective, excess, converged=False)
            proof = step.certify(point.u)
            assert proof.gap is not None
            converged = proof.gap <= problem.tolerance(proof.objective, self._rtol, noise)
            if converged or exhausted:
                return Stage(gamma, point.u, krylov, proof.objective, proof.gap, converged)
