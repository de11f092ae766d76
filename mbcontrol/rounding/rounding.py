"""Rounding a result, and certifying what that has cost."""

import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..basics import activity
from ..basics.checks import positive
from ..basics.parallel import shared_errors
from ..basics.runtime import one_blas_thread
from ..errors import InputError
from ..models.abilities import Factorises
from ..models.base import Model, layout_of
from ..objectives.constraint_rows import FEASIBLE
from ..penalties.abilities import Roundable
from ..penalties.base import Penalty
from ..penalties.modes import Corners, Modes
from ..solvers.certificate import certificate_of
from ..solvers.placing import placed
from ..solvers.record import Record, make_record
from .layouts import Layout
from .pool import Pool
from .previous import applied_modes
from .rules import Rules, rules_of

_MOST_CORNERS = 3**7  # combinations of the components' levels that are listed as modes
_SINGLE_CELLS = (
    "{single_cells:,} cells of the rounded layout form features of only one or two cells, so that "
    "a finer mesh may give another objective. A larger interface_cost removes them"
)


def check_rounding(model: Model, penalty: Penalty, **options: Any) -> None:
    """Refuse what does not apply or cannot be met, before a solve. Collective."""
    _checked(model, placed([penalty], model, layout_of(model)), **options)


def _checked(
    model: Model,
    penalty: Penalty,
    dwell_time: Any = None,
    max_switches: Any = None,
    time_limit: Any = None,
    interface_cost: Any = None,
) -> tuple[Modes, Rules | None]:
    layout = layout_of(model)
    if layout.kind == "coefficients":
        raise InputError(
            "rounding needs a control's values, not its coefficients: give collocation"
        )
    if not isinstance(penalty, Roundable):
        raise InputError(
            f"rounding applies to multibang, switching, relay and L1 penalties, not "
            f"{type(penalty).__name__}"
        )
    if time_limit is not None:
        positive(time_limit, "time_limit")
        if not model.linear:
            raise InputError(
                "time_limit does not apply: only a linear model has bounds to branch on"
            )
    if interface_cost is not None and positive(interface_cost, "interface_cost", or_zero=True):
        layout.variation()  # which refuses a control that has none
    with shared_errors(model.comm, "the rounding cannot be set up"):
        modes = penalty.rounding_modes()
        # Rules hold for the combination of all components, unless there are too many to list.
        most = 9 if dwell_time is None and max_switches is None else _MOST_CORNERS
        if isinstance(modes, Corners) and modes.count(model.components) > most:
            modes = modes.separated()
        rules = rules_of(layout, modes, model.components, dwell_time, max_switches)
    return modes, rules


def round_record(relaxed: Record, previous: Any = None, **options: Any) -> Record:
    """Collective."""
    began, problem = time.perf_counter(), relaxed.problem
    modes, rules = _checked(problem.model, problem.penalty, **options)
    if problem.revision != problem.model.revision:
        raise InputError("the model has been updated since this result: solve it again")
    applied = None if previous is None else applied_modes(problem, modes, previous)
    if applied is not None and rules is not None:
        rules = rules.after(applied, problem.layout.rounds)
    activity.begin("rounding")
    deadline = options.get("time_limit") and time.monotonic() + options["time_limit"]
    with ExitStack() as resources:
        resources.enter_context(one_blas_thread())
        if isinstance(problem.model, Factorises):
            resources.enter_context(problem.model.repeated_solves())
        pool, notes = _searched(relaxed, modes, rules, deadline, options.get("interface_cost"))
    u, status = pool.best().u, relaxed.status
    proof = certificate_of(problem, u, 1e-8)[0]
    if is_infeasible := proof.infeasibility > FEASIBLE:
        proof, status = replace(proof, gap=None), "infeasible"
    elif relaxed.gap is not None:
        # No admissible control beats the lower bound of the relaxed problem either.
        searched = -np.inf if "interface_cost" in notes else pool.bound - proof.floor
        bound = max(relaxed.objective - relaxed.gap, searched)
        proof = replace(proof, gap=max(proof.objective - bound, proof.floor))
    rounded = make_record(problem, u, proof, status, [], began)
    if is_infeasible:
        warnings.warn(infeasible_message(rounded), stacklevel=3)
    if "single_cells" in notes:
        warnings.warn(_SINGLE_CELLS.format(**notes), stacklevel=3)
    details = rounded.details | notes
    return replace(
        rounded, gamma=relaxed.gamma, history=relaxed.history, details=details, relaxed=relaxed
    )


def _searched(
    relaxed: Record, modes: Modes, rules: Rules | None, deadline: float | None, cost: float | None
) -> tuple[Pool, dict[str, Any]]:
    """With that cost of the interfaces; by default none, or the least that gives a sound layout."""
    problem, layout = relaxed.problem, Layout.of(relaxed.problem)
    pool, costs = Pool(problem, relaxed, modes, rules), [cost or 0.0]
    notes = {"nearest_objective": problem.objective_or_infinity(pool.nearest.u)}
    if layout is not None and cost is None and not problem.beta:
        further = layout.interface_costs(pool.nearest.u, problem.objective(pool.best().u))
        costs = further if further and layout.single_cells(pool.best()) else costs + further
    for cost in costs:
        if cost:
            variation, notes["interface_cost"] = problem.layout.variation(), cost
            costed = replace(problem, beta=problem.beta + cost, variation=variation)
            pool = Pool(costed, relaxed, modes, rules)
        pool.improve(deadline)
        if not (single_cells := layout.single_cells(pool.best()) if layout else 0):
            break
    else:
        notes["single_cells"] = single_cells
    return pool, {"method": pool.best_method(), **notes}


def infeasible_message(rounded: Record) -> str:
    return (
        f"rounding has found no admissible control that keeps the constraints; the best violates "
        f"them by {rounded.violation:.3g}. Relax them, or allow shorter runs or finer values"
    )
