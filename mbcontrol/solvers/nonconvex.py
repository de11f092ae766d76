"""Semismooth Newton for nonlinear models, globalised on the objective.

Each iteration has two parts, and neither can raise ψ(u) = J(u) + γ/2 ‖u − c‖². First the dual
Newton method solves the convex problem with S linearised and with Levenberg–Marquardt damping,
which finds the faces of the penalty on which the control lies. Then a Newton step with the exact
Hessian moves the control within those faces.
"""

from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..linalg.krylov import conjugate_gradients
from ..models.base import Model
from .line_search import lowest
from .newton import StepBudget, newton_iterates
from .problem import ROUNDING, Certificate, Problem, blockwise, dots
from .reduced import ReducedStep
from .referee import Referee
from .roots import Roots
from .stage import Stage, Stages

_LAST_GAMMA = 1e-11  # relative to ‖S′‖²
_MOST_INNER_STEPS = 50
_PATIENCE = 3  # levels in a row that gain nothing
_WORST_FLOOR = 1e-4  # of the objective; a solve that stands still above it has some other fault


class _Linearised(Model):
    def __init__(self, model: Model, u: Array) -> None:
        self.comm, self.weights, self.components = model.comm, model.weights, model.components
        self._model, self._u, self._residual = model, u, model.residual(u)

    def residual(self, u: Array) -> Array:
        return self._residual + self.tangent(u, u - self._u)

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._model.tangent(self._u, direction)

    def adjoint(self, u: Array, r: Array) -> Array:
        return self._model.adjoint(self._u, r)

    def inner(self, r: Array, s: Array) -> float:
        return self._model.inner(r, s)


class NonconvexNewton:
    """The level solver for nonlinear models."""

    def __init__(
        self, problem: Problem, start: Array | None, referee: Referee, budget: StepBudget
    ) -> None:
        self._problem, self._referee, self._budget = problem, referee, budget
        self._u = problem.idle if start is None else start
        self._scale = problem.curvature(self._u, self._descent(self._u))
        self._damping, self._is_warm, self._idle_levels = 0.0, start is not None, 0

    def first_gamma(self) -> float:
        warm = self._is_warm and self._problem.warm_gamma(self._u, self._descent(self._u))
        return min(warm or self._scale, self._scale)

    def next_gamma(self, stage: Stage) -> float:
        return max(stage.gamma / 10, _LAST_GAMMA * self._scale / 10)

    def shortcut(self, stage: Stage) -> Stages:
        return iter(())

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        self._gamma, self._centre = gamma, centre
        krylov: list[int] = []
        objective, excess, noise, stationary = self._assess()
        first = objective
        while exactly or not stationary:
            self._budget.spend(gamma)
            before = self._merit(self._problem, self._u)
            q, iterations = self._find_faces(before, noise)
            krylov.append(iterations + (0 if q is None else self._move_within_faces(q, noise)))
            objective, excess, noise, stationary = self._assess()
            gained = before - self._merit(self._problem, self._u)
            if q is not None and gained <= max((1e-7 if exactly else 1e-2) * excess, noise):
                break
        # The stationarity is of first order in the control's error, but steps are judged by the
        # objective, which is of second order and so reaches its rounding error long before.
        self._idle_levels = self._idle_levels + 1 if first - objective <= 10 * noise else 0
        at_floor = self._idle_levels >= _PATIENCE and excess <= _WORST_FLOOR * abs(objective)
        done = (stationary or at_floor) and (exactly or gamma <= _LAST_GAMMA * self._scale)
        proof, notes = Certificate(objective, None), {"stationarity": excess}
        if done and not stationary:
            notes["rounding_floor"] = excess
        return Stage(gamma, self._u, krylov, objective, excess, lambda: proof, done, notes)

    def _assess(self) -> tuple[float, float, float, bool]:
        problem, u = self._problem, self._u
        objective, excess, noise = problem.optimality(
            u, problem.roughly(u, problem.model.residual(u))
        )
        stationary = excess <= self._referee.tolerance(objective, noise)
        return objective, excess, noise + ROUNDING * abs(objective), stationary

    def _find_faces(self, before: float, noise: float) -> tuple[Array | None, int]:
        """Move to the convex model's minimiser h_γ(q) and return q; or None, and damp more."""
        problem, u, damping = self._problem, self._u, self._damping
        convex = replace(problem, model=_Linearised(problem.model, u))
        gamma = self._gamma + damping
        centre = (self._gamma * self._centre + damping * u) / gamma
        iterates = newton_iterates(
            convex, ReducedStep(convex, u, may_sketch=False), gamma, centre, lambda: 1e-4
        )
        iterations = 0
        for _, point in zip(range(_MOST_INNER_STEPS), iterates, strict=False):
            iterations += point.iterations
            promised = before - self._merit(convex, point.u)
            if point.decrement <= max(1e-2 * promised, 1e-3 * noise):
                break
        gained = before - self._merit(problem, point.u)
        if gained < max(promised, 0) / 10 - noise:
            self._damping = 10 * gamma
            return None, iterations
        if gained > promised / 2:
            self._damping /= 10
        self._u = point.u
        return point.q - damping * point.u, iterations

    def _move_within_faces(self, q: Array, noise: float) -> int:
        problem, u, gamma = self._problem, self._u, self._gamma
        derivative = problem.penalty.derivative(q, gamma)
        roots = Roots(derivative, problem.model.weights)
        # Negative curvature leads off the faces; the radius lets the step get about that far.
        slopes = np.einsum("nii->n", derivative)
        reach = largest(problem.model.comm, dots(u, u)) / np.where(slopes > 0, slopes, np.inf)
        v, iterations = conjugate_gradients(
            problem.model.comm,
            lambda v: v + roots.reduce(problem.model.hessian(u, roots.expand(v))),
            roots.reduce(self._descent(u) + gamma * self._centre - q),
            lambda rhs, _: 1e-8 * rhs.norm(),
            radius=np.sqrt(problem.integrate(reach)[0]),
        )
        dq = blockwise(np.linalg.pinv(derivative, rcond=1e-13, hermitian=True), roots.expand(v))
        length = lowest(
            lambda t: self._merit(problem, problem.penalty.yosida(q + t * dq, gamma)),
            self._merit(problem, u),
            noise,
        )
        if length > 0:
            self._u = problem.penalty.yosida(q + length * dq, gamma)
        return iterations

    def _merit(self, problem: Problem, u: Array) -> float:
        offset = u - self._centre
        return problem.objective(u) + self._gamma / 2 * problem.pair(offset, offset)

    def _descent(self, u: Array) -> Array:
        model = self._problem.model
        return -model.adjoint(u, model.residual(u))
