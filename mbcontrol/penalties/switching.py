"""The switching penalty of Clason, Ito and Kunisch."""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive
from . import fixed_charge
from .abilities import named_densities
from .base import FREE, SINGULAR, Labels, diagonal_blocks
from .box import Bound
from .multiswitching import OneActive
from .programs import Program, Variable, along_axes


class Switching(OneActive):
    """The convex envelope of (α₁u₁² + α₂u₂²)/2 + β [u₁u₂ ≠ 0], between optional bounds.

    A component's knot is √(2β/α), or its bound if that is nearer. Where Σ |uⱼ| / knotⱼ ≤ 1, the
    envelope is that of `MultiSwitching`. Beyond, it is that of `Sparse` less β, since one of the
    two components is free of charge. `classify` gives 0, 1 or 2 on the switching arc for none, the
    first or the second, −2 on the free arc and −1 on the singular arc.

    Args:
        alpha: The weight α ≥ 0 of the quadratic cost, or one for each component. Zero needs bounds.
        beta: The cost β > 0 of having both components on.
        lower, upper: As for `Quadratic`, with zero between them.
    """

    dimension: int | None = 2

    def __init__(
        self, alpha: ArrayLike, beta: float, lower: Bound = None, upper: Bound = None
    ) -> None:
        self.beta = positive(beta, "beta")
        super().__init__(alpha, lower, upper)

    def _convex_weights(self, u: Array) -> Array:
        return fixed_charge.convex_weight(np.abs(u), self.beta, self.alpha, self._bound(u))

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q, gamma = self._rows(q), positive(gamma, "gamma")
        size, slopes = fixed_charge.linearise(
            np.abs(q), gamma, self.beta, self.alpha, self._bound(q)
        )
        u, derivative = np.sign(q) * size + 0.0, diagonal_blocks(slopes)
        inner = self._convex_weights(u).sum(axis=1) < 1
        u[inner], derivative[inner] = self._linearise_one_active(
            q[inner], gamma, self._bound(q)[inner]
        )
        return u, derivative

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        outer = fixed_charge.envelope(np.abs(u), self.beta, self.alpha, self._bound(u)).sum(axis=1)
        costs = np.where(
            self._convex_weights(u).sum(axis=1) > 1, outer - self.beta, self._envelope_one_active(u)
        )
        return np.where(self._inside(u), costs, np.inf)

    def conjugate(self, q: Array) -> Array:
        conjugates = self._conjugates(q)
        return np.maximum(conjugates.max(axis=1), conjugates.sum(axis=1) - self.beta)

    def classify(self, u: Array) -> Labels:
        labels = super().classify(u)
        return np.where(
            (labels < 0) & (self._convex_weights(self._rows(u)).max(axis=1) == 1), FREE, labels
        )

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        labels = self.classify(u)
        rim_of_free_arc = (labels == FREE) & (self._convex_weights(u).min(axis=1) < 1)
        return named_densities(
            (self.alpha / 2 * u**2).sum(axis=1) + self.beta * (labels < 0),
            switching=labels >= 0,
            free=labels == FREE,
            singular=labels == SINGULAR,
            bound=self.beta * (rim_of_free_arc + 2.0 * (labels == SINGULAR)),  # Theorem 4.2
        )

    def quadratic_program(self, components: int) -> Program:
        """α|u|₁²/2 becomes linear beyond the knot, and so each component's excess is quadratic."""
        if not self._is_plain:
            return self._perspective_program(2, overlap=self.beta)
        knot = np.sqrt(2 * self.beta / self.alpha)
        within = along_axes(2, upper=knot, coupling=1.0)
        beyond = along_axes(2, curvature=self.alpha, coupling=1.0)
        slack = Variable(np.zeros(2), cost=self.alpha * knot, coupling=-1.0)
        return Program([*within, *beyond, slack], np.zeros(2), self.alpha)

    def _amplitudes(self, u: Array) -> Array:
        """Where both are on at once, u need not be a mixture of single components in bounds."""
        unbounded = self._amplitudes_within(u, np.where(self.alpha > 0, np.inf, self._bound(u)))
        overlap = self._convex_weights(u).sum(axis=1, keepdims=True) > 1
        return np.where(overlap, np.minimum(unbounded, self._bound(u)), super()._amplitudes(u))
