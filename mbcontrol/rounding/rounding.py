"""Rounding a result, and certifying what that has cost."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..basics import activity
from ..basics.checks import positive
from ..basics.parallel import shared_errors
from ..basics.runtime import one_blas_thread
from ..errors import Breakdown, InputError
from ..models.abilities import Factorises
from ..models.base import Model, gradient_of, layout_of
from ..penalties.abilities import Roundable
from ..penalties.base import Penalty
from ..penalties.modes import Modes
from ..solvers.certificate import certificate_of
from ..solvers.placing import placed
from ..solvers.record import Record, make_record
from .candidates import Choice, rounded_candidates
from .groups import grouped, products_allowed
from .improving import Improver
from .merit import Merit
from .repair import with_best_amplitudes, within_budgets
from .rules import Rules, rules_of
from .window import Window

_PRODUCTS_WITH_TIME = (
    2048  # Hessian products that a time limit allows, to search all of a small control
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
) -> tuple[Modes, Rules | None]:
    layout = layout_of(model)
    if layout.kind == "coefficients":
        raise InputError(
            "rounding needs a control's values, not its coefficients: give collocation"
        )
    if not isinstance(penalty, Roundable):
        raise InputError(
            f"rounding applies to multibang, switching and L1 penalties, not "
            f"{type(penalty).__name__}"
        )
    if time_limit is not None:
        positive(time_limit, "time_limit")
        if not model.linear:
            raise InputError(
                "time_limit does not apply: only a linear model has bounds to branch on"
            )
    with shared_errors(model.comm, "the rounding cannot be set up"):
        modes = penalty.rounding_modes()
        modes.usable(model.components)
        rules = rules_of(layout, modes, model.components, dwell_time, max_switches)
    return modes, rules


def round_record(relaxed: Record, **options: Any) -> Record:
    """Collective."""
    began, problem = time.perf_counter(), relaxed.problem
    modes, rules = _checked(problem.model, problem.penalty, **options)
    activity.begin("rounding")
    deadline = options.get("time_limit") and time.monotonic() + options["time_limit"]
    with ExitStack() as resources:
        resources.enter_context(one_blas_thread())
        if isinstance(problem.model, Factorises):
            resources.enter_context(problem.model.repeated_solves())
        found, bound = _candidates(relaxed, modes, rules, deadline)
    method, (choice, _) = min(found.items(), key=lambda item: item[1][1])
    proof = certificate_of(problem, choice.u, 1e-8)[0]
    if relaxed.gap is not None:
        # No admissible control beats the lower bound of the relaxed problem either.
        loss = min(
            proof.objective - relaxed.objective + relaxed.gap, proof.objective - bound + proof.floor
        )
        proof = replace(proof, gap=max(loss, proof.floor))
    rounded = make_record(problem, choice.u, proof, relaxed.status, [], began)
    nearest = (
        problem.objective_or_infinity(found["nearest"][0].u)
        if problem.constraints
        else found["nearest"][1][1]
    )
    details = {**rounded.details, "method": method, "nearest_objective": nearest}
    return replace(
        rounded, gamma=relaxed.gamma, history=relaxed.history, details=details, relaxed=relaxed
    )


def _candidates(
    relaxed: Record, modes: Modes, rules: Rules | None, deadline: float | None
) -> tuple[dict[str, tuple[Choice, tuple[float, float]]], float]:
    """Each with its merit, by its method; and a lower bound for all that keep the rules."""
    problem, u = relaxed.problem, relaxed.values
    merit_of = Merit(problem, u, relaxed.row_multipliers)
    p = -gradient_of(merit_of.model, u)
    if problem.constraints is not None and relaxed.row_multipliers is not None:
        p = p - problem.constraints.on_control(relaxed.row_multipliers)
    found = {
        name: (one, merit_of(one.u))
        for name, one in rounded_candidates(merit_of.problem, modes, rules, u, p).items()
    }

    def ranked() -> list[Choice]:
        return [choice for choice, _ in sorted(found.values(), key=lambda entry: entry[1])]

    def add(method: str, choice: Choice) -> None:
        if all(choice is not known for known, _ in found.values()):
            found[method] = choice, merit_of(choice.u)

    if not np.isfinite(min(merit[1] for _, merit in found.values())):
        raise Breakdown(
            "model_failed", "the state equation has no solution for the rounded control"
        )
    add("sum-up within the budgets", within_budgets(merit_of, modes, rules, u, p, ranked()[0]))
    products, bound, is_fitted = products_allowed(relaxed), -np.inf, False
    controls = problem.layout.places * problem.layout.rounds * problem.model.components
    if deadline is not None and controls <= _PRODUCTS_WITH_TIME:
        products = max(products, controls)
    plan = grouped(problem, rules, u, ranked()[0], products)
    if plan is not None and problem.model.comm.allreduce(bool((plan[0] >= 0).any())):
        window = Window(merit_of, modes, *plan)
        improver = Improver(merit_of, window, u, ranked())
        improver.run(max(2 * products // min(controls, products), 2), deadline)
        add("search", improver.best)
        bound, is_fitted = (
            improver.bound,
            window.is_whole and merit_of.model.linear and not problem.beta,
        )
    if not is_fitted:
        add("fitted amplitudes", with_best_amplitudes(problem, modes, ranked()[0]))
    return found, bound
