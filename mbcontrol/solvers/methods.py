"""The solver that the options ask for, put together from its parts."""

from contextlib import ExitStack

from ..models.abilities import Factorises
from .continuation import LevelSolver, continuation, follow
from .minres import MinresStep
from .newton import DualNewton
from .nonconvex import NonconvexNewton
from .options import Options
from .problem import Problem
from .reduced import ReducedStep
from .referee import Referee
from .splitting import Splitting
from .stage import Stages, Start


def stages(
    problem: Problem,
    options: Options,
    referee: Referee,
    start: Start,
    finished: int,
    resources: ExitStack,
) -> Stages:
    """The stages after the first `finished`. What they allocate is freed with the resources."""
    limits, u = (referee, options.max_steps), start.control
    if options.solver != "minres" and isinstance(problem.model, Factorises):
        resources.enter_context(problem.model.repeated_solves())
    if options.solver == "splitting":
        yield from Splitting(problem, start, options.step_sizes).stages(*limits)
        return
    level: LevelSolver
    if options.solver == "minres":
        step = resources.enter_context(MinresStep(problem, u, options.preconditioner))
        level = DualNewton(problem, step, u, *limits)
    elif problem.model.linear:
        level = DualNewton(problem, ReducedStep(problem, u), u, *limits)
    else:
        level = NonconvexNewton(problem, u, *limits)
    schedule = options.gammas and (options.gammas[finished:] or options.gammas[-1:])
    for stage in follow(level, schedule) if schedule else continuation(level, start):
        if stage.converged and options.estimate_condition:
            stage.notes["condition_number"] = step.condition_number()
        yield stage
