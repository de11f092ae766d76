"""From a model and a penalty to a result."""

import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from .basics import activity
from .basics.checks import file_path
from .basics.runtime import one_blas_thread
from .basics.signals import deferred_signals
from .basics.watched import Watched
from .controls.reading import values_at
from .errors import Breakdown, InputError, NoOutlet, NotConverged
from .fem.interpolation import FieldData
from .linalg.krylov import PREFIX
from .linalg.options import user_options
from .models.base import Model, layout_of
from .models.constraining import constraint_rows_of
from .objectives.constraints import Constraint
from .output.checkpoints import Checkpoints, adopt_numbering
from .penalties.base import Penalty
from .result import Result, trusted
from .solvers import settings
from .solvers.driver import run
from .solvers.history import History
from .solvers.options import Options, checked_problem
from .solvers.problem import Problem
from .solvers.record import make_record
from .solvers.stage import Start


def solve(
    model: Model,
    penalty: Penalty | Sequence[Penalty] | None,
    *,
    constraints: Constraint | Sequence[Constraint] = (),
    solver: str | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    start: Result | Model | Iterable[Model] | FieldData | os.PathLike[str] | None = None,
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
        model: The equation, the target and where the control acts.
        penalty: g, or None if the objective holds the control's cost. A `Periodic` model without
            collocation takes one for each coefficient too.
        constraints: `StateBounds` and `Budget`s.
        solver: One of `model.solvers`. By default it is chosen from the problem's shape, and
            another takes over if it breaks down.
        rtol: The gap to stop at, relative to the smaller of the objective and its gain over u = 0.
        max_steps: The most Newton steps, or splitting iterations, in all.
        start: A result on any mesh or with other parameters, or the folder that it was written to.
            Or models of the same problem, coarser in space or time, which are first solved
            roughly, each from the last. Or a control: an array, or a field like a target.
        checkpoint: A file that is rewritten after each γ or batch of iterations.
        resume: Continue from that file, on any number of ranks.
        gammas: A schedule of one's own. Each γ is solved accurately, and all of them are.
        preconditioner: For MinRes: "robust", "paper-12" or "paper-20".
        estimate_condition: For MinRes: add `details["condition_number"]`.
        petsc_options: For the Krylov solver of the Newton steps, without a prefix.
        total_variation: The weight β of a term β ∫ |∇u|, for the solvers direct and splitting.
        step_sizes: For splitting: the primal and dual step, then that of the total variation.
        verbose: Print a line of progress for each γ, from rank 0.

    Raises:
        InputError: An argument is not valid, or does not apply.
        NotConverged: The tolerance was not reached, the constraints cannot be met, or the final
            check has failed. It carries the best result found.
    """
    began = time.perf_counter()
    if resume and checkpoint is not None:
        adopt_numbering(model, file_path(checkpoint, "checkpoint"))
    problem = checked_problem(model, penalty, total_variation, constraints)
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
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint to resume from")
    task = "solving" if verbose else "solving a model on the way"
    activity.begin(task, model if verbose else None)
    if _is_models(start) and not resume:
        rough: dict[str, Any] = {
            "solver": solver,
            "preconditioner": preconditioner,
            "max_steps": max_steps,
        }
        is_slow = not model.linear and (problem.beta or "splitting" in options.solvers)
        rough |= {
            "rtol": max(options.rtol or (1e-4 if is_slow else 0), settings.COARSE_RTOL),
            "total_variation": total_variation,
        }
        start = _nested_start(start, penalty, constraints, rough)
        activity.begin(task)
    with ExitStack() as resources:
        resources.callback(PETSc.garbage_cleanup, model.comm)
        if checkpoint is not None or model.comm.size > 1:
            resources.enter_context(deferred_signals(override=checkpoint is not None))
        resources.enter_context(one_blas_thread())
        resources.enter_context(user_options(PREFIX, petsc_options))
        watched = _watched(problem, penalty, resources)
        history, origin, store = History(watched, verbose=verbose), Start(), None
        try:
            if checkpoint is not None:
                store = Checkpoints(watched, file_path(checkpoint, "checkpoint"))
            if store is not None and resume:
                origin, history.entries = store.load()
            elif start is not None:
                origin = _start_from(start, watched, model)
            watched = replace(watched, guess=origin.control)
            found = run(watched, options, origin, history, store, resources)
            record = make_record(
                watched,
                found.control,
                found.proof,
                found.status,
                found.history,
                began,
                found.checked,
            )
        except Breakdown as failure:
            raise NotConverged(str(failure)) from None
    result = Result(**vars(replace(record, details=record.details | found.notes, problem=problem)))
    if found.message and result.status == found.status:
        raise NotConverged(found.message, result)
    return trusted(result)


def _is_models(start: Any) -> bool:
    if isinstance(start, Sequence):
        return start in ([], ()) or any(isinstance(entry, Model) for entry in start)
    is_data = callable(start) or isinstance(start, np.ndarray)
    return isinstance(start, Model) or (isinstance(start, Iterable) and not is_data)


def _nested_start(
    models: Any, penalty: Any, constraints: Any, options: dict[str, Any]
) -> Result | None:
    result = None
    for model in models if isinstance(models, Iterable) else [models]:
        if not isinstance(model, Model):
            raise InputError(
                f"start must be a Result, a folder or models, not {type(model).__name__}"
            )
        try:
            constraint_rows_of(model, layout_of(model), own := constraints)
        except InputError:  # they may belong to the finest mesh
            own = ()
        try:
            result = solve(model, penalty, constraints=own, start=result, verbose=False, **options)
        except NotConverged as failure:  # a start only saves time
            result = failure.result or result
        except NoOutlet:  # the budget that balances the control holds only in the last solve
            pass
    return result


def _watched(problem: Problem, penalty: Any, resources: ExitStack) -> Problem:
    """The problem, with users' own classes made to raise on all ranks or none."""
    penalties = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    parts = {"model": [problem.model], "penalty": penalties}
    foreign = [
        name
        for name, objects in parts.items()
        if not all(type(one).__module__.startswith("mbcontrol.") for one in objects if one)
    ]
    if problem.model.comm.size == 1 or not foreign:
        return problem
    comm = problem.model.comm.Dup()
    resources.callback(comm.Free)
    stand_ins: dict[str, Any] = {name: Watched(getattr(problem, name), comm) for name in foreign}
    return replace(problem, **stand_ins)


def _start_from(start: Any, problem: Problem, model: Model) -> Start:
    from .output.stored import read_control
    from .solvers.transfer import transfer, transfer_multipliers  # its KD-tree imports slowly

    if isinstance(start, (str, os.PathLike)):
        u = read_control(file_path(start, "start"), problem.layout, model.components)
    elif not isinstance(start, Result):
        u = values_at(problem.layout, model.components, start, "start")
    elif start.problem.model is not model or len(start.values) != len(model.weights):
        u = transfer(start.values, start.problem.layout, problem.layout, model.components)
    else:
        u = start.values
    multipliers = None
    is_optimum = isinstance(start, Result) and start.status == "converged"
    if is_optimum and start.row_multipliers is not None and not problem.beta:
        multipliers = transfer_multipliers(start.row_multipliers, start.problem, problem)
    return Start(problem.nearest_feasible(u), multipliers=multipliers)
