"""The switching penalty of Clason, Ito and Kunisch."""

import numpy as np

from ..basics.checks import Array
from .abilities import named_densities
from .base import FREE, SINGULAR, Labels, Mask, Penalty
from .modes import OneComponent
from .multiswitching import MultiSwitching
from .programs import Program, Share, both_ways
from .sparse import Sparse


class Switching(Penalty):
    """The convex envelope of α(u₁² + u₂²)/2 + β [u₁u₂ ≠ 0].

    Where |u|₁ ≤ √(2β/α), the envelope is that of `MultiSwitching`. Beyond, it is that of `Sparse`
    less β, since one of the two components is free of charge. `classify` gives 0, 1 or 2 on the
    switching arc for none, the first or the second, −2 on the free arc and −1 on the singular arc.

    Args:
        alpha: The weight α > 0 of the quadratic cost.
        beta: The price β > 0 of having both components on.
    """

    dimension = 2

    def __init__(self, alpha: float, beta: float) -> None:
        self._inner, self._outer = MultiSwitching(alpha), Sparse(alpha, beta)
        self.alpha, self.beta = self._outer.alpha, self._outer.beta
        self._reach = np.sqrt(2 * self.beta / self.alpha)

    def _is_inner(self, u: Array) -> Mask:
        return np.abs(u).sum(axis=1) <= self._reach

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        u, derivative = self._inner.linearise(self._rows(q), gamma)
        outer = ~self._is_inner(u)
        u[outer], derivative[outer] = self._outer.linearise(self._rows(q)[outer], gamma)
        return u, derivative

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        outer = self._outer.envelope(u) - self.beta
        return np.where(self._is_inner(u), self._inner.envelope(u), outer)

    def conjugate(self, q: Array) -> Array:
        both = (self._rows(q) ** 2).sum(axis=1) / (2 * self.alpha) - self.beta
        return np.maximum(self._inner.conjugate(q), both)

    def classify(self, u: Array) -> Labels:
        labels = self._inner.classify(self._rows(u))
        return np.where((labels < 0) & (np.abs(u).max(axis=1) >= self._reach), FREE, labels)

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        labels = self.classify(u)
        rim_of_free_arc = (labels == FREE) & (np.abs(u).min(axis=1) < self._reach)
        return named_densities(
            self.alpha / 2 * (u**2).sum(axis=1) + self.beta * (labels < 0),
            switching=labels >= 0,
            free=labels == FREE,
            singular=labels == SINGULAR,
            bound=self.beta * (rim_of_free_arc + 2.0 * (labels == SINGULAR)),  # Theorem 4.2
        )

    def quadratic_program(self, components: int) -> Program:
        """α|u|₁²/2 turns linear beyond the reach, and so each component's excess is quadratic."""
        within, beyond = {"cap": self._reach, "load": 1.0}, {"curvature": self.alpha, "load": 1.0}
        relief = Share(np.zeros(2), price=self.alpha * self._reach, load=-1.0)
        return Program([*both_ways(2, within, beyond), relief], np.zeros(2), self.alpha)

    def rounding_modes(self) -> OneComponent:
        return OneComponent(self.alpha)
