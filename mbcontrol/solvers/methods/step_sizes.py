"""The step sizes of the splitting, which keep τ (σ‖S′‖² + ρ‖∇‖² + L) below 1.

L is the curvature of F that S′ does not account for. It starts low, and the steps themselves show
where it, or ‖S′‖, has to be raised.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...models.base import functional_of
from ..problem import Problem, dots


class StepSizes(NamedTuple):
    primal: float
    dual: float
    variation: float


class Point(NamedTuple):
    """The control and the two dual variables."""

    u: Array
    r: Array
    flux: Array


class Balancer:
    """Each dual variable is to move `ratio` times as far as the control. Collective."""

    def __init__(self, problem: Problem, u: Array) -> None:
        self._problem, model, gradient = problem, problem.model, problem.variation
        self._caution = 0.9 if model.linear else 0.5
        self._is_used = np.array([not functional_of(model, u), gradient is not None])
        self._norms = np.ones(2)
        if gradient is not None:
            self._norms[1] = (
                self._power_method(lambda v: gradient.adjoint(gradient.apply(v)), 0, 50) ** 0.5
            )
        self._measure(u)
        self._first_norm = self._norms[0]
        self._ratios = 0.1 * self._norms[0] ** 2 / self._norms  # σ = 0.1, and a like share for ∇

    def _measure(self, u: Array) -> None:
        model, self._is_outdated = self._problem.model, False
        if functional_of(model, u):  # it has no dual variable, but still gives the scale
            squared = self._power_method(lambda v: model.hessian(u, v), 1, 12)
            self._bend = squared / 4
        else:
            squared = self._power_method(lambda v: model.adjoint(u, model.tangent(u, v)), 1, 12)
            self._bend = 0.0
        self._norms[0] = np.sqrt(squared)

    @property
    def sizes(self) -> StepSizes:
        bound = (self._ratios * self._norms) @ self._is_used + self._bend
        return StepSizes(self._caution / bound, *(self._ratios / self._norms))

    def rebalance(self, now: Point, then: Point) -> None:
        """Follow the distances that the variables have in fact moved, as PDLP does."""
        problem, gradient = self._problem, self._problem.variation
        du, dr, dflux = (a - b for a, b in zip(now, then, strict=True))
        weights = np.zeros(0) if gradient is None else gradient.weights
        flux = total(problem.model.comm, weights @ dots(dflux, dflux))[0]
        moved, primal = np.array([problem.model.inner(dr, dr), flux]), problem.pair(du, du)
        if primal > 0:
            wanted = np.where(moved > 0, np.sqrt(np.abs(moved) / primal), self._ratios)
            self._ratios *= np.clip(np.sqrt(wanted / self._ratios), 0.25, 4)
            self._bend /= 2
        if self._is_outdated:
            sigma = self.sizes.dual
            self._measure(now.u)
            self._ratios[0] = sigma * self._norms[0]
            self._is_outdated = self._norms[0] > 3 * self._first_norm

    def halve(self) -> None:
        self._bend += self._caution / self.sizes.primal

    def bears(self, stretch: float, bend: float) -> bool:
        """Whether it allows for what a step has met of ‖S′‖² and of L. If not, it does from now."""
        tau, sigma, _ = self.sizes
        self._is_used[0] |= stretch > 0  # a constraint can add a residual to a functional
        if stretch > 0 and -bend * tau > sigma:
            # Negative curvature acts at once, and r must catch up with it before it swings.
            self._ratios[0] *= 2
            return False
        if tau * (sigma * stretch + max(bend, 0)) <= 1.3 * self._caution:
            return True
        growth = np.sqrt(max(stretch / self._norms[0] ** 2, 1))
        self._norms[0] *= growth
        self._ratios[0] *= growth
        self._bend = max(self._bend, bend)
        self._is_outdated |= self._norms[0] > 3 * self._first_norm
        return False

    def _power_method(self, apply: Callable[[Array], Array], mean: float, steps: int) -> float:
        problem = self._problem
        # The start depends on the points' ids alone, so that all numbers of ranks take equal steps.
        places = problem.layout.ids()[:, None] + 0.37 * np.arange(problem.model.components)
        v = mean + np.sin(places * (1.0 + 0.61803 * (places % 1009)))
        for _ in range(steps):
            v = apply(v / np.sqrt(problem.pair(v, v)))
            if (size := np.sqrt(problem.pair(v, v))) == 0:
                return 1.0
        return 1.05 * float(size)
