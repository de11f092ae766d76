"""From a model and a penalty to a result."""

import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._petsc import user_options
from .._runtime import one_blas_thread
from ..errors import Breakdown, InputError, NotConverged
from ..models.base import Model
from ..penalties.base import Penalty
from ..penalties.grouped import Grouped
from ..result import Result, make_result
from .continuation import LevelSolver, continuation, follow
from .krylov import PREFIX
from .minres import MinresStep
from .newton import DualNewton
from .nonconvex import NonconvexNewton
from .options import Options
from .problem import Certificate, Problem
from .progress import History
from .reduced import ReducedStep
from .splitting import Splitting
from .stage import Stage, Stages, Start


def solve(
    model: Model,
    penalty: Penalty | Sequence[Penalty],
    *,
    solver: str | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    gammas: Iterable[float] | None = None,
    preconditioner: str | None = None,
    estimate_condition: bool = False,
    total_variation: float = 0.0,
    step_sizes: Sequence[float] | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    verbose: bool = True,
) -> Result:
    """Minimise the model's tracking term plus the integral of the penalty. Collective.

    docs/api.md describes the options.

    Raises:
        InputError: An argument is not valid, or does not apply.
        NotConverged: The tolerance was not reached. It carries the last good result.
    """
    problem = _checked_problem(model, penalty)
    options = Options.checked(
        model,
        solver=solver,
        rtol=rtol,
        max_steps=max_steps,
        gammas=gammas,
        preconditioner=preconditioner,
        estimate_condition=estimate_condition,
        total_variation=total_variation,
        step_sizes=step_sizes,
        petsc_options=petsc_options,
    )
    began = time.perf_counter()
    if options.total_variation:
        problem = replace(problem, beta=options.total_variation, variation=model._variation())
    history = History(problem, verbose=verbose)
    last: Stage | None = None
    status, message = "converged", ""
    with ExitStack() as resources:
        resources.callback(PETSc.garbage_cleanup, model.comm)
        resources.enter_context(one_blas_thread())
        resources.enter_context(user_options(PREFIX, petsc_options))
        try:
            for last in _stages(problem, options, Start(), resources):
                history.record(last)
                if last.converged:
                    break
        except Breakdown as failure:
            status, message = failure.status, str(failure)
        try:
            result = _conclude(problem, last, status, history, began)
        except Breakdown as failure:
            raise NotConverged(message or str(failure)) from None
    if message:
        raise NotConverged(message, result)
    return result


def _checked_problem(model: Model, penalty: Any) -> Problem:
    penalties = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    if not isinstance(model, Model) or not all(isinstance(one, Penalty) for one in penalties):
        raise InputError(
            f"solve takes a model and a penalty, not {type(model).__name__} and "
            f"{type(penalty).__name__}"
        )
    for one in penalties:
        if one.dimension not in (None, model.components):
            raise InputError(
                f"the penalty's values have dimension {one.dimension}, but the control has "
                f"{model.components} component(s) at each point"
            )
    if len(penalties) == 1:
        return Problem(model, penalties[0])
    if len(penalties) != model._groups:
        raise InputError(f"this model takes {model._groups} penalties, not {len(penalties)}")
    groups = np.repeat(np.arange(model._groups), len(model.weights) // model._groups)
    return Problem(model, Grouped(penalties, groups))


def _stages(problem: Problem, options: Options, start: Start, resources: ExitStack) -> Stages:
    if options.solver != "minres":
        resources.enter_context(problem.model._repeated_solves())
    if options.solver == "splitting":
        yield from Splitting(problem, start, options.step_sizes).stages(
            options.rtol, options.max_steps
        )
        return
    level: LevelSolver
    if options.solver == "minres":
        step = resources.enter_context(MinresStep(problem, start.control, options.preconditioner))
        level = DualNewton(problem, step, options.rtol, options.max_steps)
    elif problem.model.linear:
        level = DualNewton(
            problem, ReducedStep(problem, start.control), options.rtol, options.max_steps
        )
    else:
        level = NonconvexNewton(problem, start.control, options.rtol, options.max_steps)
    for stage in follow(level, options.gammas) if options.gammas else continuation(level, start):
        if stage.converged and options.estimate_condition:
            stage.notes["condition_number"] = step.condition_number()
        yield stage


def _conclude(
    problem: Problem, last: Stage | None, status: str, history: History, began: float
) -> Result:
    if last is not None and (last.converged or last.is_certified):
        control, proof = last.control, Certificate(last.objective, last.gap)
    else:
        control = problem.nearest_feasible(problem.zero()) if last is None else last.control
        proof = problem.certify(control)
    return make_result(problem, control, proof, status, history.entries, began)
