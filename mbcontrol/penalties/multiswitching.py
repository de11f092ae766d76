"""The multiswitching penalty of Clason, Rund, Kunisch and Barnard."""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive
from . import fixed_charge, perspective
from .base import SINGULAR, Labels, diagonal_blocks
from .bounded import Quadratic
from .box import Bound, BoxedAboutZero
from .modes import OneComponent
from .programs import Program, along_axes

_WEIGHT_TOLERANCE = 1e-13  # by which round-off may lift the sum of the convex weights above 1


class OneActive(BoxedAboutZero):
    """The base of the penalties that want at most one active component."""

    @property
    def _is_plain(self) -> bool:
        """Then the envelope is α|u|₁²/2, for which there are closed forms."""
        return np.ndim(self.alpha) == 0 and not self._has_bounds

    def classify(self, u: Array) -> Labels:
        active = self._rows(u) != 0
        number = active.sum(axis=1)
        return np.where(number > 1, SINGULAR, number * (active.argmax(axis=1) + 1))

    def rounding_modes(self) -> OneComponent:
        def within(lower: Array, upper: Array) -> Quadratic:
            return Quadratic(self.alpha, 0, 0).with_bounds(lower, upper, noise=0.0)

        return OneComponent(self.alpha, self._bound, self._amplitudes, within)

    def _linearise_one_active(self, q: Array, gamma: float, bound: Array) -> tuple[Array, Array]:
        if self._is_plain:
            return _plain_linearise(q, gamma, self.alpha)
        return perspective.linearise(q, gamma, self.alpha, bound)

    def _amplitudes(self, u: Array) -> Array:
        return self._amplitudes_within(u, self._bound(u))

    def _amplitudes_within(self, u: Array, bound: Array) -> Array:
        if self._is_plain:
            return np.abs(u).sum(axis=1, keepdims=True) + np.zeros_like(u)
        return perspective.amplitudes(np.abs(u), self.alpha, bound)

    def _envelope_one_active(self, u: Array) -> Array:
        return (self.alpha / 2 * np.abs(u) * self._amplitudes_within(u, self._bound(u))).sum(axis=1)

    def _conjugates(self, q: Array) -> Array:
        q = self._rows(q)
        return fixed_charge.quadratic_conjugate(np.abs(q), self.alpha, self._bound(q))

    def _perspective_program(self, components: int, overlap: float) -> Program:
        alpha = np.resize(self.alpha, 2 * components)
        variables = along_axes(
            components, curvature=alpha, upper=self._bounds_along_axes(components)
        )
        return Program(variables, np.zeros(components), overlap=overlap)


class MultiSwitching(OneActive):
    """The convex envelope of Σⱼ αⱼ uⱼ²/2 on the controls with one active component, within bounds.

    With one α and no bounds that is α|u|₁²/2. With bounds, a control that mixes components must
    lie in the convex hull of those controls: Σ uⱼ / boundⱼ ≤ 1.
    `classify` gives 0 for no active component, j if only the j-th is active, and −1 for several.

    Args:
        alpha: The weight α ≥ 0, or one for each component. Zero needs bounds.
        lower, upper: As for `Quadratic`, with zero between them.
    """

    def __init__(self, alpha: ArrayLike, lower: Bound = None, upper: Bound = None) -> None:
        super().__init__(alpha, lower, upper)

    def yosida(self, q: Array, gamma: float) -> Array:
        if self._is_plain:
            return _plain_yosida(self._rows(q), positive(gamma, "gamma"), self.alpha)
        return super().yosida(q, gamma)

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q = self._rows(q)
        return self._linearise_one_active(q, positive(gamma, "gamma"), self._bound(q))

    def envelope(self, u: Array) -> Array:
        u = self._rows(u)
        fits = fixed_charge.quotient(np.abs(u), self._bound(u)).sum(axis=1) <= 1 + _WEIGHT_TOLERANCE
        return np.where(self._inside(u) & fits, self._envelope_one_active(u), np.inf)

    def conjugate(self, q: Array) -> Array:
        return self._conjugates(q).max(axis=1)

    def quadratic_program(self, components: int) -> Program:
        if not self._is_plain:
            return self._perspective_program(components, overlap=np.inf)
        return Program(along_axes(components, coupling=1.0), np.zeros(components), self.alpha)


def _plain_yosida(q: Array, gamma: float, alpha: float) -> Array:
    """h_γ keeps the d components of q that are largest in size. With m the mean of those sizes,

        |uⱼ| = m / (dα + γ) + (|qⱼ| − m) / γ,

    and d is the largest number for which all of these are positive. Finding it takes one sort.
    """
    sizes = -np.sort(-np.abs(q), axis=1)
    # Sums of differences from the largest size do not cancel at a tiny γ.
    differences = sizes[:, :1] - sizes
    counts, summed = np.arange(1, q.shape[1] + 1), differences.cumsum(axis=1)
    kept = (gamma * sizes > alpha * (counts * differences - summed)).sum(axis=1, keepdims=True)
    d = np.maximum(kept, 1)
    mean_difference = np.take_along_axis(summed, d - 1, axis=1) / d
    level = (sizes[:, :1] - mean_difference) / (d * alpha + gamma)
    magnitudes = level + (mean_difference - (sizes[:, :1] - np.abs(q))) / gamma
    active = np.abs(q) >= np.take_along_axis(sizes, d - 1, axis=1)
    return np.sign(q) * np.where(active, np.maximum(magnitudes, 0), 0) + 0.0


def _plain_linearise(q: Array, gamma: float, alpha: float) -> tuple[Array, Array]:
    u = _plain_yosida(q, gamma, alpha)
    signs = np.sign(u)
    signs[~signs.any(axis=1), 0] = 1  # q = 0 borders on every region
    d = np.abs(signs).sum(axis=1)[:, None, None]
    along = signs[:, :, None] * signs[:, None, :]
    across = diagonal_blocks(np.abs(signs)) - along / d
    return u, across / gamma + along / (d * (d * alpha + gamma))
