"""The options of a solve, checked against the model before any work is done."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._checks import count, one_of, positive
from ..errors import InputError
from ..models.base import Model
from .norms import NORMS
from .splitting import StepSizes

_APPLIES_TO = {
    "gammas": ("minres", "reduced"),
    "petsc_options": ("minres", "reduced"),
    "preconditioner": ("minres",),
    "estimate_condition": ("minres",),
    "total_variation": ("splitting",),
    "step_sizes": ("splitting",),
}


@dataclass(frozen=True)
class Options:
    solver: str
    rtol: float
    max_steps: int
    gammas: list[float] | None
    preconditioner: str
    estimate_condition: bool
    total_variation: float
    step_sizes: StepSizes | None

    @classmethod
    def checked(cls, model: Model, **given: Any) -> "Options":
        """Fill in the defaults. An option that does not apply is refused, never ignored."""
        beta = positive(given["total_variation"], "total_variation", or_zero=True)
        given |= {"total_variation": beta or None}
        given |= {"estimate_condition": given["estimate_condition"] or None}
        solver = given["solver"] or ("splitting" if beta else model.solvers[0])
        one_of(solver, model.solvers, f"the solver for this {type(model).__name__}")
        for name, solvers in _APPLIES_TO.items():
            if given[name] is not None and solver not in solvers:
                raise InputError(f"{name} does not apply to the solver {solver!r}")
        rtol, max_steps = 1e-8, 1000
        if solver == "splitting":  # a first-order method gains digits slowly
            rtol, max_steps = (1e-6, 100_000) if model.linear else (1e-4, 10_000)
        return cls(
            solver=solver,
            rtol=rtol if given["rtol"] is None else positive(given["rtol"], "rtol"),
            max_steps=max_steps
            if given["max_steps"] is None
            else count(given["max_steps"], "max_steps"),
            gammas=None if given["gammas"] is None else _numbers(given["gammas"], "gammas"),
            preconditioner=one_of(given["preconditioner"] or "robust", NORMS, "preconditioner"),
            estimate_condition=bool(given["estimate_condition"]),
            total_variation=beta,
            step_sizes=_step_sizes(given["step_sizes"], 3 if beta else 2),
        )


def _numbers(values: Any, name: str) -> list[float]:
    entries = values if isinstance(values, Iterable) else []
    if not (numbers := [positive(entry, f"each of {name}") for entry in entries]):
        raise InputError(f"{name} must be a list of at least one number")
    return numbers


def _step_sizes(values: Any, wanted: int) -> StepSizes | None:
    if values is None:
        return None
    sizes = _numbers(values, "step_sizes")
    if len(sizes) != wanted:
        raise InputError(
            "step_sizes are the primal and the dual step, then with total variation its dual step"
        )
    return StepSizes(*[*sizes, 0.0][:3])
