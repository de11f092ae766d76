"""The solver that the options ask for, put together from its parts."""

from contextlib import ExitStack

from ..errors import Breakdown
from ..linalg.krylov import PREFIX
from ..linalg.options import default_options
from ..models.abilities import Factorises
from .continuation import LevelSolver, continuation, follow
from .dual_newton import DualNewton
from .minres import SaddleStep
from .newton import StepBudget
from .nonconvex import NonconvexNewton
from .options import Options
from .problem import Problem
from .reduced import ReducedStep
from .referee import Referee
from .splitting import Splitting
from .stage import Stages, Start

_PATIENCE = 120  # iterations of MinRes in one step, beyond which a factorisation is cheaper


def stages(
    problem: Problem,
    options: Options,
    referee: Referee,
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
            for stage in _stages(solver, problem, options, referee, budget, start, finished, own):
                stage.notes["solver"] = solver
                yield stage
                start, finished = Start(stage.control), finished + 1
        except Breakdown as failure:
            if following is None or failure.status not in ("linear_solver_failed", "diverged"):
                raise
        own.close()


def _stages(
    solver: str,
    problem: Problem,
    options: Options,
    referee: Referee,
    budget: StepBudget,
    start: Start,
    finished: int,
    resources: ExitStack,
) -> Stages:
    model, u = problem.model, start.control
    if solver != "minres" and isinstance(model, Factorises):
        resources.enter_context(model.repeated_solves())
    if solver == "splitting":
        yield from Splitting(problem, start, options.step_sizes).stages(referee, options.max_steps)
        return
    level: LevelSolver
    if solver in ("minres", "direct"):
        step = SaddleStep(problem, u, options.preconditioner, direct=solver == "direct")
        level = DualNewton(problem, resources.enter_context(step), u, referee, budget)
    elif model.linear:
        level = DualNewton(
            problem, resources.enter_context(ReducedStep(problem, u)), u, referee, budget
        )
    else:
        level = NonconvexNewton(problem, u, referee, budget)
    schedule = options.gammas and (options.gammas[finished:] or options.gammas[-1:])
    for stage in follow(level, schedule) if schedule else continuation(level, start):
        if stage.converged and options.estimate_condition:
            stage.notes["condition_number"] = step.condition_number()
        yield stage
