"""The options of a solve, checked against the model before any work is done."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._checks import count, one_of, positive
from ..errors import InputError
from ..models.base import Model
from .norms import NORMS

_APPLIES_TO = {
    "gammas": ("minres", "reduced"),
    "petsc_options": ("minres", "reduced"),
    "preconditioner": ("minres",),
    "estimate_condition": ("minres",),
}


@dataclass(frozen=True)
class Options:
    solver: str
    rtol: float
    max_steps: int
    gammas: list[float] | None
    preconditioner: str
    estimate_condition: bool

    @classmethod
    def checked(cls, model: Model, **given: Any) -> "Options":
        """Fill in the defaults. An option that does not apply is refused, never ignored."""
        solver = given["solver"] or model.solvers[0]
        one_of(solver, model.solvers, f"the solver for {type(model).__name__}")
        for name, solvers in _APPLIES_TO.items():
            if given[name] is not None and given[name] is not False and solver not in solvers:
                raise InputError(f"{name} does not apply to the solver {solver!r}")
        rtol, max_steps = given["rtol"], given["max_steps"]
        return cls(
            solver=solver,
            rtol=1e-8 if rtol is None else positive(rtol, "rtol"),
            max_steps=1000 if max_steps is None else count(max_steps, "max_steps"),
            gammas=None if given["gammas"] is None else _schedule(given["gammas"]),
            preconditioner=one_of(given["preconditioner"] or "robust", NORMS, "preconditioner"),
            estimate_condition=bool(given["estimate_condition"]),
        )


def _schedule(gammas: Any) -> list[float]:
    schedule = [positive(g, "each gamma") for g in gammas] if isinstance(gammas, Iterable) else []
    if not schedule:
        raise InputError("gammas must be a list of at least one number")
    return schedule
