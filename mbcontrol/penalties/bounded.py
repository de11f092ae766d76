"""Quadratic and L¹ costs with bounds, on each component alone."""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive, real_array
from ..errors import InputError
from .base import SINGULAR, Labels, Penalty, diagonal_blocks
from .programs import Program, both_ways


class _Bounded(Penalty):
    """g(u) = Σⱼ α uⱼ²/2 + β |uⱼ| for lower ≤ u ≤ upper."""

    def __init__(
        self, alpha: float, beta: float, lower: ArrayLike | None, upper: ArrayLike | None
    ) -> None:
        self.alpha, self._beta = alpha, beta
        self.lower = real_array(-np.inf if lower is None else lower, "lower", allow_infinite=True)
        self.upper = real_array(np.inf if upper is None else upper, "upper", allow_infinite=True)
        shapes = {self.lower.shape, self.upper.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError("lower and upper must be numbers, or one number for each component")
        if ((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any():
            raise InputError(f"no value lies between lower = {self.lower} and upper = {self.upper}")
        self.dimension = shapes.pop()[0] if shapes else None

    def _unclipped(self, q: Array, gamma: float) -> Array:
        curvature = self.alpha + positive(gamma, "gamma", or_zero=self.alpha > 0)
        return (q - np.clip(q, -self._beta, self._beta)) / curvature

    def yosida(self, q: Array, gamma: float) -> Array:
        return np.clip(self._unclipped(self._rows(q), gamma), self.lower, self.upper)

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q = self._rows(q)
        u = self.yosida(q, gamma)
        moves = (self.lower < u) & (u < self.upper) & (np.abs(q) >= self._beta)
        return u, diagonal_blocks(moves / (self.alpha + gamma))

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        inside = ((self.lower <= u) & (u <= self.upper)).all(axis=1)
        return np.where(inside, self._costs(u).sum(axis=1), np.inf)

    def conjugate(self, q: Array) -> Array:
        q = self._rows(q)
        if self.alpha > 0:
            u = self.yosida(q, 0.0)
        else:
            wanted = np.where(np.abs(q) > self._beta, np.copysign(np.inf, q), 0)
            u = np.clip(wanted, self.lower, self.upper)
        return (q * u - self._costs(u)).sum(axis=1)

    def quadratic_program(self, components: int) -> Program:
        origin = np.clip(np.zeros(components), self.lower, self.upper)
        rooms = np.concatenate([self.upper - origin, origin - self.lower])
        prices = self._beta + self.alpha * np.abs(np.tile(origin, 2))
        shares = zip(both_ways(components, {"curvature": self.alpha}), prices, rooms, strict=True)
        return Program([s._replace(price=c, cap=room) for s, c, room in shares if room > 0], origin)

    def _costs(self, u: Array) -> Array:
        return self.alpha / 2 * u**2 + self._beta * np.abs(u)


class Quadratic(_Bounded):
    """α|u|²/2, with optional bounds.

    `classify` gives the number of components at a bound.

    Args:
        alpha: The weight α > 0 of the quadratic cost.
        lower, upper: Numbers, one number for each component, or None for no bound.
    """

    def __init__(
        self, alpha: float, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        super().__init__(positive(alpha, "alpha"), 0.0, lower, upper)
        self.has_kinks = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def classify(self, u: Array) -> Labels:
        u = self._rows(u)
        return ((u == self.lower) | (u == self.upper)).sum(axis=1)


class L1(_Bounded):
    """β|u|₁ + α|u|²/2 between bounds, which must be finite if α = 0.

    `classify` gives the number of components that are not zero. With α = 0 the control should be
    zero or at a bound, and it gives −1 where it is not.

    Args:
        beta: The weight β > 0.
        lower, upper: Numbers, one number for each component, or None for no bound.
        alpha: The weight α ≥ 0 of the quadratic cost.
    """

    def __init__(
        self,
        beta: float,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        alpha: float = 0.0,
    ) -> None:
        self.beta = positive(beta, "beta")
        super().__init__(positive(alpha, "alpha", or_zero=True), self.beta, lower, upper)
        if alpha == 0 and not np.isfinite(self.upper - self.lower).all():
            raise InputError(
                "L1 needs finite lower and upper bounds, or alpha > 0: otherwise the best control "
                "is a measure, not a function"
            )

    def classify(self, u: Array) -> Labels:
        u = self._rows(u)
        between = ((u != 0) & (u != self.lower) & (u != self.upper)).any(axis=1)
        return np.where(between & (self.alpha == 0), SINGULAR, (u != 0).sum(axis=1))
