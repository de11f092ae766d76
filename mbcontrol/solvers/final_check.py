"""The check of what a result's status and gap rest on. It shares little with any solver."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..basics.checks import EPSILON, Array
from ..basics.parallel import largest
from ..errors import unless_model_fails
from ..models.abilities import HasStates, ShowsState, Solution
from ..models.base import gradient_of
from ..models.verification import (
    CHECK_OPTIONS,
    NOT_CONVEX,
    WRONG_ADJOINT,
    WRONG_STATE,
    Fault,
    Verdict,
)
from .certificate import Certificate
from .problem import Problem, dots

_STATE_ERROR = 1e-8  # of F: by so much two solves of a nonlinear equation may differ
# The relative errors in a model of the user's own. The first costs the objective about its square.
_DOT_PRODUCT, _SECANT, _SOLVER_NOISE = 1e-4, 0.05, 1e-9
_TRIAL_POINTS, _MOST_TRIALS = 2000, 8  # at which the penalty is tested in all, and for each point


class Checked(NamedTuple):
    """The state and the adjoint of a control, and what is wrong with them or with its problem."""

    solution: Solution
    fault: Fault | None


def final_check(problem: Problem, u: Array, proof: Certificate) -> Checked:
    """Collective."""
    solution = _solution(problem, u, proof)
    fault = solution.verdict.fault
    if fault is None and solution.verdict.value is not None:
        fault = _objective_fault(problem, u, proof, solution.verdict)
    elif fault is None:  # the model has no equation to show, so its derivatives must do
        fault = _derivative_fault(problem, u)
    if fault is None and proof.gap is not None:
        fault = _conjugate_fault(problem, u, solution.verdict.gradient)
    return Checked(solution, fault)


def _solution(problem: Problem, u: Array, proof: Certificate) -> Solution:
    model, constraints, multipliers = problem.model, problem.constraints, proof.multipliers
    if isinstance(model, HasStates) and constraints is not None and multipliers is not None:
        return model.solution_for(u, constraints.on_states(multipliers))
    return model.solution_for(u) if isinstance(model, ShowsState) else Solution()


def _objective_fault(
    problem: Problem, u: Array, proof: Certificate, verdict: Verdict
) -> Fault | None:
    """A smooth error of the state leaves a small residual, but the adjoint weighs it fully."""
    assert verdict.value is not None
    miss = abs(verdict.value + problem.control_terms(u) - proof.objective)
    allowed = proof.floor + verdict.noise + 1e-11 * (abs(verdict.value) + abs(proof.objective))
    if proof.gap is None:
        allowed += _STATE_ERROR * abs(verdict.value)
    if miss <= allowed + EPSILON * problem.idle_tracking:
        return None
    return Fault(
        WRONG_STATE,
        f"the state is less accurate than its solver claims: by the equation as it was written, "
        f"the objective is off by {miss:.1e}. {CHECK_OPTIONS}",
    )


def _trials(problem: Problem, u: Array) -> Iterator[Array]:
    """Random controls in the penalty's domain, as far from u as it is from zero."""
    rng, size = (
        np.random.default_rng(problem.model.comm.rank),
        largest(problem.model.comm, np.abs(u)),
    )
    while True:
        yield problem.nearest_feasible(u + (size or 1.0) * rng.normal(size=u.shape))


def _derivative_fault(problem: Problem, u: Array) -> Fault | None:
    model, direction = problem.model, next(_trials(problem, u)) - u
    r, image = model.residual(u), model.tangent(u, direction)
    if model.linear and (fault := _norm_fault(problem, r, image)):
        return fault
    for s in (image, r):  # the first shows a wrong factor, and the second a wrong order
        size = problem.norm(image) * problem.norm(s)
        miss = abs(model.inner(image, s) - problem.pair(direction, model.adjoint(u, s)))
        if not miss <= _DOT_PRODUCT * size + EPSILON**2 * problem.idle_tracking:
            return Fault(
                WRONG_ADJOINT,
                f"the model's adjoint is not that of its tangent: the dot-product test fails by "
                f"{miss / (size or 1.0):.1e}. It must use `inner`, and divide by the weights",
            )
    if _follows_tangent(problem, u, direction, r, image):
        return None
    if model.linear:
        message = "the model says that it is linear, but its residual does not follow its tangent"
        return Fault(NOT_CONVEX, f"{message}: mend the tangent, or set linear = False")
    return Fault(WRONG_ADJOINT, "the model's tangent is not the derivative of its residual")


def _norm_fault(problem: Problem, r: Array, image: Array) -> Fault | None:
    """In pieces, since the positive weights of a norm would hide a negative one."""
    whole = np.abs(r) + np.abs(image)
    pieces = np.arange(whole.size).reshape(whole.shape) * _MOST_TRIALS // max(whole.size, 1)
    parts = (r, image, *(whole * (pieces == k) for k in range(_MOST_TRIALS)))
    squares = np.array([problem.model.inner(part, part) for part in parts])
    if squares.min() >= -_SOLVER_NOISE * squares.max():
        return None
    return Fault(NOT_CONVEX, "the model's `inner` gives a residual a negative square")


def _follows_tangent(problem: Problem, u: Array, direction: Array, r: Array, image: Array) -> bool:
    """Of a nonlinear model's secants one must do: curvature spoils some, and its solver others."""
    model, before = problem.model, 0.0
    noise = _SOLVER_NOISE * (problem.norm(r) + np.sqrt(2 * problem.idle_tracking))
    tolerance, steps = (_DOT_PRODUCT, [1.0]) if model.linear else (_SECANT, [1e-4, 1e-6, 1e-2])
    for step in steps:
        if (moved := unless_model_fails(model.residual, u + step * direction)) is None:
            return True  # at the rim of the controls that have a state, there is no telling
        miss = problem.norm((moved - r) / step - image)
        if miss <= max(tolerance * problem.norm(image) + noise, before / 30):
            return True
        before = miss
    return False


def _conjugate_fault(problem: Problem, u: Array, gradient: Array | None) -> Fault | None:
    """Weak duality needs g(v) + g*(p) ≥ p·v for all v. A wrong or nonconvex pair breaks that."""
    penalty, layout, comm = problem.penalty, problem.layout, problem.model.comm
    p = -(gradient_of(problem.model, u) if gradient is None else gradient)
    conjugate, trials = penalty.conjugate(p), _trials(problem, u)
    count = int(np.clip(_TRIAL_POINTS // (layout.places * layout.rounds), 1, _MOST_TRIALS))
    for v in (u, *(next(trials) for _ in range(count))):
        cost, pairing = penalty.envelope(v), dots(p, v)
        sizes = np.abs(np.where(np.isfinite(cost), cost, 0)) + np.abs(conjugate) + np.abs(pairing)
        if largest(comm, pairing - cost - conjugate) > _SOLVER_NOISE * largest(comm, sizes):
            return Fault(
                NOT_CONVEX,
                "the penalty breaks the Fenchel–Young inequality, so no gap holds: `conjugate` is "
                "not that of `envelope`, or `envelope` is not convex",
            )
    return None
