"""The solver that the options ask for, put together from its parts."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import Breakdown
from ..linalg.krylov import PREFIX
from ..linalg.options import default_options
from ..models.abilities import Factorises
from ..objectives.limits import FEASIBLE, Limits, relative_violation
from .constrained_model import ConstrainedModel
from .kkt.condensed import CondensedSystem, suits_condensing
from .kkt.full_space import FullSpaceStep, System, whole_system
from .kkt.reduced_space import ReducedStep
from .methods.augmented import Augmented, SmoothlyAugmented
from .methods.central_path import CentralPath, has_central_path
from .methods.continuation import LevelSolver, continuation, follow
from .methods.multipliers import Multipliers
from .methods.newton import StepBudget
from .methods.semismooth import DualNewton
from .methods.splitting import Splitting
from .methods.sqp import NonconvexNewton
from .options import Options
from .problem import Problem
from .stage import Stages, Start
from .termination import Termination

_PATIENCE = 120  # iterations of MinRes in one step, beyond which a factorisation is cheaper
_WORTH_ANOTHER_TRY = ("linear_solver_failed", "diverged")


def stages(
    problem: Problem,
    options: Options,
    termination: Termination,
    start: Start,
    finished: int,
    resources: ExitStack,
) -> Stages:
    """The stages after the first `finished`. What they allocate is freed with the resources.

    If a solver breaks down, or needs far too many iterations, the next goes on from its control.
    """
    budget = StepBudget(options.max_steps)
    for solver, following in zip(options.solvers, [*options.solvers[1:], None], strict=True):
        own = resources.enter_context(ExitStack())
        if following == "direct" and not options.gammas:  # a schedule's steps are solved accurately
            own.enter_context(default_options(PREFIX, {"ksp_max_it": _PATIENCE}))
        try:
            for stage in _Methods(options, budget, own).stages(
                solver, problem, termination, start, finished
            ):
                stage.notes["solver"] = solver
                yield stage
                start, finished = Start(stage.control), finished + 1
        except Breakdown as failure:
            if following is None or failure.status not in _WORTH_ANOTHER_TRY:
                raise
        own.close()


class _Methods:
    """Each yields stages until one has converged, or raises Breakdown."""

    def __init__(self, options: Options, budget: StepBudget, resources: ExitStack) -> None:
        self._options, self._budget, self._resources = options, budget, resources

    def stages(
        self, solver: str, problem: Problem, termination: Termination, start: Start, finished: int
    ) -> Stages:
        if solver != "minres" and isinstance(problem.model, Factorises):
            self._resources.enter_context(problem.model.repeated_solves())
        if problem.limits is None:
            return self._unconstrained(solver, problem, termination, start, finished)
        return _unless_pinned(
            problem, self._constrained(solver, problem, problem.limits, termination, start)
        )

    def _unconstrained(
        self,
        solver: str,
        problem: Problem,
        termination: Termination,
        start: Start,
        finished: int = 0,
    ) -> Stages:
        options, budget, u = self._options, self._budget, start.control
        if solver == "splitting":
            yield from Splitting(problem, start, options.step_sizes).stages(
                termination, options.max_steps
            )
            return
        level: LevelSolver
        if not problem.model.linear:
            level = NonconvexNewton(problem, u, termination, budget)
        elif solver == "reduced":
            level = DualNewton(
                problem,
                self._resources.enter_context(ReducedStep(problem, u)),
                u,
                termination,
                budget,
            )
        else:
            step = self._resources.enter_context(FullSpaceStep(problem, u, self._system(solver)))
            level = DualNewton(problem, step, u, termination, budget)
        schedule = options.gammas and (options.gammas[finished:] or options.gammas[-1:])
        for stage in follow(level, schedule) if schedule else continuation(level, start):
            if stage.converged and options.estimate_condition:
                stage.notes["condition_number"] = step.condition_number()
            yield stage

    def _system(self, solver: str, *, has_springs: bool = False) -> Callable[[Any], System]:
        preconditioner, direct = self._options.preconditioner, solver == "direct"
        return partial(
            whole_system, preconditioner=preconditioner, direct=direct, has_springs=has_springs
        )

    def _constrained(
        self, solver: str, problem: Problem, limits: Limits, termination: Termination, start: Start
    ) -> Stages:
        is_condensed = solver == "reduced" and suits_condensing(problem)
        if solver in ("minres", "direct") or (is_condensed and has_central_path(problem)):
            system_for = self._system(solver, has_springs=limits.needs_states)
            if is_condensed:
                system_for = partial(CondensedSystem, problem)
            path = CentralPath(problem, limits, system_for, termination, self._budget)
            try:
                for stage in self._resources.enter_context(path).stages(start):
                    yield stage
                    start = Start(stage.control)
            except Breakdown as failure:
                if solver != "reduced" or failure.status not in _WORTH_ANOTHER_TRY:
                    raise
        form = SmoothlyAugmented if solver == "splitting" else Augmented
        inner = partial(self._unconstrained, solver)
        yield from Multipliers(problem, limits, form, inner, termination).stages(start)


def _unless_pinned(problem: Problem, found: Stages) -> Stages:
    """The rows that no control moves are left out of the solve, and judged at its end."""
    limits = problem.limits
    assert limits is not None
    for stage in found:
        if stage.converged and limits.needs_states:
            states = ConstrainedModel(problem.model, limits).at(stage.control).states
            pinned = limits.pinned_violations(states)
            if relative_violation(pinned, limits.ranges(states, stage.control)) > FEASIBLE:
                yield replace(stage, converged=False)
                raise Breakdown(
                    "infeasible",
                    f"no control meets the constraints: the Dirichlet values violate the state's "
                    f"bounds by {pinned.max():.3g}. Leave their nodes out of the bounds' region",
                )
        yield stage
