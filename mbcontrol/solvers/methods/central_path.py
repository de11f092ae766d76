"""The interior point method on all terms of a problem, from a start to a crossover.

Bounds on a state have measures as multipliers, and their active sets move by a layer of nodes in
each semismooth Newton step. The central path does not depend on the mesh in that way.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...errors import Breakdown
from ...linalg.matrices import Owner
from ...objectives.constraint_rows import FEASIBLE, relative_violation
from .. import settings
from ..cones.box import Box
from ..cones.penalty import NoCone, PenaltyCone
from ..cones.second_order import SecondOrderCone
from ..kkt.proximal import Proximal
from ..kkt.system import Term, TermSystem
from ..problem import Problem
from ..scaling import Scales, infeasible
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .interior import Cone, InteriorPoint, Step
from .newton import StepBudget

_STORED = {"rows": "rows", "flux": "slopes"}  # the name of each cone's state in a checkpoint


class Iterate(NamedTuple):
    """The KKT system, and the cones of the penalty and of the system's terms."""

    system: TermSystem
    penalty: PenaltyCone | NoCone
    box: Box | None
    variation: SecondOrderCone | None
    scales: Scales

    @property
    def cones(self) -> dict[str, Box | SecondOrderCone]:
        return {name: cone for name, cone in zip(_STORED, self[2:4], strict=True) if cone}


# From an iterate near the optimum. It ends the solve, or returns if the path should go on.
type Crossover = Callable[[Iterate, Stage], Stages]


