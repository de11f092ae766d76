"""The nonlinear primal-dual proximal splitting of Valkonen, as Clason applies it to waves:

    u⁺ = prox_τG(u − τ S′(u)* r − τ ∇*ψ),    ū = 2u⁺ − u,
    r⁺ = (r + σ (S(ū) − z)) / (1 + σ),        ψ⁺ = the projection of ψ + ρ ∇ū onto |ψ| ≤ β.

S(ū) is taken as 2S(u⁺) − S(u), because ū can leave the penalty's domain, where S may not exist.
It stops on the residuals of the three optimality conditions, each measured as the excess in its
Fenchel–Young inequality. For a linear model their sum is the duality gap.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import total
from ..basics.signals import stop_if_signalled
from ..errors import Breakdown
from .problem import Certificate, Problem, dots
from .referee import Referee
from .stage import Stage, Stages, Start


class StepSizes(NamedTuple):
    primal: float
    dual: float
    variation: float


class _Point(NamedTuple):
    u: Array
    r: Array
    flux: Array


class Splitting:
    def __init__(self, problem: Problem, start: Start, sizes: StepSizes | None) -> None:
        self._problem, self._model, self._variation = problem, problem.model, problem.variation
        u = problem.idle if start.control is None else start.control
        flux = np.zeros((0, 1)) if self._variation is None else 0 * self._variation.apply(u)
        self._residual = self._model.residual(u)
        self._point = _Point(u, self._residual, start.memory.get("flux", flux))
        self._iterations = start.iterations
        self._adapts = sizes is None
        # The curvature of a nonlinear S takes up part of the bound on the steps.
        self._caution = 0.9 if self._model.linear else 0.35
        if sizes is None:
            self._norms = np.sqrt([self._squared_norm_of_model(), self._squared_norm_of_gradient()])
            # σ = 0.1, and the gradient gets a like share of the bound τ (σ‖S′‖² + ρ‖∇‖²) < 1.
            self._ratios = 0.1 * self._norms[0] ** 2 / self._norms
            sizes = self._balanced()
        self._sizes = sizes

    def stages(self, referee: Referee, max_steps: int) -> Stages:
        """Yields after batches that grow with the count of iterations, up to a limit."""
        anchor, anchor_error, anchored_at = self._point, np.inf, self._iterations
        stage = None
        while self._iterations < max_steps:
            batch = int(np.clip(self._iterations // 100 * 10, 10, 500))
            for _ in range(min(batch, max_steps - self._iterations)):
                self._iterate()
            previous, stage = stage, self._assess(referee)
            yield stage
            error = stage.notes["stationarity"]
            if self._adapts and not self._model.linear:
                self._back_off(previous, stage)
            elif self._adapts and (
                error < 0.2 * anchor_error or self._iterations > 1.5 * anchored_at
            ):
                self._rebalance(anchor)
                anchor, anchor_error, anchored_at = self._point, error, self._iterations
        raise Breakdown(
            "step_limit",
            f"no convergence in {max_steps} iterations; raise max_steps to go on, or raise rtol "
            "to accept the result",
        )

    def _iterate(self) -> None:
        (u, r, flux), (tau, sigma, rho) = self._point, self._sizes
        stop_if_signalled(self._model.comm)
        pull = self._model.adjoint(u, r)
        if self._variation is not None:
            pull = pull + self._variation.adjoint(flux)
        if not np.isfinite(self._problem.pair(pull, pull)):
            raise Breakdown("diverged", "the iterates are no longer finite; reduce step_sizes")
        new = self._problem.penalty.prox(u - tau * pull, tau)
        before, self._residual = self._residual, self._model.residual(new)
        r = (r + sigma * (2 * self._residual - before)) / (1 + sigma)
        if self._variation is not None:
            flux = flux + rho * self._variation.apply(2 * new - u)
            flux /= np.maximum(np.sqrt(dots(flux, flux)) / self._problem.beta, 1)[:, None]
        self._point = _Point(new, r, flux)
        self._iterations += 1

    def _assess(self, referee: Referee) -> Stage:
        problem, (u, r, flux) = self._problem, self._point
        objective, error, noise = problem.optimality(u, problem.roughly(u, self._residual, r), flux)

        @cache
        def certify() -> Certificate:
            return problem.certify(u, referee.rtol, lambda _: r, flux)[0]

        if self._model.linear:
            error = min(error, max(objective - problem.least_cost, 0.0))
        converged = error <= referee.tolerance(objective, noise)
        if self._model.linear and (converged or referee.is_near_noise(error)):
            converged = referee.accepts(u, certify(), is_at_rest=converged)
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

    def _balanced(self) -> StepSizes:
        """Steps for which each dual variable moves `ratio` times as far as the control."""
        shares = self._ratios * self._norms * [1, self._variation is not None]
        return StepSizes(self._caution / shares.sum(), *(self._ratios / self._norms))

    def _rebalance(self, anchor: _Point) -> None:
        """Follow the distances that the variables have in fact moved, as PDLP does."""
        du, dr, dflux = (now - then for now, then in zip(self._point, anchor, strict=True))
        moved = np.array([self._model.inner(dr, dr), self._flux_size(dflux)])
        primal = self._problem.pair(du, du)
        if primal > 0:
            wanted = np.where(moved > 0, np.sqrt(np.abs(moved) / primal), self._ratios)
            self._ratios *= np.clip(np.sqrt(wanted / self._ratios), 0.25, 4)
            self._sizes = self._balanced()

    def _back_off(self, previous: Stage | None, stage: Stage) -> None:
        """Halve the primal step if the objective has risen by more than the error explains."""
        if (
            previous
            and stage.objective - previous.objective > 0.01 * previous.notes["stationarity"]
        ):
            self._caution /= 2
            self._sizes = self._balanced()

    def _flux_size(self, flux: Array) -> float:
        weights = np.zeros(0) if self._variation is None else self._variation.weights
        return total(self._model.comm, weights @ dots(flux, flux))[0]

    def _squared_norm_of_model(self) -> float:
        model, u = self._model, self._point.u
        return self._power_method(lambda v: model.adjoint(u, model.tangent(u, v)), 1.0, 12)

    def _squared_norm_of_gradient(self) -> float:
        gradient = self._variation
        if gradient is None:
            return 1.0
        return self._power_method(lambda v: gradient.adjoint(gradient.apply(v)), 0.0, 50)

    def _power_method(self, apply: Callable[[Array], Array], mean: float, steps: int) -> float:
        # The start depends on the points' ids alone, so that all numbers of ranks take equal steps.
        places = self._problem.layout.ids()[:, None] + 0.37 * np.arange(self._model.components)
        v = mean + np.sin(places * (1.0 + 0.61803 * (places % 1009)))
        for _ in range(steps):
            v = apply(v / np.sqrt(self._problem.pair(v, v)))
            if (size := np.sqrt(self._problem.pair(v, v))) == 0:
                return 1.0
        return 1.05 * float(size)
