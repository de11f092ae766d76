"""The L⁰ penalty of Clason, Ito and Kunisch, appendix A.1."""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive
from . import fixed_charge
from .abilities import named_densities
from .base import SINGULAR, Labels, Mask, diagonal_blocks
from .box import Bound, BoxedAboutZero
from .programs import Program, along_axes


class Sparse(BoxedAboutZero):
    """The convex envelope of Σⱼ αⱼ uⱼ²/2 + β [uⱼ ≠ 0], between optional bounds.

    Up to the size √(2β/α), or to the bound if that is nearer, the envelope is a line. `classify`
    gives −1 where a component lies strictly inside that range, and else the number of components
    that are not zero.

    Args:
        alpha: The weight α ≥ 0 of the quadratic cost, or one for each component. Zero needs bounds.
        beta: The cost β > 0 of each component that is not zero.
        lower, upper: As for `Quadratic`, with zero between them.
    """

    def __init__(
        self, alpha: ArrayLike, beta: float, lower: Bound = None, upper: Bound = None
    ) -> None:
        self.beta = positive(beta, "beta")
        super().__init__(alpha, lower, upper)

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q, gamma = self._rows(q), positive(gamma, "gamma")
        size, slopes = fixed_charge.linearise(
            np.abs(q), gamma, self.beta, self.alpha, self._bound(q)
        )
        return np.sign(q) * size + 0.0, diagonal_blocks(slopes)

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        costs = fixed_charge.envelope(np.abs(u), self.beta, self.alpha, self._bound(u))
        return np.where(self._inside(u), costs.sum(axis=1), np.inf)

    def conjugate(self, q: Array) -> Array:
        q = self._rows(q)
        conjugates = fixed_charge.quadratic_conjugate(np.abs(q), self.alpha, self._bound(q))
        return np.maximum(conjugates - self.beta, 0).sum(axis=1)

    def classify(self, u: Array) -> Labels:
        u = self._rows(u)
        return np.where(self._is_small(u).any(axis=1), SINGULAR, (u != 0).sum(axis=1))

    def quadratic_program(self, components: int) -> Program:
        bounds, alpha = self._bounds_along_axes(components), np.resize(self.alpha, 2 * components)
        knot, slope = fixed_charge.linear_piece(self.beta, alpha, bounds)
        line = along_axes(components, cost=slope, upper=knot)
        parabola = along_axes(components, cost=slope, curvature=alpha, upper=bounds - knot)
        return Program(line + parabola, np.zeros(components))

    def _is_small(self, u: Array) -> Mask:
        return (u != 0) & (
            np.abs(u) < fixed_charge.linear_piece(self.beta, self.alpha, self._bound(u))[0]
        )

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        labels = self.classify(u)
        return named_densities(
            (self.alpha / 2 * u**2 + self.beta * (u != 0)).sum(axis=1),
            switching=labels == 0,
            free=labels > 0,
            singular=labels == SINGULAR,
            bound=self.beta * self._is_small(u).sum(axis=1, dtype=float),
        )
