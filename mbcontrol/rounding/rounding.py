"""Rounding a result, and certifying what that has cost."""

import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..basics import activity
from ..basics.checks import Array, positive
from ..basics.parallel import shared_errors
from ..basics.runtime import one_blas_thread
from ..errors import Breakdown, InputError
from ..models.abilities import Factorises
from ..models.base import Model, layout_of
from ..objectives.constraint_rows import FEASIBLE
from ..penalties.abilities import Roundable
from ..penalties.base import Penalty
from ..penalties.modes import Corners, Modes
from ..solvers.certificate import certificate_of
from ..solvers.placing import placed
from ..solvers.problem import Problem
from ..solvers.record import Record, make_record
from .candidates import Choice, rounded_candidates
from .groups import grouped, products_allowed
from .improving import Improver
from .merit import Merit, Merits
from .previous import applied_modes
from .repair import with_best_amplitudes, with_margins
from .rules import Rules, rules_of
from .window import Window

_PRODUCTS_WITH_TIME = 2048  # Hessian products that a time limit allows, to search a whole control
_MOST_CORNERS = 3**7  # combinations of the components' levels that are listed as modes
_POOR = 0.05  # the loss, relative to the relaxed objective, from which a large control is searched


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
            f"rounding applies to multibang, switching, relay and L1 penalties, not "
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
    applied = None if previous is None else applied_modes(problem, modes, previous)
    if applied is not None and rules is not None:
        rules = rules.after(applied, problem.layout.rounds)
    activity.begin("rounding")
    deadline = options.get("time_limit") and time.monotonic() + options["time_limit"]
    with ExitStack() as resources:
        resources.enter_context(one_blas_thread())
        if isinstance(problem.model, Factorises):
            resources.enter_context(problem.model.repeated_solves())
        found = Rounding(problem, relaxed, modes, rules, deadline)
    method, u = found.best_method(), found.ranked()[0].u
    proof, status = certificate_of(problem, u, 1e-8)[0], relaxed.status
    if proof.infeasibility > FEASIBLE:
        proof, status = replace(proof, gap=None), "infeasible"
    elif relaxed.gap is not None:
        # No admissible control beats the lower bound of the relaxed problem either.
        bound = max(relaxed.objective - relaxed.gap, found.bound - proof.floor)
        proof = replace(proof, gap=max(proof.objective - bound, proof.floor))
    rounded = make_record(problem, u, proof, status, [], began)
    if proof.infeasibility > FEASIBLE:
        warnings.warn(infeasible_message(rounded), stacklevel=3)
    details = {**rounded.details, "method": method, "nearest_objective": found.nearest.objective}
    return replace(
        rounded, gamma=relaxed.gamma, history=relaxed.history, details=details, relaxed=relaxed
    )


def infeasible_message(rounded: Record) -> str:
    return (
        f"rounding has found no admissible control that keeps the constraints; the best violates "
        f"them by {rounded.violation:.3g}. Relax them, or allow shorter runs or finer values"
    )


class Rounding:
    """All candidates for one problem, by their methods. Collective.

    Attributes:
        bound: On the objective of all controls that keep the rules and the constraints.
        nearest: The merit of the nearest control.
    """

    def __init__(
        self,
        problem: Problem,
        relaxed: Record,
        modes: Modes,
        rules: Rules | None,
        deadline: float | None,
    ) -> None:
        self._relaxed, self._modes, self._rules, u = relaxed, modes, rules, relaxed.values
        self._merits = Merits(problem, u, relaxed.row_multipliers)
        self._found: dict[str, tuple[Merit, Choice]] = {}
        for each in rounded_candidates(problem, modes, rules, u, self._merits.multipliers).items():
            self._found[each[0]] = self._merits(each[1].u), each[1]
        if not np.isfinite(self._merit().objective):
            raise Breakdown(
                "model_failed", "the state equation has no solution for the rounded control"
            )
        self.nearest, self.bound, self._is_fitted = self._found["nearest"][0], -np.inf, False
        if modes.curvature is not None and self._merit().missed:
            self._fit_amplitudes()
        self._search(deadline)
        if self._merit().missed and modes.curvature is None and self._make_room(u):
            self._search(None)
        if not self._is_fitted or self._merit().missed:
            self._fit_amplitudes()

    def _merit(self) -> Merit:
        return min(merit for merit, _ in self._found.values())

    def best_method(self) -> str:
        return min(self._found, key=lambda method: self._found[method][0])

    def ranked(self) -> list[Choice]:
        return [choice for _, choice in sorted(self._found.values(), key=lambda entry: entry[0])]

    def _add(self, method: str, choice: Choice) -> None:
        if all(choice is not known for _, known in self._found.values()):
            entries = [(self._merits(choice.u), choice), self._found.get(method)]
            self._found[method] = min(filter(None, entries), key=lambda entry: entry[0])

    def _fit_amplitudes(self) -> None:
        fitted = with_best_amplitudes(self._merits.problem, self._modes, self.ranked()[0])
        self._add("fitted amplitudes", fitted)

    def _make_room(self, u: Array) -> bool:
        """Returns whether that has given a better control."""
        before = self._merit()
        for choice in with_margins(self._merits, self._modes, self._rules, u, self.ranked()[0]):
            self._add("sum-up within tighter constraints", choice)
            if not self._merit().missed:
                break
        return self._merit() < before

    def _search(self, deadline: float | None) -> None:
        problem, relaxed, merit = self._merits.problem, self._relaxed, self._merit()
        products, controls = products_allowed(relaxed), problem.control_count
        if deadline is not None and controls <= _PRODUCTS_WITH_TIME:
            products = max(products, controls)
        is_poor = merit.objective - relaxed.objective > _POOR * abs(relaxed.objective)
        is_needed = bool(is_poor or merit.missed or problem.beta) and self._modes.curvature is None
        groups = grouped(
            problem, self._rules, relaxed.values, self.ranked(), products, is_needed=is_needed
        )
        if groups is None or not problem.model.comm.allreduce(bool((groups.numbers >= 0).any())):
            return
        window = Window(self._merits, self._modes, groups)
        improver = Improver(self._merits, window, relaxed.values, self.ranked())
        renewals = max(2 * products // min(controls, products), 2)
        improver.run(1 if problem.model.linear else 2 if groups.rank else renewals, deadline)
        self._add("search", improver.best)
        self.bound = max(self.bound, improver.bound)
        self._is_fitted = window.is_whole and improver.is_exact and not problem.beta
