"""A result for a control of the user's own."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .basics.checks import Array
from .basics.parallel import largest, require, total
from .controls.carrying import carried, from_layout
from .controls.reading import values_at
from .errors import InputError, NotConverged
from .fem.clock import STOPPED
from .fem.interpolation import FieldData
from .models.abilities import ReadsUfl
from .models.base import Model
from .objectives.constraints import Constraint
from .penalties.base import Penalty
from .result import Result, trusted
from .solvers.certificate import certificate_of
from .solvers.options import checked_problem
from .solvers.problem import Problem
from .solvers.record import make_record
from .solving import solve


def evaluate(
    model: Model,
    penalty: Penalty | Sequence[Penalty] | None,
    control: FieldData | Result,
    *,
    constraints: Constraint | Sequence[Constraint] = (),
    total_variation: float = 0.0,
) -> Result:
    """What a given control achieves, such as the schedule in use today. Collective.

    For a linear model the problem is solved too, and the gap says how much any control could gain
    at most. The status is "evaluated". The result can be written, drawn and rounded.

    Args:
        model, penalty, constraints, total_variation: As for `solve`.
        control: An array like a result's control, or a field in any form of a target. For
            actuators it may be a callable of t, which is read in the middle of each step. A
            result, or its control, may come from another mesh and other steps.
    """
    began = time.perf_counter()
    problem = checked_problem(model, penalty, total_variation, constraints)
    u = _values(problem, control)
    proof = certificate_of(problem, u, 1e-8)[0]
    if proof.gap is not None:
        best: Result | None
        try:
            best = solve(
                model,
                penalty,
                constraints=constraints,
                total_variation=total_variation,
                verbose=False,
            )
        except NotConverged as stop:  # its bound holds all the same
            best = stop.result
        if best is not None and best.gap is not None:
            excess = min(proof.objective - best.objective + best.gap, proof.gap)
            proof = replace(proof, gap=max(excess, proof.floor))
    return trusted(Result(**vars(make_record(problem, u, proof, "evaluated", [], began))))


def _values(problem: Problem, control: Any) -> Array:
    model, layout = problem.model, problem.layout
    moved: Array | None
    if isinstance(control, Result):
        moved = from_layout(control.values, control.problem.layout, layout, model.components)
    else:
        moved = carried(layout, model.components, control)
    if moved is None:
        clock = model.clock() if isinstance(model, ReadsUfl) else STOPPED
        given = values_at(layout, model.components, control, "the control", clock)
    else:
        given = moved.reshape(-1, model.components)
        require(model.comm, np.isfinite(given).all(), "the control has NaN or infinite values")
    u = problem.nearest_feasible(given)
    size = largest(model.comm, np.abs(u))
    (outside,) = total(model.comm, (np.abs(u - given).max(axis=1) > 1e-9 * size).sum())
    fault = (
        f"the control lies outside the penalty's bounds, or beyond its values, at {outside:,.0f} "
        "control points"
    )
    # Between the nodes of another mesh it can leave curved bounds, and it is 0 at fixed nodes.
    if (
        outside
        and moved is not None
        and not layout.is_table
        and _is_from_elsewhere(control, layout)
    ):
        warnings.warn(f"{fault}, where the nearest allowed values are taken", stacklevel=3)
    elif outside:
        raise InputError(fault)
    return u


def _is_from_elsewhere(control: Any, layout: Any) -> bool:
    field = control.control if isinstance(control, Result) else control
    return field.function_space != layout.spatial.space.V
