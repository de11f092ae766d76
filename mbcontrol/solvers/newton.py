"""Semismooth Newton on the dual of a linear model.

For the observed state y and p = S*(d − y), the regularised dual objective

    Φ(y) = ½‖y‖² + ∫ g*_γ(p + γ c)

is convex and piecewise quadratic, with gradient y − S u for u = h_γ(p + γ c). Newton's method with
a line search on Φ therefore converges from any start.
"""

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


class DualNewton:
    """The level solver for linear models."""

    def __init__(
        self, problem: Problem, step: NewtonStep, start: Array | None, rtol: float, max_steps: int
    ) -> None:
        self._problem, self._step, self._start = problem, step, start
        self._rtol, self._max_steps, self._steps = rtol, max_steps, 0
        self._shortfall = np.inf

    def first_gamma(self) -> float:
        return 0.1 * self._problem.curvature(self._problem.zero(), self._step.p)

    def next_gamma(self, stage: Stage) -> float:
        # The gap falls like γ², so aim just below the tolerance once that is within reach.
        return stage.gamma * float(np.clip(np.sqrt(0.3 / self._shortfall), 0.1, 0.3))

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        problem, step = self._problem, self._step
        krylov: list[int] = []
        q = step.p + gamma * centre
        u, derivative = problem.penalty.linearise(q, gamma)
        while True:
            self._count_step(gamma)
            forcing = 1e-6 if exactly else max(1e-2 / 2 ** max(len(krylov) - 5, 0), 1e-6)
            dp, curvature, iterations = step.direction(u, derivative, forcing)
            krylov.append(iterations)
            decrement = curvature + problem.pair(dp, blockwise(derivative, dp))
            length = dual_step_length(problem, gamma, q, u, derivative, dp, decrement)
            step.move(length)
            q = step.p + gamma * centre
            u, derivative = problem.penalty.linearise(q, gamma)

            cost, excess, noise = problem.fenchel(u, step.p)
            objective = step.tracking() + cost
            tolerance = max(problem.tolerance(objective, self._rtol), noise)
            self._shortfall = max(excess / tolerance, 1e-30) if tolerance > 0 else 1.0
            if exactly:
                if decrement > max(1e-6 * excess, noise):
                    continue
            elif excess > tolerance:
                if decrement <= excess and length > 0.5:
                    return Stage(gamma, u, krylov, objective, excess, converged=False)
                continue
            elif length < 1 or curvature * forcing**2 > tolerance:
                continue
            if excess > tolerance:
                return Stage(gamma, u, krylov, objective, excess, converged=False)
            proof = step.certify(u)
            assert proof.gap is not None
            converged = proof.gap <= max(problem.tolerance(proof.objective, self._rtol), noise)
            if converged or decrement <= noise:
                return Stage(gamma, u, krylov, proof.objective, proof.gap, converged)

    def _count_step(self, gamma: float) -> None:
        if self._steps == self._max_steps:
            raise Breakdown(
                "step_limit",
                f"no convergence in {self._steps} Newton steps, at gamma = {gamma:.1e}; "
                "raise max_steps or rtol",
            )
        self._steps += 1
