"""Semismooth Newton on the dual of a linear model.

For the observed state y and p = S*(d − y), the regularised dual objective

    Φ(y) = ½‖y‖² + ∫ g*_γ(p + γ c)

is convex and piecewise quadratic, with gradient y − S u for u = h_γ(p + γ c). Newton's method with
a line search on Φ therefore converges from any start.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...basics.checks import Array
from ...basics.signals import stop_if_signalled
from ...errors import Breakdown
from ..kkt.system import KKTSystem
from ..problem import Problem, blockwise
from .line_search import dual_step_length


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
    system: KKTSystem,
    gamma: float,
    centre: Array | float,
    forcing: Callable[[], float],
) -> Iterator[Iterate]:
    """Take steps without end; each is solved to the relative accuracy forcing()."""
    q = system.p + gamma * centre
    u, derivative = problem.penalty.linearise(q, gamma)
    while True:
        stop_if_signalled(problem.model.comm)
        rtol = forcing()
        dp, curvature, iterations = system.direction(u, derivative, rtol)
        decrement = curvature + problem.pair(dp, blockwise(derivative, dp))
        if not np.isfinite(decrement):
            raise Breakdown("diverged", "a Newton step is not finite; check the problem's scaling")
        length = dual_step_length(problem, gamma, q, u, derivative, dp, decrement)
        system.move(length)
        q = system.p + gamma * centre
        u, derivative = problem.penalty.linearise(q, gamma)
        yield Iterate(q, u, derivative, iterations, length, decrement, curvature * rtol**2)


def step_on_faces(
    problem: Problem,
    system: KKTSystem,
    gamma: float,
    centre: Array | float,
    u: Array,
    subgradient: Array,
    rtol: float,
) -> int:
    """A full step in which each point stays on the face of the penalty where u has it.

    A small γ magnifies any error of p into a jump of h_γ(p). After this step p fits the faces, and
    Newton's method starts near the solution. Returns the iterations.
    """
    q = subgradient + gamma * u
    derivative = problem.penalty.derivative(q, gamma)
    aim = u + blockwise(derivative, system.p + gamma * centre - q)
    iterations = system.direction(aim, derivative, rtol)[2]
    system.move(1.0)
    return iterations


class StepBudget:
    """Counts the steps of a solve. With a limit, it also makes a slow solver give way."""

    def __init__(self, steps: int) -> None:
        self._steps, self._spent = steps, 0
        self.limit()

    def limit(self, steps: float = np.inf, iterations: float = np.inf) -> None:
        """From now on, allow that many Newton steps and Krylov iterations."""
        self._last_step, self._iterations_left = self._spent + steps, iterations

    def count(self, iterations: int) -> None:
        self._iterations_left -= iterations
        if self._iterations_left < 0 or self._spent > self._last_step:
            raise Breakdown("diverged", "another solver will be faster")

    def spend(self, gamma: float) -> None:
        if self._spent == self._steps:
            raise Breakdown(
                "step_limit",
                f"no convergence in {self._steps} Newton steps, at gamma = {gamma:.1e}; "
                "raise max_steps to go on, or raise rtol to accept the gap of the result",
            )
        self._spent += 1
