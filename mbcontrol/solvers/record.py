"""What a solve or a rounding has found, as a plain record."""

import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ..basics.checks import Array
from ..errors import Breakdown
from ..models.abilities import Solution
from ..objectives.constraint_rows import IntegralConstraint
from ..objectives.shown_observation import ShownObservation
from ..penalties.abilities import Relaxation
from .certificate import Certificate
from .estimate import Estimate
from .final_check import Checked, final_check
from .problem import Problem

if TYPE_CHECKING:
    from dolfinx import fem

    from ..fem.fourier import FourierSeries
    from ..fem.trajectory import Trajectory

    class Shown(Array, Trajectory, FourierSeries, fem.Function):  # type: ignore[misc]
        """One of these, as the model's arguments decide.

        Unlike a union, this lets a checker catch a misspelt member without asking for a cast.
        """


_FINAL_NOTES = (
    "iterations",
    "stationarity",
    "condition_number",
    "rounding_floor",
    "arc_floor",
    "solver",
)
FAULT = "failed_check"  # the key of the details that says what the final check has found
NO_CONTROL = -9  # the active set's label at nodes that are no control points


@dataclass(frozen=True, eq=False)
class Record:
    """The attributes of `Result`, and for the layers between:

    Attributes:
        problem: What was solved.
        values: This rank's rows of the control.
        row_multipliers: The multipliers of this rank's rows of the constraints.
        relaxed: The record from which this one was rounded.
        observed: What the target is compared with, if that is not the state.
        observation: Its region, its sensors and its final target.
        estimates: The latest estimate of its mesh's error, if it has been asked for one.
    """

    control: "Shown" = field(repr=False)
    state: "Shown" = field(repr=False)
    adjoint: "Shown" = field(repr=False)
    target: "Shown" = field(repr=False)
    active_set: "Shown" = field(repr=False)
    objective: float
    gap: float | None
    status: str
    gamma: float | None
    off_set: int
    history: list[dict[str, Any]] = field(repr=False)
    details: dict[str, Any]
    seconds: dict[str, float]
    problem: Problem = field(repr=False)
    values: Array = field(repr=False)
    relaxed: "Record | None" = field(default=None, repr=False)
    observed: Any = field(default=None, repr=False)
    row_multipliers: Array | None = field(default=None, repr=False)
    violation: float = 0.0
    multipliers: list[Any] = field(default_factory=list, repr=False)
    observation: ShownObservation = field(default_factory=ShownObservation, repr=False)
    estimates: list[Estimate] = field(default_factory=list, repr=False)


def make_record(
    problem: Problem,
    u: Array,
    proof: Certificate,
    status: str,
    history: list[dict[str, Any]],
    began: float,
    checked: Checked | None = None,
) -> Record:
    """A fault in the final check becomes its status, and takes its gaps. Collective."""
    model, penalty, layout = problem.model, problem.penalty, problem.layout
    solution, fault = checked or final_check(problem, u, proof)
    multipliers, details = _constraints(problem, u, proof)
    if fault is not None:
        status, details[FAULT] = status if status == "interrupted" else fault.status, fault.message
        proof, history = replace(proof, gap=None), [entry | {"gap": None} for entry in history]
    if isinstance(penalty, Relaxation):
        densities = penalty.relaxation_densities(u)
        details |= zip(densities, problem.integrate(*densities.values()), strict=True)
        details["original_objective"] += proof.objective - problem.cost(u)
    if solution.error_norms:
        details["tracking_error"] = _tracking_error(problem, solution)
    last = history[-1] if history else {}
    details |= {key: last[key] for key in _FINAL_NOTES if key in last}
    labels = penalty.classify(u)[:, None].astype(float)
    seconds = {"setup": model.setup_seconds, "solve": time.perf_counter() - began}
    return Record(
        control=layout.present(u, "control"),
        state=solution.state,
        adjoint=solution.adjoint,
        target=solution.target,
        observed=solution.observed,
        observation=solution.observation,
        active_set=layout.present(labels, "active_set", NO_CONTROL),
        objective=proof.objective,
        gap=proof.gap,
        status=status,
        gamma=last.get("gamma"),
        off_set=problem.off_set(u),
        history=history,
        details=details | solution.details,
        seconds=model.comm.bcast(seconds),
        problem=problem,
        values=u,
        row_multipliers=proof.multipliers,
        violation=max(proof.violations, default=0.0),
        multipliers=multipliers,
    )


def _tracking_error(problem: Problem, solution: Solution) -> dict[str, Any]:
    idle = _uncontrolled_misfit(problem)
    first, *final = (
        norms(solution.misfit) | {"uncontrolled": None if idle is None else norms(idle)}
        for norms in solution.error_norms
    )
    return first | ({"final": final[0]} if final else {})


def _uncontrolled_misfit(problem: Problem) -> Array | None:
    """A nonlinear model may have no state at zero, so it keeps close to its first guess."""
    try:
        if problem.model.linear:
            return problem.model.residual(problem.zero())
        return (problem if problem.guess is None else replace(problem, guess=None)).idle_residual
    except Breakdown:
        return None


def _constraints(
    problem: Problem, u: Array, proof: Certificate
) -> tuple[list[Any], dict[str, Any]]:
    """Their multipliers and their details."""
    constraints, multipliers = problem.constraints, proof.multipliers
    if constraints is None or multipliers is None:
        return [], {}
    spent, entries = iter(constraints.spent(u).tolist()), []
    for part, violation, multiplier in zip(
        constraints.parts, proof.violations, constraints.sums(multipliers), strict=True
    ):
        is_budget = isinstance(part, IntegralConstraint)
        kind = {"type": "budget", "value": next(spent)} if is_budget else {"type": "state"}
        entries.append(kind | {"violation": violation, "multiplier": float(multiplier)})
    return constraints.shown(multipliers), {
        "violation": max(proof.violations),
        "constraints": entries,
    }
