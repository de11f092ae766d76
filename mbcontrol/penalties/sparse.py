"""The L⁰ penalty of Clason, Ito and Kunisch, appendix A.1."""

import numpy as np

from ..basics.checks import Array, positive
from .abilities import named_densities
from .base import SINGULAR, Labels, Mask, Penalty, diagonal_blocks
from .programs import Program, both_ways


class Sparse(Penalty):
    """The convex envelope of Σⱼ α uⱼ²/2 + β [uⱼ ≠ 0].

    Below the size √(2β/α) the envelope is the tangent √(2αβ) |uⱼ|. `classify` gives −1 where a
    component lies strictly inside that range, and else the number of components that are not zero.

    Args:
        alpha: The weight α > 0 of the quadratic cost.
        beta: The price β > 0 of each component that is not zero.
    """

    def __init__(self, alpha: float, beta: float) -> None:
        self.alpha, self.beta = positive(alpha, "alpha"), positive(beta, "beta")
        self._threshold = np.sqrt(2 * self.alpha * self.beta)

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q, gamma = self._rows(q), positive(gamma, "gamma")
        on_tangent = np.maximum(np.abs(q) - self._threshold, 0) / gamma
        on_parabola = np.abs(q) / (self.alpha + gamma)
        slopes = np.where(
            on_parabola < on_tangent, 1 / (self.alpha + gamma), (on_tangent > 0) / gamma
        )
        return np.sign(q) * np.minimum(on_tangent, on_parabola) + 0.0, diagonal_blocks(slopes)

    def envelope(self, u: Array) -> Array:
        size = np.abs(self._rows(u))
        parabola = self.alpha / 2 * size**2 + self.beta
        return np.where(self._is_small(size), self._threshold * size, parabola).sum(axis=1)

    def conjugate(self, q: Array) -> Array:
        return np.maximum(self._rows(q) ** 2 / (2 * self.alpha) - self.beta, 0).sum(axis=1)

    def classify(self, u: Array) -> Labels:
        u = self._rows(u)
        return np.where(((u != 0) & self._is_small(u)).any(axis=1), SINGULAR, (u != 0).sum(axis=1))

    def quadratic_program(self, components: int) -> Program:
        tangent = {"price": self._threshold, "cap": self._threshold / self.alpha}
        parabola = {"price": self._threshold, "curvature": self.alpha}
        return Program(both_ways(components, tangent, parabola), np.zeros(components))

    def _is_small(self, u: Array) -> Mask:
        return self.alpha * np.abs(u) < self._threshold

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        labels = self.classify(u)
        return named_densities(
            (self.alpha / 2 * u**2 + self.beta * (u != 0)).sum(axis=1),
            switching=labels == 0,
            free=labels > 0,
            singular=labels == SINGULAR,
            bound=self.beta * ((u != 0) & self._is_small(u)).sum(axis=1),
        )
