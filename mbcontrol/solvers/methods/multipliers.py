"""The method of multipliers: one unconstrained problem after another, each from the last."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ...basics.parallel import total
from ...errors import Breakdown
from ...objectives.constraint_rows import FEASIBLE, ConstraintRows, relative_violation
from ..certificate import Certificate, certificate_of
from ..problem import Problem
from ..scaling import Scales, infeasible
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .augmented import Augmented

type Solver = Callable[[Problem, Termination, Start], Stages]

_MOST_ROUNDS = 80
_FIRST, _STIFFEST = 10.0, 1e14  # springs, in their natural unit
_PATIENCE = 3  # rounds in which stiffer springs leave the violation as it is


class Multipliers:
    """Collective."""

    def __init__(
        self,
        problem: Problem,
        constraints: ConstraintRows,
        form: type[Augmented],
        solver: Solver,
        termination: Termination,
    ) -> None:
        self._form = form
        self._problem, self._constraints, self._solver, self._termination = (
            problem,
            constraints,
            solver,
            termination,
        )

    def stages(self, start: Start) -> Stages:
        problem, constraints = self._problem, self._constraints
        u = problem.idle if start.control is None else start.control
        scales = Scales(problem, constraints, u)
        self._prices, self._springs = (
            np.zeros(len(constraints.ids)),
            _FIRST * scales.penalty_parameters(),
        )
        if "rows" in start.memory and "barrier" not in start.memory:
            self._prices, self._springs = start.memory["rows"].T.copy()
        start, stiffest = (
            replace(start, control=u, gamma=None),
            _STIFFEST * scales.penalty_parameters(),
        )
        before, least, futile = np.full(len(constraints.parts), np.inf), np.inf, 0
        for _ in range(_MOST_ROUNDS):
            assert start.control is not None
            model = self._form(
                problem.model, constraints, self._prices, self._springs, start.control
            )
            for stage in self._round(model, start):
                yield stage
            u, prices = stage.control, model.multipliers(stage.control)
            shifts = np.sqrt(
                constraints.sums(
                    constraints.shares * ((prices - self._prices) / self._springs) ** 2
                )
            )
            reading = model.reading(u)
            violations = constraints.violations(reading.values)
            violation = float(np.max(violations / scales.spans))
            futile, least = futile + 1 if violation > 0.99 * least else 0, min(violation, least)
            if futile >= _PATIENCE and scales.proves_infeasible(u, prices):
                raise infeasible(problem)
            is_slow = (shifts > before / 4)[constraints.owners]
            self._prices, before = prices, shifts
            self._springs = np.minimum(self._springs * np.where(is_slow, 10, 1), stiffest)
            memory = {name: rows for name, (_, rows) in stage.memory.items()}
            start = Start(u, None, stage.notes.get("iterations", 0), memory)
        raise Breakdown(
            "stalled",
            f"the constraints were not met to the tolerance after {_MOST_ROUNDS} updates of their "
            "multipliers; the result has the best control found",
        )

    def _round(self, model: Augmented, start: Start) -> Stages:
        """Until the error of the minimiser is small beside the change of the multipliers."""
        problem, u = self._problem, model.first_control()
        inner = replace(problem, model=model, constraints=None, guess=u)
        goal = self._termination.tolerance(problem.objective(u)) / 3
        termination = Termination(
            inner, goal / (abs(inner.objective(u)) or np.inf) or self._termination.rtol
        )
        for stage in self._solver(inner, termination, start):
            change = model.multipliers(stage.control) - self._prices
            progress = total(problem.model.comm, change @ (change / self._springs))[0]
            yield self._judged(model, stage)
            if stage.converged or stage.estimate < progress / 10:
                return

    def _judged(self, model: Augmented, stage: Stage) -> Stage:
        """A stage of the inner problem as one of the whole."""
        problem, constraints, termination, u = (
            self._problem,
            self._constraints,
            self._termination,
            stage.control,
        )
        reading, prices = model.reading(u), model.multipliers(u)
        flux = stage.memory["flux"][1] if "flux" in stage.memory else None
        complementarity, stored = total(
            problem.model.comm,
            np.abs(constraints.complementarity(reading.values, prices)).sum(),
            prices @ (prices / self._springs) / 2,
        )
        objective, violations = stage.objective - stored, constraints.violations(reading.values)

        @cache
        def certify() -> Certificate:
            return certificate_of(problem, u, termination.rtol, flux=flux, multipliers=prices)[0]

        converged = (
            stage.converged
            and relative_violation(violations, constraints.ranges(reading.states, u)) <= FEASIBLE
        )
        if problem.has_gap:
            converged = converged and termination.accepts(
                u, certify(), is_at_rest=complementarity <= stage.estimate
            )
        else:
            converged = converged and complementarity <= max(
                termination.tolerance(objective), stage.estimate
            )
        rows = np.column_stack([self._prices, self._springs])
        notes = {
            key: value
            for key, value in stage.notes.items()
            if key == "iterations" or not problem.has_gap
        }
        return replace(
            stage,
            objective=objective,
            estimate=stage.estimate + complementarity,
            certify=certify,
            converged=converged,
            notes=notes | {"violation": float(violations.max())},
            memory=stage.memory | {"rows": (constraints.ids, rows)},
        )
