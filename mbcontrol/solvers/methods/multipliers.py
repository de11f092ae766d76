"""The method of multipliers: one unconstrained problem after another, each from the last."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ...basics.parallel import total
from ...errors import Breakdown
from ...objectives.constraint_rows import FEASIBLE, relative_violation
from .. import settings
from ..certificate import Certificate, certificate_of
from ..problem import Problem
from ..scaling import Scales, infeasible
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .augmented import Augmented
from .sqp import Curvatures

type Solver = Callable[[Problem, Termination, Start, Curvatures], Stages]


class Multipliers:
    """Collective. See `Augmented` for `is_smooth`."""

    def __init__(
        self, problem: Problem, solver: Solver, termination: Termination, is_smooth: bool
    ) -> None:
        assert problem.constraints is not None
        self._problem, self._constraints = problem, problem.constraints
        self._solver, self._termination, self._is_smooth = solver, termination, is_smooth

    def stages(self, start: Start) -> Stages:
        problem, constraints = self._problem, self._constraints
        u = problem.idle if start.control is None else start.control
        scales = Scales(problem, u)
        natural, is_layout = (
            scales.penalty_parameters(),
            start.control is None and not problem.has_target,
        )
        first = settings.SOFT_PENALTY if is_layout else settings.FIRST_PENALTY
        self._multipliers, self._rho = 0 * natural, first * natural
        start = replace(start, control=u, gamma=None)
        if "rows" in start.memory and "barrier" not in start.memory:
            self._multipliers, self._rho = start.memory["rows"].T.copy()
        before, least, futile = np.full(len(constraints.parts), np.inf), np.inf, 0
        for _ in range(settings.MOST_ROUNDS):
            model = Augmented(problem, self._multipliers, self._rho, u, self._is_smooth)
            for stage in self._round(model, start):
                yield stage
            u, multipliers = stage.control, model.multipliers(stage.control)
            changes = (multipliers - self._multipliers) / self._rho
            shifts = np.sqrt(constraints.sums(constraints.row_weights * changes**2))
            violation = float(
                np.max(constraints.violations(model.reading(u).values) / scales.spans)
            )
            futile, least = futile + 1 if violation > 0.99 * least else 0, min(violation, least)
            if futile >= settings.PATIENCE and scales.proves_infeasible(u, multipliers):
                raise infeasible(problem)
            # A budget's large parameter costs CG one iteration, and that of a state bound many.
            rates = shifts[constraints.owners] / before[constraints.owners]
            growth = np.where(rates > np.where(constraints.is_budget, 0.05, 0.25), 10, 1)
            self._rho = np.minimum(growth * self._rho, settings.LARGEST_PENALTY * natural)
            self._multipliers, before = multipliers, np.where(shifts > 0, shifts, np.inf)
            memory = {name: rows for name, (_, rows) in stage.memory.items()}
            start = Start(u, None, stage.notes.get("iterations", 0), memory)
        raise Breakdown(
            "stalled",
            f"the constraints were not met to the tolerance after {settings.MOST_ROUNDS} updates "
            "of their multipliers; the result has the best control found",
        )

    def _round(self, model: Augmented, start: Start) -> Stages:
        """Until the error of the minimiser is small beside the change of the multipliers."""
        problem, u = self._problem, model.first_control()
        inner = replace(problem, model=model, constraints=None, guess=u)
        goal = self._termination.tolerance(problem.objective(u)) / 3
        rtol = goal / (abs(inner.objective(u)) or np.inf) or self._termination.rtol
        steps = 0
        for stage in self._solver(inner, Termination(inner, rtol), start, model.curvatures):
            change = model.multipliers(stage.control) - self._multipliers
            progress = total(problem.model.comm, change @ (change / self._rho))[0]
            yield self._of_whole_problem(model, stage)
            steps += len(stage.krylov)
            enough = progress * (10 if steps > settings.ROUND_STEPS else 0.1)
            if stage.converged or stage.estimate < enough:
                return

    def _of_whole_problem(self, model: Augmented, stage: Stage) -> Stage:
        problem, constraints, termination = self._problem, self._constraints, self._termination
        u, flux = stage.control, stage.memory["flux"][1] if "flux" in stage.memory else None
        reading = model.reading(u)
        r, multipliers = model.duals(u, stage.dual)
        complementarity, augmentation = total(
            problem.model.comm,
            np.abs(constraints.complementarity(reading.values, multipliers)).sum(),
            model.multipliers(u) ** 2 @ (0.5 / self._rho),
        )
        objective, violations = (
            stage.objective - augmentation,
            constraints.violations(reading.values),
        )

        @cache
        def certify() -> Certificate:
            return certificate_of(problem, u, termination.rtol, lambda _: r, flux, multipliers)[0]

        ranges, is_at_rest = (
            constraints.ranges(reading.states, u),
            complementarity <= stage.estimate,
        )
        converged = stage.converged and relative_violation(violations, ranges) <= FEASIBLE
        if problem.has_gap:
            converged = converged and termination.accepts(u, certify(), is_at_rest=is_at_rest)
        else:
            converged &= is_at_rest or complementarity <= termination.tolerance(objective)
        kept = stage.notes if converged and not problem.has_gap else ("iterations", "stationarity")
        notes = {key: value for key, value in stage.notes.items() if key in kept}
        rows = np.column_stack([self._multipliers, self._rho])
        return replace(
            stage,
            objective=objective,
            estimate=stage.estimate + complementarity,
            certify=certify,
            converged=converged,
            notes=notes | {"violation": float(violations.max())},
            memory=stage.memory | {"rows": (constraints.ids, rows)},
        )