class CentralPath(Owner):
    """Collective. It raises Breakdown with the status "diverged" if another method should try.

    Args:
        system_at: Makes the KKT system, at a control.
    """

    def __init__(
        self,
        problem: Problem,
        system_at: Callable[[Array], TermSystem],
        termination: Termination,
        budget: StepBudget,
    ) -> None:
        super().__init__()
        self._problem, self._system_at = problem, system_at
        self._termination, self._budget = termination, budget

    def stages(self, start: Start, crossover: Crossover) -> Stages:
        termination = self._termination
        self._steps, self._violation = start.iterations, 0.0
        iterate = self._first_iterate(start)
        for stage in self._follow(iterate):
            yield stage
            tolerance = settings.HANDOVER * termination.tolerance(stage.objective)
            is_close = stage.estimate <= tolerance or termination.is_near_noise(stage.estimate)
            if is_close and self._violation <= FEASIBLE / 10:
                yield from crossover(iterate, stage)
        is_near = stage.estimate <= settings.NEAR * termination.tolerance(stage.objective)
        if is_near and self._violation <= FEASIBLE:
            yield from crossover(iterate, stage)
        if start.multipliers is not None:  # the guess may have been too poor for its small μ
            self.destroy()
            yield from self.stages(Start(start.control), crossover)
        if self._violation > FEASIBLE:
            self.destroy()
            yield from self._least_violation(Start(stage.control))
        raise Breakdown("diverged", "the interior point method has stalled")

    def _least_violation(self, start: Start) -> Stages:
        """The elastic problem, whose multipliers may prove that the constraints cannot be met."""
        iterate, goal = self._first_iterate(start, settings.ELASTIC), None
        for stage in self._follow(iterate, is_elastic=True):
            yield replace(stage, memory={k: v for k, v in stage.memory.items() if k == "flux"})
            if stage.estimate <= (goal := goal or 1e-7 * stage.estimate):
                break
        if iterate.scales.proves_infeasible(stage.control, iterate.system.terms["rows"].dual):
            raise infeasible(self._problem)

    def _first_iterate(self, start: Start, elasticity: float = 0.0) -> Iterate:
        """A convex problem starts in the middle of its cones, unless it has multipliers too."""
        problem, memory, multipliers = self._problem, start.memory, start.multipliers
        is_near = not problem.has_gap or multipliers is not None
        guess = start.control if is_near and start.control is not None else problem.idle
        scales = Scales(problem, guess)
        penalty, box, variation = self._cones(guess, scales, elasticity)
        if "barrier" in memory:
            penalty.restore(memory["barrier"])
        u = guess if is_near and "barrier" not in memory else penalty.control()
        system = self.keep(self._system_at(problem.nearest_feasible(u)))
        iterate = Iterate(system, penalty, box, variation, scales)
        cones = iterate.cones.items()
        if "barrier" in memory:
            system.start({name: cone.restore(memory[_STORED[name]]) for name, cone in cones})
            return iterate
        gap = (scales.energy + abs(system.value())) / (elasticity or 1.0)
        if is_near and not elasticity and start.control is not None:
            error = self._error_at(guess, system, scales, multipliers)
            gap = min(gap, max(error, settings.LEAST_FIRST_GAP * scales.energy))
        degree = penalty.degree + sum(cone.degree for _, cone in cones)
        mu = gap / (total(problem.model.comm, degree)[0] or 1.0)
        values = system.values(u)
        if multipliers is None or box is None or problem.constraints is None:
            system.start({name: cone.start(values[name], mu) for name, cone in cones})
        else:
            guessed = multipliers, problem.constraints.typical_sizes(multipliers)
            system.start({"rows": box.start(values["rows"], mu, guessed)})
        penalty.start(system.p, mu)
        if is_near and problem.program is not None:
            self._centre_near(guess, system.p, penalty, mu, scales.size)
        return iterate

    def _cones(
        self, guess: Array, scales: Scales, elasticity: float
    ) -> tuple[PenaltyCone | NoCone, Box | None, SecondOrderCone | None]:
        problem, weights = self._problem, self._problem.model.weights
        volume = total(problem.model.comm, weights.sum())[0]
        regularisation = settings.PRIMAL_REGULARISATION * scales.energy / volume
        gamma = regularisation / scales.size**2 if problem.is_unpenalised else 0.0
        penalty: PenaltyCone | NoCone = NoCone(problem.penalty, guess, gamma)
        if problem.program is not None:
            penalty = PenaltyCone(problem.program, weights, scales.size, regularisation)
        rows, cells = problem.constraints, problem.variation
        box = None if rows is None else Box(rows, scales, volume, elasticity)
        return penalty, box, None if cells is None else SecondOrderCone(problem.beta, cells.weights)

    def _error_at(
        self, u: Array, system: TermSystem, scales: Scales, multipliers: Array | None
    ) -> float:
        """The gap to begin with at a good guess."""
        problem, constraints = self._problem, self._problem.constraints
        if constraints is None:
            return system.optimality(u)[1]
        v = system.values(u)["rows"]
        if multipliers is None:
            violation = np.max(constraints.violations(v) / scales.spans)
            return float(system.optimality(u)[1] + scales.energy * violation)
        system.start({"rows": multipliers})
        misses = np.abs(constraints.complementarity(v, multipliers)).sum()
        misses += constraints.typical_sizes(multipliers) @ np.abs(constraints.excess(v))
        error = problem.fenchel(u, system.p)[1] + total(problem.model.comm, misses)[0]
        return settings.WARM_GAP * error

    def _centre_near(
        self, u: Array, p: Array, cone: PenaltyCone | NoCone, mu: float, size: float
    ) -> None:
        """On the central path, but near a guess and not in the cone's middle."""
        problem = self._problem
        gamma = min(
            settings.CENTRING_GAMMA * problem.curvature(u, p),
            settings.CENTRING_LIMIT * mu / size**2,
        )
        interior = InteriorPoint(problem, Proximal(u, p, gamma, cone.control()), cone)
        cone.start(interior.system.p, mu)
        interior.least_gap = mu * interior.degree
        for step in islice(interior.steps(), settings.PHASE_STEPS):
            if step.length > 0.9 and interior.gap() < 2 * interior.least_gap:
                break

    def _follow(self, iterate: Iterate, *, is_elastic: bool = False) -> Stages:
        """Until the path stalls, or the constraints cannot be met."""
        system, penalty, *_, scales = iterate
        terms: dict[Cone, Term] = {cone: system.terms[name] for name, cone in iterate.cones.items()}
        interior = InteriorPoint(self._problem, system, penalty, terms)
        objectives: list[float] = []
        estimates: list[float] = []
        for step in interior.steps(self._budget):
            gap = interior.gap()
            stage = self._stage(iterate, step, gap, is_elastic)
            objectives.append(stage.objective)
            estimates.append(stage.estimate)
            yield stage
            # Complementarity underestimates the gap while the primal regularisation is large.
            is_held_back = stage.estimate > settings.OVER_REGULARISED * gap
            if is_held_back and step.length > 0.5 and not system.is_rough:
                penalty.ease()
            if not self._problem.has_gap:
                interior.least_gap = min(settings.LEAST_MU * (stage.estimate - gap), gap)
            is_suspect = step.length < 0.5 and self._violation > FEASIBLE and not is_elastic
            is_suspect &= self._problem.has_gap or len(estimates) > settings.STALL_STEPS
            if is_suspect and scales.proves_infeasible(stage.control, system.terms["rows"].dual):
                return
            if self._has_stalled(objectives, estimates, step):
                return

    def _has_stalled(self, objectives: list[float], estimates: list[float], step: Step) -> bool:
        window, objective = 2 * settings.STALL_STEPS, objectives[-1]
        is_stuck = min(estimates) > 0.7 * min(estimates[:-window], default=np.inf)
        if self._problem.has_gap:
            return is_stuck or step.short_steps == settings.STALL_STEPS
        best = min(objectives[-2 * window : -window], default=np.inf)
        is_descending = best - objective > max(
            self._termination.tolerance(objective), self._problem.value_noise(objective)
        )
        return (is_stuck and not is_descending) or step.short_steps == 4 * settings.STALL_STEPS

    def _stage(self, iterate: Iterate, step: Step, gap: float, is_elastic: bool) -> Stage:
        problem, constraints, system = self._problem, self._problem.constraints, iterate.system
        u = system.control(problem.nearest_feasible(iterate.penalty.control()))
        objective, error = system.optimality(u)
        estimate = gap if is_elastic else max(gap, error)
        notes: dict[str, Any] = {"phase": "interior"}
        memory = {"barrier": (problem.layout.ids(), iterate.penalty.state())}
        if constraints is not None and iterate.box is not None:
            v, multipliers = system.values(u)["rows"], system.terms["rows"].dual
            misses = np.abs(multipliers * iterate.box.misses(v, multipliers))
            estimate += total(problem.model.comm, misses.sum())[0]
            violations = constraints.violations(v)
            self._violation = relative_violation(violations, constraints.ranges(system.states, u))
            notes["violation"] = float(violations.max())
            memory["rows"] = constraints.ids, np.column_stack([multipliers, iterate.box.state()])
        self._steps += 1
        if (variation := problem.variation) is not None and iterate.variation is not None:
            notes["iterations"] = self._steps
            memory["flux"] = variation.ids, system.terms["flux"].dual
            memory["slopes"] = variation.ids, iterate.variation.state()
        if variation is not None or not problem.has_gap:
            notes["stationarity"] = estimate
        certify = cache(system.certifier(u, self._termination.rtol))
        return Stage(0.0, u, [step.iterations], objective, estimate, certify, False, notes, memory)
