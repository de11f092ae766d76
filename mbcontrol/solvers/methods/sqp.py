"""Semismooth Newton for nonlinear models, globalised on the objective.

An iteration has two parts, and neither can raise ψ(u) = J(u) + γ/2 ‖u − c‖². First the dual Newton
method solves the convex problem with S linearised and with Levenberg–Marquardt damping, which finds
the faces of the penalty on which the control lies. Unless that model has proved accurate, a Newton
step with the exact Hessian then moves the control within those faces.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest
from ...linalg.krylov import conjugate_gradients
from ...models.base import functional_of, gradient_of
from .. import settings
from ..certificate import Certificate
from ..kkt.derivative_factor import DerivativeFactor
from ..kkt.preconditioners import Preconditioners
from ..kkt.reduced_space import ReducedSpace
from ..problem import Problem, dots
from ..stage import Stage, Stages
from ..termination import Termination
from .line_search import lowest
from .linearised import Linearised
from .newton import StepBudget, newton_iterates

type Curvatures = Callable[[Array], Array | None]  # of an augmented Lagrangian's rows at a control


class _Trial(NamedTuple):
    """A step to the convex model's minimiser h_γ(q). If it was refused, q is None."""

    q: Array | None
    iterations: int
    promised: float
    achieved: float


class NonconvexNewton:
    """The level solver for nonlinear models."""

    def __init__(
        self,
        problem: Problem,
        start: Array | None,
        termination: Termination,
        budget: StepBudget,
        preconditioners: Preconditioners,
        curvatures: Curvatures,
    ) -> None:
        self._preconditioners, self._curvatures = preconditioners, curvatures
        self._problem, self._termination, self._budget = problem, termination, budget
        self._u = problem.idle if start is None else start
        self._scale = problem.curvature(self._u, self._descent(self._u))
        self._damping, self._is_warm, self._is_stationary = 0.0, start is not None, False
        self._idle_levels = self._creeping_levels = 0

    def first_gamma(self) -> float:
        warm = self._is_warm and self._problem.warm_gamma(self._u, self._descent(self._u))
        return min(warm or self._scale, self._scale)

    def next_gamma(self, stage: Stage) -> float:
        last = settings.LAST_GAMMA * self._scale / 10
        return last if self._is_stationary else max(stage.gamma / 10, last)

    def shortcut(self, stage: Stage) -> Stages:
        return iter(())

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        self._gamma, self._centre = gamma, centre
        krylov: list[int] = []
        first, first_excess, _ = objective, excess, noise = self._assess()
        while exactly or not self._is_stationary:
            self._budget.spend(gamma)
            before = self._merit(self._u)
            q, iterations, promised, achieved = self._find_faces(before, noise)
            is_accurate = (
                not exactly and abs(achieved - promised) <= settings.ACCURATE_MODEL * promised
            )
            is_accurate = is_accurate and self._assess()[1] <= excess / 5
            if q is not None and not is_accurate:
                iterations += self._move_within_faces(q, 1e-8 if exactly else 0.1, noise)
                achieved = before - self._merit(self._u)
            krylov.append(iterations)
            objective, excess, noise = self._assess()
            enough = (1e-7 if exactly else 0.1) * excess
            if is_accurate or (q is not None and achieved <= max(enough, noise)):
                break
        notes = {"stationarity": excess}
        if not self._is_stationary and (
            floor := self._floor(objective, first - objective, excess, first_excess, noise)
        ):
            notes[floor] = excess
        is_last = exactly or gamma <= settings.LAST_GAMMA * self._scale
        done = "arc_floor" in notes or (is_last and (self._is_stationary or len(notes) > 1))
        proof = Certificate(objective, None)
        return Stage(gamma, self._u, krylov, objective, excess, lambda: proof, done, notes)

    def _floor(
        self, objective: float, decrease: float, excess: float, before: float, noise: float
    ) -> str | None:
        """Why the stationarity can fall no further, if so.

        On a singular arc it is of first order in the control's error, and the objective of second.
        So the objective, by which steps are judged, reaches its round-off long before. And if
        the arc is not convex, the damping outweighs γ, and leaves only a creeping descent.
        """
        creeps = self._damping > self._gamma and excess > before / 3 and decrease <= excess
        self._idle_levels = self._idle_levels + 1 if decrease <= 10 * noise else 0
        self._creeping_levels = self._creeping_levels + 1 if creeps else 0
        if (
            self._idle_levels >= settings.PATIENCE
            and excess <= settings.WORST_NONCONVEX_FLOOR * abs(objective)
        ):
            return "rounding_floor"
        is_close = excess**2 <= self._termination.goal(objective) * abs(objective)
        return (
            "arc_floor"
            if self._creeping_levels >= 2 and is_close and decrease > 10 * noise
            else None
        )

    def _assess(self) -> tuple[float, float, float]:
        """J, the stationarity, and the error with which J is known."""
        problem, u = self._problem, self._u
        objective, excess, noise = problem.optimality(
            u, problem.roughly(u, problem.model.residual(u))
        )
        self._is_stationary = excess <= self._termination.tolerance(objective, noise)
        return objective, excess, noise + problem.value_noise(objective)

    def _find_faces(self, before: float, noise: float) -> _Trial:
        """Move to the convex model's minimiser; or stay, and damp more."""
        problem, u, damping = self._problem, self._u, self._damping
        convex = replace(problem, model=Linearised(problem.model, u))
        gamma = self._gamma + damping
        centre = (self._gamma * self._centre + damping * u) / gamma
        step = ReducedSpace(convex, self._preconditioners, u, self._curvatures(u))
        iterates, iterations = newton_iterates(convex, step, gamma, centre, lambda: 0.03), 0
        offset = functional_of(problem.model, u)
        for _, point in zip(range(settings.MOST_INNER_STEPS), iterates, strict=False):
            iterations += point.iterations
            self._budget.count(point.iterations)
            tracking, gap = step.value_at(point.u)
            promised = before - tracking - offset - self._control_terms(point.u)
            if gap <= promised / 100 or point.decrement <= 1e-3 * noise:
                break
        achieved = before - self._merit(point.u)
        if achieved < max(promised, 0) / 10 - noise:
            self._damping = 10 * gamma
            return _Trial(None, iterations, promised, achieved)
        if achieved > promised / 2:
            self._damping /= 10
        self._u = point.u
        return _Trial(point.q - damping * point.u, iterations, promised, achieved)

    def _move_within_faces(self, q: Array, forcing: float, noise: float) -> int:
        problem, u, gamma = self._problem, self._u, self._gamma
        derivative = problem.penalty.derivative(q, gamma)
        factor = DerivativeFactor(derivative, problem.model.weights)
        # Negative curvature leads off the faces; the radius lets the step get about that far.
        slopes = np.einsum("nii->n", derivative)
        reach = largest(problem.model.comm, dots(u, u)) / np.where(slopes > 0, slopes, np.inf)
        v, iterations = conjugate_gradients(
            problem.model.comm,
            lambda v: v + factor.reduce(problem.model.hessian(u, factor.expand(v))),
            factor.reduce(self._descent(u) + gamma * self._centre - q),
            lambda rhs, _: forcing * rhs.norm(),
            self._preconditioners.at(u, factor, self._curvatures(u)),
            radius=np.sqrt(problem.integrate(reach)[0]),
        )
        self._budget.count(iterations)
        self._preconditioners.count(iterations)
        dq = factor.lift(v, problem.zero())
        length = lowest(
            lambda t: self._merit(problem.penalty.yosida(q + t * dq, gamma)),
            self._merit(u),
            noise,
        )
        if length > 0:
            self._u = problem.penalty.yosida(q + length * dq, gamma)
        return iterations

    def _merit(self, u: Array) -> float:
        return self._problem.objective_or_infinity(u) + self._proximal_term(u)

    def _control_terms(self, u: Array) -> float:
        return self._problem.cost(u) + self._proximal_term(u)

    def _proximal_term(self, u: Array) -> float:
        offset = u - self._centre
        return self._gamma / 2 * self._problem.pair(offset, offset)

    def _descent(self, u: Array) -> Array:
        return -gradient_of(self._problem.model, u)
