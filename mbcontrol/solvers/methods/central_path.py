"""Mehrotra's method on the penalty and the constraints together.

Bounds on a state have measures as multipliers, and their active sets move by a layer of nodes in
each Newton step. The central path does not depend on the mesh in that way. At its end the springs
stay as they are, and semismooth Newton makes the control exactly admissible off the arcs.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...basics.signals import stop_if_signalled
from ...errors import Breakdown
from ...linalg.matrices import Owner
from ...models.abilities import HasSaddle
from ...objectives.limits import FEASIBLE, Limits, relative_violation
from ..cones.box import Box
from ..cones.penalty import PenaltyCone
from ..kkt.constrained import ConstrainedStep
from ..kkt.full_space import System
from ..problem import Problem
from ..scaling import Scales, infeasible
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .continuation import continuation
from .interior import handover_gamma, mehrotra_step, program_of
from .newton import StepBudget
from .semismooth import DualNewton

_MOST_STEPS = 150
_SHORT, _PATIENCE = 0.1, 8  # a step's length, and how many such in a row are a standstill
_HANDOVER = 0.2  # times the tolerance
_NEAR = 100  # times the tolerance; from there Newton's method may finish a path that stands still
_HELD_BACK = 5  # the estimate of the gap over the sum of the products
_DRAG = 1e-6  # of the energy; it keeps the Newton systems within the reach of double precision
_SOFT = 1e-8  # the least compliance of the springs that Newton's method meets
_GIVE = 1e-8  # the compliance with which the least violation is sought


def has_central_path(problem: Problem) -> bool:
    """Collective."""
    has_barrier = not problem.penalty.has_kinks or program_of(problem) is not None
    return has_barrier and isinstance(problem.model, HasSaddle)


class _Smooth:
    """In place of the barrier of a penalty that has no kinks."""

    bounds = 0

    def __init__(self, problem: Problem, u: Array) -> None:
        self._penalty, self._u = problem.penalty, u

    def control(self) -> Array:
        return self._u

    def state(self) -> Array:
        return self._u

    def restore(self, state: Array) -> None:
        self._u = state

    def products(self, length: float = 0.0) -> Array:
        return np.zeros(len(self._u))

    def ease(self) -> None:
        pass

    def linearise(self, p: Array) -> Array:
        self._aim, self._derivative = self._penalty.linearise(p, 0.0)
        return self._derivative

    def aim(self, mu: float | None) -> Array:
        return self._aim

    def recentre(self, mu: float, length: float) -> Array:
        return self._aim

    def move(self, dp: Array) -> float:
        self._du = self._aim + np.einsum("nij,nj->ni", self._derivative, dp) - self._u
        return 0.0

    def advance(self, length: float) -> None:
        self._u = self._u + length * self._du


class _Iterate:
    """The two barriers, and the step between them, as the one that `mehrotra_step` takes."""

    def __init__(
        self, problem: Problem, barrier: PenaltyCone | _Smooth, box: Box, step: ConstrainedStep
    ) -> None:
        self._problem, self.barrier, self.box, self.step = problem, barrier, box, step

    def gap(self, length: float = 0.0) -> float:
        local = self._problem.model.weights @ self.barrier.products(length) + self.box.products(
            length
        )
        return total(self._problem.model.comm, local)[0]

    def linearise(self, p: Array) -> Array:
        self.step.attach(self.box.linearise())
        return self.barrier.linearise(p)

    def aim(self, mu: float | None) -> Array:
        self.step.rest_at(self.box.rest(self.step.multipliers, mu))
        return self.barrier.aim(mu)

    def recentre(self, mu: float, length: float) -> Array:
        self.step.rest_at(self.box.recentre(self.step.multipliers, mu, length))
        return self.barrier.recentre(mu, length)

    def move(self, dp: Array) -> float:
        return max(self.barrier.move(dp), self.box.move(self.step.change))

    def advance(self, length: float) -> None:
        self.barrier.advance(length)
        self.box.advance(length)


class CentralPath(Owner):
    """Collective. It raises Breakdown with the status "diverged" if another method should try."""

    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        system_for: Callable[[Any], System],
        termination: Termination,
        budget: StepBudget,
    ) -> None:
        super().__init__()
        self._problem, self._limits, self._program = problem, limits, program_of(problem)
        self._system_for, self._termination, self._budget = system_for, termination, budget

    def stages(self, start: Start) -> Stages:
        problem = self._problem
        self._scales = Scales(problem, self._limits, problem.idle)
        iterate = self._first_iterate(0.0, start.memory)
        last = yield from self._follow(iterate, self._is_optimal)
        if last is not None:
            yield from self._finish(iterate, last)
        self.destroy()
        iterate = self._first_iterate(_GIVE, {})
        goal = 1e-7 * iterate.gap()
        last = yield from self._follow(
            iterate, lambda stage, _: stage.estimate <= goal, is_elastic=True
        )
        u = problem.nearest_feasible(iterate.barrier.control())
        if self._scales.proves_infeasible(u, iterate.step.multipliers):
            raise infeasible(problem)
        raise Breakdown("diverged", "the interior point method has come to a standstill")

    def _first_iterate(self, give: float, memory: dict[str, Array]) -> _Iterate:
        problem, limits, scales = self._problem, self._limits, self._scales
        volume = problem.integrate(np.ones(len(problem.idle)))[0]
        barrier: PenaltyCone | _Smooth = _Smooth(problem, problem.idle)
        if self._program is not None:
            barrier = PenaltyCone(
                self._program, len(problem.idle), scales.size, _DRAG * scales.energy / volume
            )
        box = Box(
            limits, scales.springs(), scales.spans[limits.owners], volume * limits.shares, give
        )
        self._bounds = volume * barrier.bounds + total(problem.model.comm, box.weight)[0] or 1.0
        if is_resumed := "barrier" in memory:
            barrier.restore(memory["barrier"])
            box.restore(memory["rows"][:, 1:])
        step = self.keep(ConstrainedStep(problem, limits, barrier.control(), self._system_for))
        if is_resumed:
            step.take(memory["rows"][:, 0])
            return _Iterate(problem, barrier, box, step)
        mu = (scales.energy + step.tracking()) / (give or 1.0) / self._bounds
        box.start(step.values(barrier.control()), mu)
        step.take(box.multipliers())
        if isinstance(barrier, PenaltyCone):
            barrier.fit_duals(step.p)
            barrier.raise_products(mu)
        return _Iterate(problem, barrier, box, step)

    def _follow(
        self,
        iterate: _Iterate,
        is_done: Callable[[Stage, float], bool],
        *,
        is_elastic: bool = False,
    ) -> Generator[Stage, None, Stage | None]:
        """Returns the last stage; or None at a standstill, or if the constraints cannot be met."""
        problem, step, short_steps, estimates = self._problem, iterate.step, 0, []
        for _ in range(_MOST_STEPS):
            stop_if_signalled(problem.model.comm)
            self._budget.spend(0.0)
            length, iterations = mehrotra_step(problem, step, iterate, iterate.gap, self._bounds)
            stage, infeasibility = self._stage(iterate, iterations, is_elastic)
            yield stage
            if is_done(stage, infeasibility):
                return stage
            estimates.append(stage.estimate)
            if stage.estimate > _HELD_BACK * iterate.gap() and length > 0.5 and not step.is_rough:
                iterate.barrier.ease()
            if min(estimates) > 0.7 * min(estimates[: -2 * _PATIENCE], default=np.inf):
                is_near = stage.estimate <= _NEAR * self._termination.tolerance(stage.objective)
                return stage if is_near and infeasibility <= FEASIBLE else None
            short_steps = short_steps + 1 if length < _SHORT else 0
            is_suspect = length < 0.5 and infeasibility > FEASIBLE and not is_elastic
            if short_steps == _PATIENCE or (
                is_suspect and self._scales.proves_infeasible(stage.control, step.multipliers)
            ):
                break
        return None

    def _stage(self, iterate: _Iterate, iterations: int, is_elastic: bool) -> tuple[Stage, float]:
        problem, limits, step = self._problem, self._limits, iterate.step
        u = problem.nearest_feasible(iterate.barrier.control())
        v, prices = step.values(u), step.multipliers
        lag = total(problem.model.comm, np.abs(prices * iterate.box.misses(v, prices)).sum())[0]
        # The products tell the penalty's part of the gap only as far as the drag has let go.
        is_told = is_elastic or step.is_rough
        gap = max(iterate.gap(), 0.0 if is_told else problem.fenchel(u, step.p)[1])
        violations = limits.violations(v)
        rows = np.column_stack([prices, iterate.box.state()])
        memory = {
            "barrier": (problem.layout.ids(), iterate.barrier.state()),
            "rows": (limits.ids, rows),
        }
        stage = Stage(
            0.0,
            u,
            [iterations],
            step.tracking() + problem.cost(u),
            gap + lag,
            cache(step.certifier(u, self._termination.rtol)),
            converged=False,
            notes={"phase": "interior", "violation": float(violations.max())},
            memory={} if is_elastic else memory,
        )
        return stage, relative_violation(violations, step.ranges(u))

    def _is_optimal(self, stage: Stage, infeasibility: float) -> bool:
        termination = self._termination
        is_close = stage.estimate <= _HANDOVER * termination.tolerance(stage.objective)
        return infeasibility <= FEASIBLE / 10 and (
            is_close or termination.is_near_noise(stage.estimate)
        )

    def _finish(self, iterate: _Iterate, last: Stage) -> Stages:
        """It ends only by a stage that has converged, or by a Breakdown."""
        problem, step, u = self._problem, iterate.step, last.control
        step.attach(iterate.box.linearise() + _SOFT / self._scales.springs())
        step.rest_at(iterate.box.held(step.multipliers))
        gamma = None
        if problem.penalty.has_kinks:
            largest_useful = 0.1 * problem.curvature(u, step.p)
            gamma = 10 * min(
                handover_gamma(problem, u, 10 * last.estimate) or np.inf, largest_useful
            )
        newton = DualNewton(problem, step, u, self._termination, self._budget)
        for stage in continuation(newton, Start(u, gamma)):
            violation = float(self._limits.violations(step.values(stage.control)).max())
            yield replace(stage, notes={"violation": violation}, memory=last.memory)
