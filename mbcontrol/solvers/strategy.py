"""The only place that chooses a method, a KKT system and a fallback.

| Solver | Without further terms | With constraints | With total variation |
|---|---|---|---|
| minres, direct | semismooth Newton | central path | |
| direct, by one KKT matrix | central path | central path | central path |
| reduced | semismooth Newton | central path if a small table, else multipliers | |
| splitting | splitting | multipliers | splitting |

`takes_one_matrix` tells the two kinds of "direct" apart.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import Breakdown
from ..linalg.krylov import PREFIX
from ..linalg.options import default_options
from ..models.abilities import Factorises, HasLinearisation, HasSaddle
from ..models.saddle import Cycle, Evolution
from ..objectives.constraint_rows import FEASIBLE, ConstraintRows, relative_violation
from . import settings
from .constrained_model import ConstrainedModel
from .kkt.condensed import CondensedSystem, suits_condensing
from .kkt.constrained import ConstrainedStep
from .kkt.costs import Factorisation, factorisation_for, takes_one_matrix
from .kkt.elimination import ReducedMatrix
from .kkt.feasible_path import FeasiblePath
from .kkt.full_space import FullSpaceStep, System, whole_system
from .kkt.reduced_space import ReducedStep
from .methods import crossover
from .methods.augmented import Augmented, SmoothlyAugmented
from .methods.central_path import CentralPath, has_cone
from .methods.continuation import LevelSolver, continuation, follow
from .methods.multipliers import Multipliers
from .methods.newton import StepBudget
from .methods.semismooth import DualNewton
from .methods.splitting import Splitting
from .methods.sqp import NonconvexNewton
from .options import Options
from .problem import Problem, has_saddle
from .stage import Stages, Start
from .termination import Termination

_WORTH_ANOTHER_TRY = ("linear_solver_failed", "diverged")


def default_solvers(problem: Problem) -> tuple[str, ...]:
    """Those to try in turn. Collective."""
    model, constraints = problem.model, problem.constraints
    cost = factorisation_for(problem, model) if isinstance(model, HasLinearisation) else None
    cost = cost if cost is not None and cost.fits and has_cone(problem) else None
    favoured = model.favoured_solvers or model.solvers[:1]
    reduced = ("reduced",) if "reduced" in model.solvers else favoured
    if problem.beta:
        has_bounds = constraints is not None and constraints.needs_states
        is_better = cost is not None and (has_bounds or cost.width <= settings.SPLITTING_FRONT)
        return ("direct",) * is_better + ("splitting",)
    if not has_saddle(problem) and cost is not None:
        return ("reduced",) * _suits_cg(problem, cost) + ("direct", "reduced")
    if constraints is None:
        return reduced if problem.is_unpenalised else favoured
    if not (isinstance(model, HasSaddle) and has_saddle(problem) and has_cone(problem)):
        return reduced
    if problem.layout.is_table:
        is_cheap = cost is not None and cost.kind is ReducedMatrix
        return ("direct",) * is_cheap + reduced
    # A barrier spreads the weights over many orders of magnitude, which only some methods bear.
    if "direct" in favoured:
        return "direct", "reduced"
    if not isinstance(model.saddle(), (Evolution, Cycle)):
        return favoured
    direct = ("direct",) * ("direct" in model.solvers)
    return ("minres",) * (favoured[0] == "minres" or not direct) + direct + ("reduced",)


def _suits_cg(problem: Problem, cost: Factorisation) -> bool:
    """Whether the reduced Hessian deserves a try. With a dear control, it needs few iterations."""
    constraints = problem.constraints
    if problem.is_unpenalised or (constraints is not None and constraints.needs_states):
        return False
    return constraints is None or cost.width > settings.NARROW_FRONT or not _has_target(problem)


def _has_target(problem: Problem) -> bool:
    return bool(problem.model.comm.allreduce(problem.idle_residual.size))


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
    solvers = options.solvers or default_solvers(problem)
    budget = StepBudget(options.steps_for(solvers[0], problem))
    for solver, following in zip(solvers, [*solvers[1:], None], strict=True):
        own = resources.enter_context(ExitStack())
        termination.rtol = options.rtol_for(solver, problem)
        budget.be_patient()
        if following == "direct" and not options.gammas:  # a schedule's steps are solved accurately
            own.enter_context(default_options(PREFIX, {"ksp_max_it": _patience(problem, budget)}))
        try:
            for stage in _Methods(options, budget, own).stages(
                solver, problem, termination, start, finished
            ):
                stage.notes["solver"] = solver
                yield stage
                start, finished = Start(stage.control), finished + 1
        except Breakdown as failure:
            may_help = (
                failure.status == "stalled" and following == "direct" and not has_saddle(problem)
            )
            if following is None or not (may_help or failure.status in _WORTH_ANOTHER_TRY):
                raise
        own.close()


def _patience(problem: Problem, budget: StepBudget) -> int:
    """The Krylov iterations of one step from which a factorisation is better."""
    model = problem.model
    if has_saddle(problem) or not isinstance(model, HasLinearisation):
        return settings.MINRES_PATIENCE
    rate = settings.CG_PATIENCE if problem.penalty.has_kinks else settings.SMOOTH_CG_PATIENCE
    iterations = int(
        max(rate * factorisation_for(problem, model).width, settings.LEAST_CG_PATIENCE)
    )
    # Without Gauss–Newton's Hessian the central path takes hundreds of steps on a material layout.
    if _has_target(problem):
        budget.be_patient(settings.NEWTON_PATIENCE, iterations)
    return iterations


class _Methods:
    """Each yields stages until one has converged, or raises Breakdown."""

    def __init__(self, options: Options, budget: StepBudget, resources: ExitStack) -> None:
        self._options, self._budget, self._resources = options, budget, resources

    def stages(
        self, solver: str, problem: Problem, termination: Termination, start: Start, finished: int
    ) -> Stages:
        model = problem.model
        if solver != "minres" and isinstance(model, Factorises):
            self._resources.enter_context(model.repeated_solves())
        if solver == "direct" and isinstance(model, HasLinearisation) and takes_one_matrix(problem):
            path = CentralPath(
                problem,
                partial(FeasiblePath, problem, model, factorisation_for(problem, model).kind),
                termination,
                self._budget,
            )
            finish = partial(crossover.by_projection, problem, termination)
            found = self._resources.enter_context(path).stages(start, finish)
        elif problem.constraints is None:
            found = self._unconstrained(solver, problem, termination, start, finished)
        else:
            found = self._constrained(solver, problem, problem.constraints, termination, start)
        return found if problem.constraints is None else _unless_pinned(problem, found)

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
            splitting = Splitting(problem, start, options.step_sizes)
            yield from splitting.stages(termination, options.steps_for(solver, problem))
            return
        level: LevelSolver
        if not problem.has_gap:
            level = NonconvexNewton(problem, u, termination, budget)
        elif solver == "reduced":
            reduced = self._resources.enter_context(ReducedStep(problem, u))
            level = DualNewton(problem, reduced, u, termination, budget)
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
        self,
        solver: str,
        problem: Problem,
        constraints: ConstraintRows,
        termination: Termination,
        start: Start,
    ) -> Stages:
        is_condensed = solver == "reduced" and suits_condensing(problem)
        is_condensed = is_condensed and has_saddle(problem) and has_cone(problem)
        if solver in ("minres", "direct") or is_condensed:
            system_for = self._system(solver, has_springs=constraints.needs_states)
            if is_condensed:
                system_for = partial(CondensedSystem, problem)
            system_at = partial(ConstrainedStep, problem, constraints, system_for=system_for)
            path = CentralPath(problem, system_at, termination, self._budget)
            finish = partial(crossover.by_newton, problem, termination, self._budget)
            try:
                for stage in self._resources.enter_context(path).stages(start, finish):
                    yield stage
                    start = Start(stage.control)
            except Breakdown as failure:
                if solver != "reduced" or failure.status not in _WORTH_ANOTHER_TRY:
                    raise
        form = SmoothlyAugmented if solver == "splitting" else Augmented
        inner = partial(self._unconstrained, solver)
        yield from Multipliers(problem, constraints, form, inner, termination).stages(start)


def _unless_pinned(problem: Problem, found: Stages) -> Stages:
    """The rows that no control moves are left out of the solve, and judged at its end."""
    constraints = problem.constraints
    assert constraints is not None
    for stage in found:
        if stage.converged and constraints.needs_states:
            states = ConstrainedModel(problem.model, constraints).at(stage.control).states
            pinned = constraints.pinned_violations(states)
            if relative_violation(pinned, constraints.ranges(states, stage.control)) > FEASIBLE:
                yield replace(stage, converged=False)
                raise Breakdown(
                    "infeasible",
                    f"no control meets the constraints: the Dirichlet values violate the state's "
                    f"bounds by {pinned.max():.3g}. Leave their nodes out of the bounds' region",
                )
        yield stage
