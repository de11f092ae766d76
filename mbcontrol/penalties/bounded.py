"""Quadratic and L¹ costs with bounds, on each component alone."""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive
from ..errors import InputError
from .base import SINGULAR, Labels, Mask, diagonal_blocks
from .box import Bound, Boxed
from .fixed_charge import quotient
from .modes import Corners
from .programs import Program, along_axes


class _Bounded(Boxed):
    """g(u) = Σⱼ αⱼ uⱼ²/2 + β |uⱼ| for lower ≤ u ≤ upper."""

    _beta = 0.0

    def _shrunk(self, q: Array) -> Array:
        return q - np.clip(q, -self._beta, self._beta)

    def yosida(self, q: Array, gamma: float) -> Array:
        q, gamma = self._rows(q), positive(gamma, "gamma", or_zero=np.min(self.alpha) > 0)
        return np.clip(self._shrunk(q) / (self.alpha + gamma), *self._box)

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q = self._rows(q)
        u = self.yosida(q, gamma)
        moves = self._is_between(u) & (np.abs(q) >= self._beta)
        return u, diagonal_blocks(moves / (self.alpha + gamma))

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        return np.where(self._inside(u), self._costs(u).sum(axis=1), np.inf)

    def conjugate(self, q: Array) -> Array:
        q = self._rows(q)
        shrunk = self._shrunk(q)
        wanted = np.copysign(quotient(shrunk, self.alpha, np.inf), shrunk)
        u = np.clip(np.where(shrunk == 0, 0, wanted), *self._box)
        return (q * u - self._costs(u)).sum(axis=1)

    def quadratic_program(self, components: int) -> Program:
        lower, upper = self._box
        origin = np.clip(np.zeros(components), lower, upper)
        ranges = np.concatenate([upper - origin, origin - lower], axis=-1)
        alpha = np.resize(self.alpha, 2 * components)
        costs = self._beta + alpha * np.abs(np.tile(origin, 2))
        return Program(along_axes(components, cost=costs, curvature=alpha, upper=ranges), origin)

    def _costs(self, u: Array) -> Array:
        return self.alpha / 2 * u**2 + self._beta * np.abs(u)

    def _is_between(self, u: Array) -> Mask:
        lower, upper = self._box
        return (lower < u) & (u < upper)


class Quadratic(_Bounded):
    """Σⱼ αⱼ uⱼ²/2, with optional bounds.

    `classify` gives the number of components at a bound. A component with α = 0 should be at one,
    and it gives −1 where it is not.

    Args:
        alpha: The weight α ≥ 0, or one for each component. Zero needs finite bounds.
        lower, upper: None for no bound, a number, or a field: a Function, UFL, a Trajectory, an
            array like the control, or a callable of x, of (x, t), or of t for actuators. Or a list
            with a number or a field for each component.
    """

    def __init__(self, alpha: ArrayLike, lower: Bound = None, upper: Bound = None) -> None:
        super().__init__(alpha, lower, upper)

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        super()._set_bounds(lower, upper)
        self.has_kinks = self._has_bounds

    def quadratic_weights(self) -> ArrayLike | None:
        return None if self._has_bounds else self.alpha

    def classify(self, u: Array) -> Labels:
        u, (lower, upper) = self._rows(u), self._box
        singular = (self._is_between(u) & (self.alpha == 0)).any(axis=1)
        return np.where(singular, SINGULAR, ((u == lower) | (u == upper)).sum(axis=1))


class L1(_Bounded):
    """β|u|₁ + Σⱼ αⱼ uⱼ²/2 between bounds, which must be finite where α = 0.

    `classify` gives the number of components that are not zero. A component with α = 0 should be
    zero or at a bound, and it gives −1 where it is not.

    Args:
        beta: The weight β > 0.
        lower, upper: As for `Quadratic`.
        alpha: The weight α ≥ 0 of the quadratic cost, or one for each component.
    """

    def __init__(
        self, beta: float, lower: Bound = None, upper: Bound = None, *, alpha: ArrayLike = 0.0
    ) -> None:
        self.beta = self._beta = positive(beta, "beta")
        super().__init__(alpha, lower, upper)

    def classify(self, u: Array) -> Labels:
        u = self._rows(u)
        singular = ((u != 0) & self._is_between(u) & (self.alpha == 0)).any(axis=1)
        return np.where(singular, SINGULAR, (u != 0).sum(axis=1))

    def rounding_modes(self) -> Corners:
        lower, upper = np.atleast_2d(*np.broadcast_arrays(*self._box))
        if not np.isfinite(upper - lower).all():
            raise InputError(
                "rounding an L1 penalty needs finite bounds, which are its values when on"
            )
        levels, off = [lower, np.clip(0, lower, upper), upper], 1
        if self._box[0].ndim < 2 and (lower >= 0).all():  # that bound is the same as off
            levels, off = levels[1:], 0
        elif self._box[1].ndim < 2 and (upper <= 0).all():
            levels = levels[:2]
        return Corners(np.stack(levels, axis=1), off)
