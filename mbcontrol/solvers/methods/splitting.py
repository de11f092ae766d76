"""The nonlinear primal-dual proximal splitting of Valkonen, as Clason applies it to waves:

    u⁺ = prox_τG(u − τ S′(u)* r − τ ∇*ψ),    ū = 2u⁺ − u,
    r⁺ = (r + σ (S(ū) − z)) / (1 + σ),        ψ⁺ = the projection of ψ + ρ ∇ū onto |ψ| ≤ β.

S(ū) is taken as 2S(u⁺) − S(u), because ū can leave the penalty's domain, where S may not exist.
It stops on the residuals of the three optimality conditions, each measured as the excess in its
Fenchel–Young inequality. For a linear model their sum is the duality gap.
"""

from functools import cache

import numpy as np

from ...basics.checks import Array
from ...basics.signals import stop_if_signalled
from ...errors import Breakdown, unless_model_fails
from ...models.base import functional_of, gradient_of
from .. import settings
from ..certificate import Certificate, certificate_of
from ..problem import Problem, dots
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .step_sizes import Balancer, Point, StepSizes


class Splitting:
    def __init__(self, problem: Problem, start: Start, sizes: StepSizes | None) -> None:
        self._problem, self._model, self._variation = problem, problem.model, problem.variation
        u = problem.idle if start.control is None else start.control
        flux = np.zeros((0, 1)) if self._variation is None else 0 * self._variation.apply(u)
        self._residual = self._model.residual(u)
        self._point = Point(u, self._residual, start.memory.get("flux", flux))
        self._iterations, self._has_failed = start.iterations, False
        self._given, self._balancer = sizes, None if sizes else Balancer(problem, u)

    @property
    def _sizes(self) -> StepSizes:
        sizes = self._balancer.sizes if self._balancer else self._given
        assert sizes is not None
        return sizes

    def stages(self, termination: Termination, max_steps: int) -> Stages:
        """Yields after batches that grow with the count of iterations, up to a limit."""
        anchor, anchor_error, anchored_at = self._point, np.inf, self._iterations
        while self._iterations < max_steps:
            batch = int(np.clip(self._iterations // 100 * 10, 10, 500))
            for _ in range(min(batch, max_steps - self._iterations)):
                self._iterate()
            yield (stage := self._assess(termination))
            error = stage.notes["stationarity"]
            is_due = error < 0.2 * anchor_error or self._iterations > 1.5 * anchored_at
            if self._balancer and is_due:
                self._balancer.rebalance(self._point, anchor)
                anchor, anchor_error, anchored_at = self._point, error, self._iterations
        raise Breakdown(
            "step_limit",
            f"no convergence in {max_steps} iterations; raise max_steps to go on, or raise rtol "
            "to accept the result",
        )

    def _iterate(self) -> None:
        u, r, flux = self._point
        stop_if_signalled(self._model.comm)
        ascent = gradient = gradient_of(self._model, u, r)
        if self._variation is not None:
            ascent = ascent + self._variation.adjoint(flux)
        if not np.isfinite(self._problem.pair(ascent, ascent)):
            raise Breakdown("diverged", "the iterates are no longer finite; reduce step_sizes")
        before = self._residual
        new, self._residual = self._descend(ascent, gradient)
        _, sigma, rho = self._sizes
        r = (r + sigma * (2 * self._residual - before)) / (1 + sigma)
        if self._variation is not None:
            flux = flux + rho * self._variation.apply(2 * new - u)
            flux /= np.maximum(np.sqrt(dots(flux, flux)) / self._problem.beta, 1)[:, None]
        if self._has_failed:  # the lag of r must not keep pushing towards controls without a state
            r, self._has_failed = self._residual, False
        self._point = Point(new, r, flux)
        self._iterations += 1

    def _descend(self, ascent: Array, gradient: Array) -> tuple[Array, Array]:
        """The next control and its residual, by a step that a nonlinear model bears."""
        u, steps = self._point.u, self._balancer

        def step() -> tuple[Array, Array]:
            new = self._problem.penalty.prox(u - self._sizes.primal * ascent, self._sizes.primal)
            return new, self._model.residual(new)

        if self._model.linear or steps is None:
            return step()
        functional = functional_of(self._model, u)
        for _ in range(settings.MOST_RETRIES):
            if (trial := unless_model_fails(step)) is None:
                steps.halve()
                self._has_failed = True
            elif steps.bears(*self._secants(*trial, gradient, functional)):
                return trial
        return step()

    def _secants(
        self, new: Array, residual: Array, gradient: Array, functional: float
    ) -> tuple[float, float]:
        """‖S′‖² and the rest of F's curvature along a step, less what may be round-off."""
        model, problem, (u, r, _) = self._model, self._problem, self._point
        length, slope = problem.integrate(dots(new - u, new - u), dots(gradient, new - u))
        change, rise = residual - self._residual, functional_of(model, new) - functional
        noise = 1e-10 * (model.inner(r, r) + abs(functional) + problem.idle_tracking)
        stretch = model.inner(change, change) - 1e-10 * noise
        bend = model.inner(r, change) + rise - slope
        bend = 2 * np.sign(bend) * max(abs(bend) - noise, 0)
        return stretch / (length or np.inf), bend / (length or np.inf)

    def _assess(self, termination: Termination) -> Stage:
        problem, (u, r, flux) = self._problem, self._point
        objective, error, noise = problem.optimality(u, problem.roughly(u, self._residual, r), flux)

        @cache
        def certify() -> Certificate:
            return certificate_of(problem, u, termination.rtol, lambda _: r, flux)[0]

        if self._problem.has_gap:
            error = min(error, max(objective - problem.least_cost, 0.0))
        converged = error <= termination.tolerance(objective, noise)
        if self._problem.has_gap and (converged or termination.is_near_noise(error)):
            converged = termination.accepts(u, certify(), is_at_rest=converged)
        return Stage(
            0.0,
            u,
            [],
            objective,
            error,
            certify,
            converged,
            notes={"iterations": self._iterations, "stationarity": error},
            memory={} if self._variation is None else {"flux": (self._variation.ids, flux)},
        )
