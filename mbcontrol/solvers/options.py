"""The arguments of a solve, checked against the model before any work is done."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import count, one_of, positive
from ..controls.layout import NOT_LUMPED
from ..errors import InputError
from ..linalg.krylov import PREFIX
from ..models.abilities import HasLinearisation, TakesControlCost
from ..models.base import Model, layout_of
from ..models.constraining import constraint_rows_of
from ..penalties.abilities import MayBeQuadratic
from ..penalties.base import Penalty
from .kkt.costs import factorisation_for
from .kkt.norms import NORMS
from .methods.step_sizes import StepSizes
from .no_penalty import NoPenalty
from .placing import placed
from .problem import Problem

ITERATIVE = "minres", "multigrid"  # the solvers that iterate on state and adjoint together
_APPLIES_TO = {
    "gammas": (*ITERATIVE, "reduced", "direct"),
    "petsc_options": (*ITERATIVE, "reduced", "direct"),
    "preconditioner": ("minres",),
    "estimate_condition": ("minres",),
    "total_variation": ("splitting", "direct"),
    "step_sizes": ("splitting",),
}


@dataclass(frozen=True)
class Options:
    """What is None or empty is left to the strategy, or depends on the solver that it takes."""

    solvers: tuple[str, ...]
    rtol: float | None
    max_steps: int | None
    gammas: list[float] | None
    preconditioner: str
    estimate_condition: bool
    step_sizes: StepSizes | None

    @classmethod
    def checked(cls, problem: Problem, **given: Any) -> "Options":
        """Fill in the defaults. An option that does not apply is refused, never ignored."""
        beta = problem.beta
        given = dict.fromkeys([*_APPLIES_TO, "solver", "rtol", "max_steps"]) | given
        given |= {"total_variation": beta or None}
        solver, cost = _implied_solver(problem, given), factorisation_for(problem)
        if solver == "minres" and not problem.has_saddle and cost is not None and cost.is_banded:
            solver = "direct"  # for a system of ODEs, sweeps would be that factorisation
        if solver is not None:
            _check_solver(problem, solver, given)
        for name in ("preconditioner", "estimate_condition"):
            if given[name] is not None and problem.layout.kind == "time":
                raise InputError(f"{name} does not apply to a control with values in time")
        for name in ("gammas", "estimate_condition"):
            if given[name] is not None and problem.constraints is not None:
                raise InputError(f"{name} does not apply to a problem with constraints")
        rtol, steps = given["rtol"], given["max_steps"]
        return cls(
            solvers=() if solver is None else (solver,),
            rtol=None if rtol is None else positive(rtol, "rtol"),
            max_steps=None if steps is None else count(steps, "max_steps"),
            gammas=None if given["gammas"] is None else _numbers(given["gammas"], "gammas"),
            preconditioner=one_of(given["preconditioner"] or "robust", NORMS, "preconditioner"),
            estimate_condition=bool(given["estimate_condition"]),
            step_sizes=_step_sizes(given["step_sizes"], 3 if beta else 2),
        )

    def follows_central_path(self, solver: str, problem: Problem) -> bool:
        if solver == "splitting" or self.gammas or not problem.has_cone:
            return False
        if solver == "reduced" and not problem.has_target:  # see settings.SOFT_PENALTY
            return False
        has_terms = problem.beta or problem.constraints is not None
        return (
            bool(has_terms)
            or _needs_cone(solver, problem)
            or (solver == "direct" and not problem.has_gap)
            or (solver == "multigrid" and not problem.has_gap and _is_smooth(problem))
        )

    def rtol_for(self, solver: str, problem: Problem) -> float:
        return self.rtol or _defaults(solver, problem)[0]

    def steps_for(self, solver: str, problem: Problem) -> int:
        return self.max_steps or _defaults(solver, problem)[1]


def _is_smooth(problem: Problem) -> bool:
    """Then the central path is Newton's method, with the exact Hessian."""
    return problem.is_unpenalised or not problem.penalty.has_kinks


