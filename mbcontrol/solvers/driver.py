"""From a model and a penalty to a result."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

from .._checks import file_path
from .._petsc import user_options
from .._runtime import one_blas_thread
from ..errors import Breakdown, InputError, NotConverged
from ..models.base import Model
from ..penalties.base import Penalty
from ..result import Result, make_result
from .checkpoints import Checkpoints
from .krylov import PREFIX
from .methods import stages
from .options import Options, checked_problem
from .problem import Certificate, Problem
from .progress import History
from .stage import Stage, Start


def solve(
    model: Model,
    penalty: Penalty | Sequence[Penalty],
    *,
    solver: str | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    start: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    gammas: Iterable[float] | None = None,
    preconditioner: str | None = None,
    estimate_condition: bool = False,
    petsc_options: Mapping[str, Any] | None = None,
    total_variation: float = 0.0,
    step_sizes: Sequence[float] | None = None,
    verbose: bool = True,
) -> Result:
    """Minimise the model's tracking term plus the integral of the penalty. Collective.

    Args:
        solver: "minres", "reduced" or "splitting"; by default the first of `model.solvers`.
        rtol: The gap to stop at, relative to the smaller of the objective and its gain over u = 0.
        max_steps: The most Newton steps, or splitting iterations, in all.
        start: A result on any mesh or with other parameters, to start from.
        checkpoint: A file that is rewritten after each γ or batch of iterations.
        resume: Continue from that file, on any number of ranks.
        gammas: A schedule of one's own. Each γ is solved accurately, and all of them are.
        preconditioner: For MinRes: "robust", "paper-12" or "paper-20".
        estimate_condition: For MinRes: add `details["condition_number"]`.
        petsc_options: For the Krylov solver of the Newton steps, without a prefix.
        total_variation: The weight β of a term β ∫ |∇u|, which needs the splitting solver.
        step_sizes: For splitting: the primal and dual step, then that of the total variation.
        verbose: Print a line of progress for each γ, from rank 0.

    Raises:
        InputError: An argument is not valid, or does not apply.
        NotConverged: The tolerance was not reached. It carries the last good result.
    """
    began = time.perf_counter()
    problem = checked_problem(model, penalty, total_variation)
    options = Options.checked(
        problem,
        solver=solver,
        rtol=rtol,
        max_steps=max_steps,
        gammas=gammas,
        preconditioner=preconditioner,
        estimate_condition=estimate_condition or None,
        petsc_options=petsc_options,
        step_sizes=step_sizes,
    )
    model._check_open()
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint to resume from")
    if start is not None and not isinstance(start, Result):
        raise InputError(f"start must be a Result, not {type(start).__name__}")
    history = History(problem, verbose=verbose)
    origin, last, status, message = Start(), None, "converged", ""
    with ExitStack() as resources:
        resources.callback(PETSc.garbage_cleanup, model.comm)
        resources.enter_context(one_blas_thread())
        resources.enter_context(user_options(PREFIX, petsc_options))
        try:
            store = (
                None
                if checkpoint is None
                else Checkpoints(problem, file_path(checkpoint, "checkpoint"))
            )
            if store is not None:
                resources.enter_context(store.catching_signals())
            if store is not None and resume:
                origin, history.entries = store.load()
            elif start is not None:
                origin = _warm_start(problem, start)
            for last in stages(problem, options, origin, len(history.entries), resources):
                history.record(last)
                if store is not None:
                    store.save(last, history.entries)
                history.print_last()
                if last.converged:
                    break
                if store is not None and store.stop_requested():
                    raise Breakdown("interrupted", f"stopped by a signal; resume from {checkpoint}")
        except Breakdown as failure:
            status, message = failure.status, str(failure)
        try:
            result = make_result(
                problem, *_final(problem, last, origin), status, history.entries, began
            )
        except Breakdown as failure:
            raise NotConverged(message or str(failure)) from None
    if message:
        raise NotConverged(message, result)
    return result


def _warm_start(problem: Problem, result: Result) -> Start:
    from .transfer import transfer  # its KD-tree takes a while to import

    moved = transfer(result._problem.model, result._values, problem.model)
    return Start(problem.nearest_feasible(moved))


def _final(problem: Problem, last: Stage | None, origin: Start) -> tuple[Any, Certificate]:
    """The last good control, and its certificate."""
    if last is not None and (last.converged or last.is_certified):
        return last.control, Certificate(last.objective, last.gap)
    control = origin.control if last is None else last.control
    control = problem.nearest_feasible(problem.zero()) if control is None else control
    return control, problem.certify(control)
