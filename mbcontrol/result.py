"""The outcome of a solve."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .basics.checks import Array, file_path
from .errors import InputError
from .solvers.problem import Certificate, Problem

_FINAL_NOTES = ("iterations", "stationarity", "condition_number", "rounding_floor")
NO_CONTROL = -9  # the active set's label at nodes that are no control points


@dataclass(frozen=True, eq=False)
class Result:
    """A control, what it achieves, and how far from optimal it can be. The same on every rank.

    Attributes:
        control, state, adjoint, target: DOLFINx Functions where they live on a mesh, functions of
            time that give such Functions where they also depend on time, and otherwise arrays.
        active_set: The penalty's label at each control point, in the control's form.
        objective: F + ∫ g of this control.
        gap: A bound on |objective − minimum|, or None if the problem is not convex.
        status: "converged", or the reason why not.
        gamma: The last regularisation parameter.
        off_set: How many control points lack the wanted structure.
        history: For each γ a dict with gamma, krylov, off_set, objective and gap.
        details: Further figures that depend on the model, the penalty and the solver.
        seconds: The wall time of "setup" and "solve".
    """

    control: Any = field(repr=False)
    state: Any = field(repr=False)
    adjoint: Any = field(repr=False)
    target: Any = field(repr=False)
    active_set: Any = field(repr=False)
    objective: float
    gap: float | None
    status: str
    gamma: float | None
    off_set: int
    history: list[dict[str, Any]] = field(repr=False)
    details: dict[str, Any]
    seconds: dict[str, float]
    _problem: Problem = field(repr=False)
    _values: Array = field(repr=False)
    _relaxed: "Result | None" = field(default=None, repr=False)

    def round(
        self, *, dwell_time: float | None = None, max_switches: int | None = None
    ) -> "Result":
        """A result whose control is exactly admissible. Collective.

        It takes only admissible values, or has one active component at most. Its gap is measured
        against this result's lower bound, so it bounds the distance from the best such control.
        Writing it writes this result too.

        Args:
            dwell_time: The shortest time for which a value, or an actuator, stays selected.
            max_switches: The most changes of that selection, at each place.
        """
        from .rounding import round_result

        return round_result(self._relaxed or self, dwell_time, max_switches)

    def write(
        self,
        directory: str | os.PathLike[str],
        *,
        plot: bool = False,
        extra: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write summary.json and the fields, and return the folder that holds them. Collective.

        A result that has not converged goes to the subfolder `failed`, or `failed-2` and so on, if
        it would replace one that has.

        Args:
            directory: Created if need be.
            plot: Also draw pictures. Where that is not possible, a note says why.
            extra: Further entries for the summary.
        """
        from .output.results import write_result

        if not isinstance(extra or {}, Mapping):
            raise InputError("extra must be a dict of further entries for the summary")
        return write_result(self, file_path(directory, "directory"), plot, extra or {})


def make_result(
    problem: Problem,
    u: Array,
    proof: Certificate,
    status: str,
    history: list[dict[str, Any]],
    began: float,
) -> Result:
    """Collective."""
    model, penalty = problem.model, problem.penalty
    solution = model._solution(u)
    densities = penalty._densities(u)
    details = dict(zip(densities, problem.integrate(*densities.values()), strict=True))
    if "original_objective" in details:
        details["original_objective"] += proof.objective - problem.cost(u)
    last = history[-1] if history else {}
    details |= {key: last[key] for key in _FINAL_NOTES if key in last}
    return Result(
        control=model._present(u, "control"),
        state=solution.state,
        adjoint=solution.adjoint,
        target=solution.target,
        active_set=model._present(
            penalty.classify(u)[:, None].astype(float), "active_set", NO_CONTROL
        ),
        objective=proof.objective,
        gap=proof.gap,
        status=status,
        gamma=last.get("gamma"),
        off_set=problem.off_set(u),
        history=history,
        details=details | solution.details,
        seconds=model.comm.bcast(
            {"setup": model._setup_seconds, "solve": time.perf_counter() - began}
        ),
        _problem=problem,
        _values=u,
    )
