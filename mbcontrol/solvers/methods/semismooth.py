"""The level solver for linear models."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...penalties.programs import Program
from .. import settings
from ..cones.penalty import PenaltyCone
from ..kkt.system import ModelSystem
from ..problem import ROUND_OFF, Problem, dots
from ..stage import Stage, Stages
from ..termination import Termination
from .interior import InteriorPoint, handover_gamma
from .newton import StepBudget, newton_iterates


class DualNewton:
    """Semismooth Newton for one γ after another, with an interior point phase where that pays."""

    def __init__(
        self,
        problem: Problem,
        system: ModelSystem,
        start: Array | None,
        termination: Termination,
        budget: StepBudget,
    ) -> None:
        self._problem, self._system, self._start = problem, system, start
        self._termination, self._budget, self._shortfall, self._levels = (
            termination,
            budget,
            np.inf,
            0,
        )
        # None once it has been used, as it has if there are constraints.
        self._program = problem.program if problem.constraints is None else None
        self._arcs: list[float] = []  # the fraction of the points off the set, after each level

    def first_gamma(self) -> float:
        if not self._problem.penalty.has_kinks:
            return 0.0
        if self._start is not None and (
            gamma := self._problem.warm_gamma(self._start, self._system.p)
        ):
            return gamma
        return 0.1 * self._problem.curvature(self._problem.idle, self._system.p)

    def next_gamma(self, stage: Stage) -> float:
        # The gap falls like γ², so aim just below the tolerance once that is within reach.
        gamma = stage.gamma * float(np.clip(np.sqrt(0.3 / self._shortfall), 0.1, 0.3))
        slope, size = (self._problem.pair(v, v) for v in (self._system.p, stage.control))
        least = settings.LEAST_GAMMA * np.sqrt(slope / size) if size > 0 else 0.0
        return min(max(gamma, least), stage.gamma)

    def shortcut(self, stage: Stage) -> Stages:
        """The interior point phase, if levels are slow or a large arc persists."""
        if (program := self._program) is None:
            return
        layout, steps, arcs = self._problem.layout, len(stage.krylov), self._arcs
        arcs.append(self._problem.off_set(stage.control) / (layout.places * layout.rounds))
        persists = len(arcs) >= 4 and arcs[-1] > max(0.7 * arcs[-2], 0.1) and not layout.is_table
        # The rims between values are off the set too, but they narrow with γ, and an arc does not.
        is_arc = layout.is_table or arcs[-1] > (0.4 * arcs[-2] if len(arcs) > 1 else 0.2)
        is_slow = is_arc and self._is_slow(steps, settings.SLOW_LEVEL, 1e4)
        is_slow = is_slow or self._is_slow(steps, settings.LONG_LEVEL, 1)
        if is_slow or (persists and self._shortfall > 1e6):
            self._program = None
            yield from self._interior_phase(program, stage)

    def _interior_phase(self, program: Program, last: Stage) -> Stages:
        """On a large singular arc, semismooth Newton spends most of its steps on finding the rim.

        This phase finds it in a number of steps that hardly depends on the problem, with the same
        system. Newton's method then goes on, and makes the values off the arc exactly admissible.
        """
        problem, system, termination, u = (
            self._problem,
            self._system,
            self._termination,
            last.control,
        )
        volume, squared = problem.integrate(np.ones(len(u)), dots(u, u))
        cone = PenaltyCone(program, problem.model.weights, np.sqrt(squared / volume) or 1.0)
        interior = InteriorPoint(problem, system, cone)
        spent = system.direction(cone.control(), 0 * self._derivative, settings.CORRECTOR_RTOL)[2]
        system.move(1.0)
        cone.start(system.p, 0.0)
        cone.start(system.p, max(interior.gap(), last.estimate) / interior.degree)
        for taken in islice(interior.steps(self._budget), settings.PHASE_STEPS):
            u, gap = problem.nearest_feasible(cone.control()), interior.gap()
            objective = system.value() + problem.cost(u)
            gamma = min(handover_gamma(problem, u, gap) or last.gamma, last.gamma)
            certify, notes = cache(system.certifier(u, termination.rtol)), {"phase": "interior"}
            yield Stage(gamma, u, [spent + taken.iterations], objective, gap, certify, False, notes)
            spent, is_stalled = 0, taken.short_steps == settings.PHASE_SHORT_STEPS
            is_close = gap <= settings.PHASE_HANDOVER * termination.tolerance(objective)
            if is_close or termination.is_near_noise(gap) or is_stalled:
                return

    def _is_slow(self, steps: int, limit: int, shortfall: float) -> bool:
        limit *= 2 if self._problem.layout.is_table else 1  # few controls make Newton steps cheap
        if self._program is None or steps < limit or self._shortfall <= shortfall:
            return False
        moving = self._derivative.any(axis=(1, 2))
        arc, points = total(self._problem.model.comm, moving.sum(), len(moving))
        return arc >= settings.LARGE_ARC * points

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        problem, system, termination = self._problem, self._system, self._termination
        krylov: list[int] = []
        self._levels += 1

        def forcing() -> float:
            if gamma == 0:
                return min(termination.rtol, 1e-2)  # the system is linear, so one step can solve it
            # Kinks spoil accurate steps anyway; tighten only where a level takes long.
            return 1e-6 if exactly else max(0.1 * 0.5 ** max(len(krylov) - 2, 0), 1e-6)

        iterates = newton_iterates(problem, system, gamma, centre, forcing)
        while True:
            self._budget.spend(gamma)
            point = next(iterates)
            krylov.append(point.iterations)
            self._budget.count(point.iterations)
            self._derivative = point.derivative
            if len(krylov) == settings.ENDLESS_LEVEL or self._levels == settings.ENDLESS_LEVEL:
                termination.look_closer()
            # The gap is this excess, which only a smaller γ reduces, plus the error of the state.
            cost, excess, noise = problem.fenchel(point.u, system.p)
            objective = system.value() + cost
            excess = min(excess, max(objective - problem.least_cost, 0.0))
            tolerance = termination.tolerance(objective, noise)
            self._shortfall = max(excess / tolerance, 1e-30) if tolerance > 0 else 1.0
            exhausted = point.decrement <= max(
                noise, ROUND_OFF**2 * problem.idle_tracking, termination.noise_floor
            )
            if exactly:
                settled = exhausted or point.decrement <= 1e-6 * excess
            elif excess > tolerance:
                settled = exhausted or (point.decrement <= excess and point.length > 0.5)
            else:
                settled = exhausted or (point.length == 1 and point.linear_error <= tolerance)
            if not (
                settled or (not exactly and self._is_slow(len(krylov), settings.LONG_LEVEL, 1))
            ):
                continue
            certify = cache(system.certifier(point.u, termination.rtol))
            stage = Stage(gamma, point.u, krylov, objective, excess, certify, converged=False)
            if not settled or (excess > tolerance and not termination.is_near_noise(excess)):
                return stage
            proof = certify()
            assert proof.gap is not None
            is_at_rest = exhausted or point.decrement <= proof.gap / 100
            if termination.accepts(point.u, proof, is_at_rest=is_at_rest):
                return replace(stage, converged=True)
            if exhausted or (excess > tolerance and proof.gap <= 10 * excess):
                return stage
            iterates = newton_iterates(problem, system, gamma, centre, forcing)  # from the new p