def _defaults(solver: str, problem: Problem) -> tuple[float, int]:
    """The tolerance and the steps. Splitting is of first order, and gains digits slowly."""
    if solver != "splitting":
        return 1e-8, 1000
    return (1e-6, 100_000) if problem.model.linear else (1e-4, 10_000)


def _implied_solver(problem: Problem, given: dict[str, Any]) -> str | None:
    """A solver that is named, or implied by an option, is the only one."""
    solvers = problem.model.solvers
    options = {name for name in _APPLIES_TO if given[name] is not None} - {"total_variation"}
    if given["solver"]:
        return given["solver"]
    if problem.beta:
        return "splitting" if options else None
    if not given["petsc_options"]:
        options.discard("petsc_options")
    if problem.has_saddle:  # all of whose default solvers follow a schedule
        options.discard("gammas")
    if not (options or PETSc.Options(PREFIX).getAll() or len(solvers) == 1):
        return None
    return "reduced" if problem.is_unpenalised and "reduced" in solvers else solvers[0]


def _needs_cone(solver: str, problem: Problem) -> bool:
    """Whether only the central path offers that solver for the problem."""
    if solver == "minres":
        return problem.constraints is not None or not problem.has_saddle
    if solver == "multigrid":
        return problem.constraints is not None or not problem.has_target
    return solver == "direct" and bool(problem.beta)


def _check_solver(problem: Problem, solver: str, given: dict[str, Any]) -> None:
    model, has_matrices = problem.model, isinstance(problem.model, HasLinearisation)
    if not (has_matrices and solver in ("direct", "minres")):
        one_of(solver, model.solvers, f"the solver for this {type(model).__name__}")
    for name, takers in _APPLIES_TO.items():
        if given[name] is not None and solver not in takers:
            raise InputError(f"{name} does not apply to the solver {solver!r}")
    is_general = solver in ("direct", "minres") and bool(problem.beta or not problem.has_saddle)
    if is_general and not has_matrices:
        raise InputError(f"the solver {solver!r} does not apply to this problem with this model")
    for name in ("gammas", "preconditioner", "estimate_condition"):
        if given[name] is not None and is_general and _needs_cone(solver, problem):
            raise InputError(f"{name} does not apply to the solver {solver!r} for this problem")
    if _needs_cone(solver, problem) and not problem.has_cone:
        when = "with constraints" if problem.constraints is not None else "for this problem"
        other = "splitting" if problem.beta else "reduced"
        raise InputError(f"{when}, {solver} needs a built-in penalty; use {other!r}")


def checked_problem(
    model: Model, penalty: Any, total_variation: float, constraints: Any = None
) -> Problem:
    penalty = NoPenalty() if penalty is None else penalty
    penalties = penalty if isinstance(penalty, (list, tuple)) else [penalty]
    if not isinstance(model, Model) or not all(isinstance(one, Penalty) for one in penalties):
        raise InputError(
            f"solve takes a model and a penalty, not {type(model).__name__} and "
            f"{type(penalty).__name__}"
        )
    layout = layout_of(model)
    penalty = placed(penalties, model, layout)
    if not layout.is_lumped:
        model, penalty = _without_lumping(model, penalty), NoPenalty()
    beta = positive(total_variation, "total_variation", or_zero=True)
    rows = constraint_rows_of(model, layout, constraints)
    variation = layout.variation() if beta else None
    return Problem(model, penalty, layout, beta, variation, rows, revision=model.revision)


def _without_lumping(model: Model, penalty: Penalty) -> Model:
    """A quadratic cost goes into F. No other penalty is a sum over such a control's nodes."""
    if isinstance(penalty, NoPenalty):
        return model
    alpha = penalty.quadratic_weights() if isinstance(penalty, MayBeQuadratic) else None
    if alpha is None or not isinstance(model, TakesControlCost):
        raise InputError(
            f"{NOT_LUMPED}, so its penalty must be None or Quadratic without bounds. Or use "
            "degree 1, or DG0"
        )
    return model.with_control_cost(np.broadcast_to(alpha, model.components).astype(float))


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
