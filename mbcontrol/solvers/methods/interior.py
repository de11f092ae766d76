"""An interior point phase, by Mehrotra's predictor and corrector.

On a large singular arc, semismooth Newton spends most of its steps on finding the arc's rim. This
phase finds it in a number of steps that hardly depends on the problem, with the same linear
systems. Newton's method then takes over again, and makes the values off the arc exactly admissible.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest
from ...basics.signals import stop_if_signalled
from ...errors import Breakdown
from ...penalties.abilities import HasProgram
from ...penalties.programs import Program
from ..cones.penalty import PenaltyCone
from ..problem import Problem, dots
from ..stage import Stage, Stages
from ..termination import Termination
from .newton import NewtonStep, StepBudget

_MOST_STEPS = 60
_MOST_ENTRIES = 3 * 10**7  # shares on one rank; a dozen arrays of them are held
_INSIDE = 0.99  # of the way to a bound
_PREDICTOR, _CORRECTOR = 1e-1, 1e-2  # the relative errors of their solves
# Newton's method finishes in a few steps from a centre this good, and would be slow at a smaller γ.
_HANDOVER = 3.0  # times the tolerance
_MOST_CORRECTORS = 8  # of Gondzio's, which pay where a solve is cheap beside its factorisation
_CHEAP = 2  # iterations
_GAMMA = 3e7  # γ ‖u‖², in units of the gap


def program_of(problem: Problem) -> Program | None:
    """That of the penalty, if it has one that fits into memory. Collective."""
    if not (isinstance(problem.penalty, HasProgram) and problem.penalty.has_kinks):
        return None
    program = problem.penalty.quadratic_program(problem.model.components)
    entries = largest(problem.model.comm, program.width * len(problem.model.weights))
    return program if 1 < entries <= _MOST_ENTRIES else None


class InteriorPoint:
    """It shares the dual iterate with Newton's method, through the step."""

    def __init__(
        self, problem: Problem, step: NewtonStep, termination: Termination, budget: StepBudget
    ) -> None:
        self._problem, self._step, self._termination, self._budget = (
            problem,
            step,
            termination,
            budget,
        )

    def stages(self, program: Program, last: Stage) -> Stages:
        """One for each step, until Newton's method can finish from its control and its γ."""
        problem, step, termination = self._problem, self._step, self._termination
        volume, squared = problem.integrate(
            np.ones(len(last.control)), dots(last.control, last.control)
        )
        barrier = PenaltyCone(program, len(last.control), np.sqrt(squared / volume) or 1.0)
        bounds = volume * barrier.bounds
        u, gamma, short_steps = barrier.control(), last.gamma, 0
        iterations = step.direction(u, np.zeros((*u.shape, u.shape[1])), _CORRECTOR)[2]
        step.move(1.0)
        barrier.fit_duals(step.p)
        barrier.raise_products(max(self._gap(barrier), last.estimate) / bounds)
        for _ in range(_MOST_STEPS):
            stop_if_signalled(problem.model.comm)
            self._budget.spend(gamma)
            length, spent = mehrotra_step(
                problem, step, barrier, partial(self._gap, barrier), bounds
            )
            u, gap = problem.nearest_feasible(barrier.control()), self._gap(barrier)
            objective = step.tracking() + problem.cost(u)
            gamma = min(handover_gamma(problem, u, gap) or last.gamma, last.gamma)
            certify, notes = cache(step.certifier(u, termination.rtol)), {"phase": "interior"}
            yield Stage(gamma, u, [iterations + spent], objective, gap, certify, False, notes)
            iterations, short_steps = 0, short_steps + 1 if length < 0.1 else 0
            is_close = gap <= _HANDOVER * termination.tolerance(objective)
            if is_close or termination.is_near_noise(gap) or short_steps == 5:
                return

    def _gap(self, barrier: PenaltyCone, length: float = 0.0) -> float:
        return self._problem.integrate(barrier.products(length))[0]


class Sides(Protocol):
    """The pointwise half of a step; see `PenaltyCone`."""

    def linearise(self, p: Array) -> Array: ...
    def aim(self, mu: float | None) -> Array: ...
    def recentre(self, mu: float, length: float) -> Array: ...
    def move(self, dp: Array) -> float: ...
    def advance(self, length: float) -> None: ...


def handover_gamma(problem: Problem, u: Array, gap: float) -> float:
    return _GAMMA * gap / (problem.pair(u, u) or np.inf)


def mehrotra_step(
    problem: Problem,
    step: NewtonStep,
    barrier: Sides,
    gap_after: Callable[[float], float],
    bounds: float,
) -> tuple[float, int]:
    """Take a step, and return its length and its Krylov iterations.

    Args:
        gap_after: The sum of the products after that much of the last move.
        bounds: Their weight in all.
    """
    derivative = barrier.linearise(step.p)

    def solve(aim: Array, rtol: float) -> tuple[float, int]:
        dp, curvature, iterations = step.direction(aim, derivative, rtol)
        if not np.isfinite(curvature):
            raise Breakdown("diverged", "a step is not finite; check the problem's scaling")
        steepest = largest(problem.model.comm, barrier.move(dp))
        return 1 / max(steepest / _INSIDE, 1), iterations

    gap = gap_after(0.0)
    length, first = solve(barrier.aim(None), _PREDICTOR)
    centring = min(gap_after(length) / gap, 1) ** 3 if gap > 0 else 0.0
    mu = centring * gap / bounds
    length, second = solve(barrier.aim(mu), _CORRECTOR)
    spent = first + second
    for _ in range(_MOST_CORRECTORS if second <= _CHEAP else 0):
        if length > 0.9:
            break
        before, hoped = length, min(1.1 * length + 0.15, 1)
        length, iterations = solve(barrier.recentre(mu, hoped), _CORRECTOR)
        spent += iterations
        if length < before:
            length, iterations = solve(barrier.recentre(mu, 0), _CORRECTOR)
            spent += iterations
        if length < 1.02 * before:
            break
    barrier.advance(length)
    step.move(length)
    return length, spent
