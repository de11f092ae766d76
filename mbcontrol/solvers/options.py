"""The arguments of a solve, checked against the model before any work is done."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

from petsc4py import PETSc

from ..basics.checks import count, one_of, positive
from ..errors import InputError
from ..linalg.krylov import PREFIX
from ..models.abilities import HasSaddle
from ..models.base import Model, layout_of
from ..models.limiting import limits_of
from ..models.saddle import Cycle, Evolution
from ..penalties.base import Penalty
from .kkt.norms import NORMS
from .methods.central_path import has_central_path
from .methods.step_sizes import StepSizes
from .placing import placed
from .problem import Problem

_APPLIES_TO = {
    "gammas": ("minres", "reduced", "direct"),
    "petsc_options": ("minres", "reduced", "direct"),
    "preconditioner": ("minres",),
    "estimate_condition": ("minres",),
    "total_variation": ("splitting",),
    "step_sizes": ("splitting",),
}


@dataclass(frozen=True)
class Options:
    solvers: tuple[str, ...]  # to try in turn
    rtol: float
    max_steps: int
    gammas: list[float] | None
    preconditioner: str
    estimate_condition: bool
    step_sizes: StepSizes | None

    @classmethod
    def checked(cls, problem: Problem, **given: Any) -> "Options":
        """Fill in the defaults. An option that does not apply is refused, never ignored."""
        model, beta = problem.model, problem.beta
        given = dict.fromkeys([*_APPLIES_TO, "solver", "rtol", "max_steps"]) | given
        given |= {"total_variation": beta or None}
        solvers = _solvers(problem, given)
        solver = solvers[0]
        one_of(solver, model.solvers, f"the solver for this {type(model).__name__}")
        for name, takers in _APPLIES_TO.items():
            if given[name] is not None and solver not in takers:
                raise InputError(f"{name} does not apply to the solver {solver!r}")
        for name in ("preconditioner", "estimate_condition"):
            if given[name] is not None and problem.layout.kind == "time":
                raise InputError(f"{name} does not apply to a control with values in time")
        for name in ("gammas", "estimate_condition"):
            if given[name] is not None and problem.limits is not None:
                raise InputError(f"{name} does not apply to a problem with constraints")
        if (
            problem.limits is not None
            and solver in ("minres", "direct")
            and not has_central_path(problem)
        ):
            raise InputError(f"with constraints, {solver} needs a built-in penalty; use 'reduced'")
        rtol, max_steps = 1e-8, 1000
        if solver == "splitting":  # a first-order method gains digits slowly
            rtol, max_steps = (1e-6, 100_000) if model.linear else (1e-4, 10_000)
        return cls(
            solvers=solvers,
            rtol=rtol if given["rtol"] is None else positive(given["rtol"], "rtol"),
            max_steps=max_steps
            if given["max_steps"] is None
            else count(given["max_steps"], "max_steps"),
            gammas=None if given["gammas"] is None else _numbers(given["gammas"], "gammas"),
            preconditioner=one_of(given["preconditioner"] or "robust", NORMS, "preconditioner"),
            estimate_condition=bool(given["estimate_condition"]),
            step_sizes=_step_sizes(given["step_sizes"], 3 if beta else 2),
        )


def _solvers(problem: Problem, given: dict[str, Any]) -> tuple[str, ...]:
    """A solver that is named, or implied by an option, is the only one."""
    model = problem.model
    if given["solver"] or problem.beta:
        return (given["solver"] or "splitting",)
    is_tuned = any(
        given[name] for name in ("preconditioner", "estimate_condition", "petsc_options")
    )
    if is_tuned or PETSc.Options(PREFIX).getAll():
        return model.solvers[:1]
    favoured = model.favoured_solvers or model.solvers[:1]
    if problem.limits is None:
        return favoured
    if not has_central_path(problem) or problem.layout.is_table:
        return ("reduced",) if "reduced" in model.solvers else favoured
    # A barrier spreads the weights over many orders of magnitude, which only some methods bear.
    if "direct" in favoured:
        return "direct", "reduced"
    if not isinstance(cast(HasSaddle, model).saddle(), (Evolution, Cycle)):
        return favoured
    direct = ("direct",) * ("direct" in model.solvers)
    return ("minres",) * (favoured[0] == "minres" or not direct) + direct + ("reduced",)


def checked_problem(
    model: Model, penalty: Any, total_variation: float, constraints: Any = None
) -> Problem:
    penalties = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    if not isinstance(model, Model) or not all(isinstance(one, Penalty) for one in penalties):
        raise InputError(
            f"solve takes a model and a penalty, not {type(model).__name__} and "
            f"{type(penalty).__name__}"
        )
    layout = layout_of(model)
    penalty = placed(penalties, model, layout)
    beta = positive(total_variation, "total_variation", or_zero=True)
    variation, limits = layout.variation() if beta else None, limits_of(model, layout, constraints)
    return Problem(model, penalty, layout, beta, variation, limits)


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
