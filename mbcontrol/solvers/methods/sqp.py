"""Semismooth Newton for nonlinear models, with a trust region.

It lowers ψ(u) = J(u) + γ/2 ‖u − c‖². First the dual Newton method solves the convex problem with S
linearised and with Levenberg–Marquardt damping, which finds the faces of the penalty on which the
control lies. Once that model has proved inaccurate, Steihaug's CG with the exact Hessian goes on
within those faces, as in Lin and Moré, "Newton's method for large bound-constrained optimization
problems". Only then is the state equation solved.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest
from ...linalg.krylov import conjugate_gradients
from ...models.base import functional_of
from .. import settings
from ..certificate import Certificate
from ..kkt.derivative_factor import DerivativeFactor
from ..kkt.gauss_newton import gauss_newton_system
from ..kkt.preconditioners import Preconditioners
from ..problem import Problem, dots
from ..stage import Stage, Stages
from ..termination import Termination
from .linearised import Linearised
from .newton import StepBudget, newton_iterates, step_on_faces

type Curvatures = Callable[[Array], Array | None]  # of an augmented Lagrangian's rows at a control


@dataclass
class TrustRegion:
    """What the steps have taught. It carries over from one round of multipliers to the next.

    Attributes:
        damping, radius: Of the convex step, and of the step on the faces.
    """

    damping: float = 0.0
    radius: float = np.inf
    uses_hessian: bool = False


class _Trial(NamedTuple):
    """A control, a subgradient of the penalty there, and the decrease that a model promises."""

    u: Array
    subgradient: Array
    promised: float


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
        trust: TrustRegion,
    ) -> None:
        self._problem, self._termination, self._budget = problem, termination, budget
        self._preconditioners, self._curvatures, self._trust = preconditioners, curvatures, trust
        self._move_to(problem.idle if start is None else start)
        self._scale, self._is_warm = problem.curvature(self._u, self._descent), start is not None
        self._idle_levels = self._creeping_levels = 0
        self._subgradient: Array | None = None
        self._is_stationary &= curvatures(self._u) is None  # new multipliers need a new control

    def _move_to(self, u: Array) -> None:
        problem, self._u, self._excess = self._problem, u, np.inf
        self._descent = self._judge(problem.model.residual(u))

    def _judge(self, dual: Array) -> Array:
        """Keep that estimate of the residual if it gives a lower stationarity. Returns its p."""
        problem, u = self._problem, self._u
        at = problem.roughly(u, problem.model.residual(u), dual)
        self._objective, excess, noise = problem.optimality(u, at)
        if excess < self._excess:
            self._excess, self._dual = excess, dual
            self._is_stationary = excess <= self._termination.tolerance(self._objective, noise)
        self._noise = noise + problem.value_noise(self._objective)
        return at.descent

    def first_gamma(self) -> float:
        warm = self._is_warm and self._problem.warm_gamma(self._u, self._descent)
        return min(warm or self._scale, self._scale)

    def next_gamma(self, stage: Stage) -> float:
        last = settings.LAST_GAMMA * self._scale / 10
        return last if self._is_stationary else max(stage.gamma / 10, last)

    def shortcut(self, stage: Stage) -> Stages:
        return iter(())

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        self._gamma, self._centre = gamma, centre
        self._trust.uses_hessian |= exactly
        krylov: list[int] = []
        first, first_excess, is_settled = self._objective, self._excess, False
        while not is_settled and (exactly or not self._is_stationary):
            self._budget.spend(gamma)
            self._iterations = 0
            is_settled = self._step(exactly)
            krylov.append(self._iterations)
        notes = {"stationarity": self._excess}
        if not self._is_stationary and (
            floor := self._floor(first - self._objective, first_excess)
        ):
            notes[floor] = self._excess
        is_last = exactly or gamma <= settings.LAST_GAMMA * self._scale
        done = "arc_floor" in notes or (is_last and (self._is_stationary or len(notes) > 1))
        proof, figures = Certificate(self._objective, None), (self._objective, self._excess)
        return Stage(gamma, self._u, krylov, *figures, lambda: proof, done, notes, dual=self._dual)

    def _step(self, exactly: bool) -> bool:
        """Try one, and adapt the damping and the radius. Returns whether the level is settled."""
        problem, before, excess = self._problem, self._merit(self._u), self._excess
        trust = self._trust
        convex = trial = self._convex_step()
        if trust.uses_hessian:
            while (on_faces := self._step_on_faces(convex, 1e-8 if exactly else 0.1)) is None:
                trust.damping = settings.DAMPING_FACTOR * (self._gamma + trust.damping)
                convex = self._convex_step()
            trial = on_faces
        promised, achieved = trial.promised, before - self._merit(trial.u)
        is_accurate = abs(achieved - promised) <= settings.ACCURATE_MODEL * promised
        lengths = [np.sqrt(problem.pair(v, v)) for v in (convex.u - self._u, trial.u - convex.u)]
        if achieved < promised / 4 - self._noise:
            trust.radius = lengths[1] / 3 or trust.radius
            if lengths[0] > lengths[1] / 3:
                trust.damping = 10 * (self._gamma + trust.damping)
        elif achieved > promised / 2:
            trust.radius = max(trust.radius, 2 * lengths[1])
            trust.damping /= settings.DAMPING_FACTOR if trust.uses_hessian else 10
        is_taken = achieved >= max(promised, 0) / 20 - self._noise
        if is_taken:
            self._move_to(trial.u)
            self._subgradient = trial.subgradient
        # The model's own residual proves more than the control's, which is off to first order.
        if self._model_residual is not None and not self._is_stationary:
            self._judge(self._model_residual)
        is_fast = is_taken and self._excess <= excess / 5
        if trial.u is convex.u and is_accurate and is_fast and not exactly:
            trust.uses_hessian = False
            return True
        had_hessian, trust.uses_hessian = trust.uses_hessian, trust.uses_hessian or is_taken
        # Where the step on the faces has added little, the next one tries without it.
        if had_hessian and is_accurate and not exactly and problem.has_target:
            trust.uses_hessian = (
                abs(promised - convex.promised) > settings.ACCURATE_MODEL * promised
            )
        enough = max((1e-7 if exactly else 0.1) * self._excess, self._noise)
        return had_hessian and is_taken and (achieved <= enough or (is_fast and not exactly))

    def _floor(self, decrease: float, before: float) -> str | None:
        """Why the stationarity can fall no further, if so.

        On a singular arc it is of first order in the control's error, and the objective of second.
        So the objective, by which steps are judged, reaches its round-off long before. And if the
        arc is not convex, the damping outweighs γ, and leaves only a creeping descent.
        """
        excess, size, is_idle = self._excess, abs(self._objective), decrease <= 10 * self._noise
        creeps = self._trust.damping > self._gamma and excess > before / 3 and decrease <= excess
        self._idle_levels = self._idle_levels + 1 if is_idle else 0
        self._creeping_levels = self._creeping_levels + 1 if creeps else 0
        if (
            self._idle_levels >= settings.PATIENCE
            and excess <= settings.WORST_NONCONVEX_FLOOR * size
        ):
            return "rounding_floor"
        is_close = excess**2 <= self._termination.goal(self._objective) * size
        return "arc_floor" if self._creeping_levels >= 2 and is_close and not is_idle else None

    def _convex_step(self) -> _Trial:
        """To the minimiser of the damped Gauss–Newton model."""
        problem, u, gamma = self._problem, self._u, self._gamma + self._trust.damping
        convex = replace(problem, model=Linearised(problem.model, u))
        centre = (self._gamma * self._centre + self._trust.damping * u) / gamma
        system = gauss_newton_system(convex, self._preconditioners, u, self._curvatures(u))
        before = self._objective + self._proximal_term(u) - functional_of(problem.model, u)
        if self._subgradient is not None:
            self._count(step_on_faces(convex, system, gamma, centre, u, self._subgradient, 0.03))
        iterates = newton_iterates(convex, system, gamma, centre, lambda: 0.03)
        for point in islice(iterates, settings.MOST_INNER_STEPS):
            self._count(point.iterations)
            value, gap = system.value_at(point.u)
            promised = before - value - self._control_terms(point.u)
            if gap <= promised / 100 or point.decrement <= 1e-3 * self._noise:
                break
        is_near = problem.has_target and promised <= self._termination.tolerance(self._objective)
        self._model_residual = convex.model.residual(system.x) if is_near else None
        return _Trial(point.u, point.q - gamma * point.u, promised)

    def _step_on_faces(self, convex: _Trial, forcing: float) -> _Trial | None:
        """From there, on the exact quadratic model; None if that model rejects the convex step."""
        problem, u, gamma, (start, subgradient, _) = self._problem, self._u, self._gamma, convex
        promised, descent = self._exact_model(start)
        if promised < convex.promised / 4 - self._noise:
            return None
        derivative = problem.penalty.derivative(subgradient + gamma * start, gamma)
        factor = DerivativeFactor(derivative, problem.model.weights)
        # Without a radius so far, a step may be about as long as the control is large.
        extent = problem.integrate(np.full(len(u), largest(problem.model.comm, dots(start, start))))
        self._trust.radius = min(self._trust.radius, np.sqrt(extent[0]) or np.inf)
        v, iterations = conjugate_gradients(
            problem.model.comm,
            lambda v: v + factor.reduce(problem.model.hessian(u, factor.expand(v))),
            factor.reduce(descent - gamma * (start - self._centre) - subgradient),
            lambda rhs, _: forcing * rhs.norm(),
            self._preconditioners.at(u, factor, self._curvatures(u)),
            radius=self._trust.radius
            / np.sqrt(largest(problem.model.comm, factor.spectrum) or 1.0),
        )
        self._preconditioners.count(iterations)
        self._count(iterations)
        # h_γ projects the step back onto the faces, at a γ that does not magnify round-off.
        firm = gamma + self._trust.damping + settings.PROJECTING_GAMMA * self._scale
        dq = factor.lift(v, problem.zero()) + (firm - gamma) * factor.expand(v)
        for length in 0.5 ** np.arange(settings.MOST_PROJECTIONS * bool(iterations)):
            q = subgradient + firm * start + length * dq
            end = problem.penalty.yosida(q, firm)
            if (more := self._exact_model(end)[0]) >= promised - self._noise:
                return _Trial(end, q - firm * end, more)
        return convex._replace(promised=promised)

    def _exact_model(self, v: Array) -> tuple[float, Array]:
        """The decrease of ψ that it promises at that control, and its −∇F there."""
        problem, u = self._problem, self._u
        image = problem.model.hessian(u, v - u)
        change = self._control_terms(u) - self._control_terms(v)
        return problem.pair(self._descent - image / 2, v - u) + change, self._descent - image

    def _count(self, iterations: int) -> None:
        self._iterations += iterations
        self._budget.count(iterations)

    def _merit(self, u: Array) -> float:
        return self._problem.objective_or_infinity(u) + self._proximal_term(u)

    def _control_terms(self, u: Array) -> float:
        return self._problem.cost(u) + self._proximal_term(u)

    def _proximal_term(self, u: Array) -> float:
        offset = u - self._centre
        return self._gamma / 2 * self._problem.pair(offset, offset)
