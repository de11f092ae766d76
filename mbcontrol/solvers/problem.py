"""A model and a penalty together: the objective, its dual bound and when to stop."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array
from .._parallel import total
from ..models.base import Model
from ..models.variation import Variation
from ..penalties.base import Penalty

ROUNDING = 8 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Certificate:
    """J(u), and a bound on J(u) − min J, which is None if the problem is not convex."""

    objective: float
    gap: float | None


@dataclass(frozen=True)
class Problem:
    """min J(u) = F(u) + Σ wᵢ g(uᵢ) + β TV(u). Every method is collective."""

    model: Model
    penalty: Penalty
    beta: float = 0.0
    variation: Variation | None = None

    def integrate(self, *densities: Array) -> list[float]:
        return total(self.model.comm, *(self.model.weights @ density for density in densities))

    def pair(self, u: Array, v: Array) -> float:
        return self.integrate(dots(u, v))[0]

    def zero(self) -> Array:
        return np.zeros((len(self.model.weights), self.model.components))

    def nearest_feasible(self, u: Array) -> Array:
        """Nearly the projection onto the penalty's domain."""
        moved, outside = u.copy(), np.flatnonzero(~np.isfinite(self.penalty.envelope(u)))
        moved[outside] = self.penalty._restricted(outside).prox(u[outside], 1e-30)
        return moved

    def cost(self, u: Array) -> float:
        return self.integrate(self.penalty.envelope(u))[0]

    def objective(self, u: Array) -> float:
        r = self.model.residual(u)
        return self.model.inner(r, r) / 2 + self.cost(u) + self._variation_terms(u)[0]

    def off_set(self, u: Array) -> int:
        return int(self.model.comm.allreduce(int((self.penalty.classify(u) < 0).sum())))

    def fenchel(self, u: Array, p: Array) -> tuple[float, float, float]:
        """∫ g(u), the excess ∫ g(u) + g*(p) − p·u ≥ 0, and the rounding error of that excess."""
        cost, work = self.penalty.envelope(u), dots(p, u)
        excess = cost + self.penalty.conjugate(p) - work
        cost_sum, excess_sum, size = self.integrate(cost, excess, np.abs(cost) + np.abs(work))
        return cost_sum, max(excess_sum, 0.0), ROUNDING * size

    def optimality(
        self, u: Array, r: Array | None = None, flux: Array | None = None
    ) -> tuple[float, float, float]:
        """J(u), the error in the optimality conditions, and the rounding error of that.

        For any estimates r of the residual and ψ of the flux, |ψ| ≤ β, let p = −S′* r − ∇*ψ. The
        error is ∫ g(u) + g*(p) − p·u + ½‖S(u) − z − r‖² + ∫ β|∇u| − ψ·∇u. If S is affine, weak
        duality makes it a bound on J(u) − min J.
        """
        own = self.model.residual(u)
        r = own if r is None else r.reshape(own.shape)
        p = -self.model.adjoint(u, r)
        if flux is not None and self.variation is not None:
            p -= self.variation.adjoint(flux)
        cost, excess, noise = self.fenchel(u, p)
        variation, paired = self._variation_terms(u, flux)
        error = excess + max(self.model.inner(own - r, own - r) / 2 + variation - paired, 0.0)
        return self.model.inner(own, own) / 2 + cost + variation, error, noise

    def certify(self, u: Array, r: Array | None = None) -> Certificate:
        if not self.model.linear:
            return Certificate(self.objective(u), None)
        return Certificate(*self.optimality(u, r)[:2])

    def _variation_terms(self, u: Array, flux: Array | None = None) -> list[float]:
        """∫ β|∇u| and ∫ ψ·∇u."""
        if self.variation is None:
            return [0.0, 0.0]
        slopes, weights = self.variation.apply(u), self.variation.weights
        paired = 0.0 if flux is None else weights @ dots(flux, slopes)
        return total(self.model.comm, self.beta * weights @ np.sqrt(dots(slopes, slopes)), paired)

    def tolerance(self, objective: float, rtol: float, noise: float) -> float:
        """The gap to stop at: relative to the smaller of J and its gain, and above the noise."""
        gain = abs(self._idle_objective - objective)
        floor = ROUNDING * (abs(objective) + ROUNDING * self.idle_tracking)
        return max(rtol * min(abs(objective), gain), floor, noise)

    @cached_property
    def idle_residual(self) -> Array:
        return self.model.residual(self.zero())

    @cached_property
    def idle_tracking(self) -> float:
        return self.model.inner(self.idle_residual, self.idle_residual) / 2

    @cached_property
    def _idle_objective(self) -> float:
        return self.idle_tracking + self.cost(self.zero())

    def warm_gamma(self, u: Array, p: Array) -> float:
        """The γ that suits a good guess u, with p = −∇F(u); 0 if there is no telling.

        The points that are wrong would move by δ at γ = 0, and gain the excess. The quotient is the
        γ at which they just get there, and a level may lie a tenth below the last.
        """
        _, excess, noise = self.fenchel(u, p)
        size, pull = self.integrate(dots(u, u), dots(p, p))
        if not (size > 0 and pull > 0):
            return 0.0
        tiny = 1e-9 * np.sqrt(pull / size)
        shift = self.penalty.yosida(p + tiny * u, tiny) - u
        squared = self.pair(shift, shift)
        return max(tiny, 0.1 * excess / squared if excess > noise and squared > 0 else 0.0)

    def curvature(self, u: Array, direction: Array) -> float:
        """‖S′v‖² / ‖v‖² for a smooth direction v: the natural unit of γ."""
        for v in (direction, np.ones_like(direction)):
            size = self.pair(v, v)
            if size > 0:
                image = self.model.tangent(u, v)
                if (quotient := self.model.inner(image, image) / size) > 0:
                    return quotient
        return 1.0


def dots(u: Array, v: Array) -> Array:
    """The inner products of corresponding rows."""
    return np.einsum("nm,nm->n", u, v)


def blockwise(blocks: Array, v: Array) -> Array:
    """Apply one small matrix to each row."""
    return np.einsum("nij,nj->ni", blocks, v)
