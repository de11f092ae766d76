"""Actuators that are on or off, of which only some may be on at a time.

With xⱼ = uⱼ / levelⱼ, the convex hull of those choices is 0 ≤ x ≤ 1 with Σ xⱼ ≤ k, and the convex
envelope of their costs is linear in x. So h_γ projects onto that set, with one multiplier for k.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, count, positive, real_array
from ..errors import InputError
from .base import SINGULAR, Labels, Penalty, diagonal_blocks, row_chunks
from .box import checked_weights
from .modes import Indices, Separate
from .programs import Program, Variable

_ROUND_OFF = 1e-12  # of x


class Relays(Penalty):
    """The convex envelope of Σⱼ αⱼ uⱼ²/2, where each uⱼ is 0 or levels[j].

    Args:
        levels: The value of each relay when it is on. One number holds for any number of relays.
        alpha: The weight α ≥ 0, or one for each relay.
        most_on: How many may be on at a control point; by default all.

    `classify` gives the number of relays that are on, and −1 where one is partly on.
    """

    def __init__(
        self, levels: ArrayLike, alpha: ArrayLike = 0, *, most_on: int | None = None
    ) -> None:
        self.levels, self.alpha = real_array(levels, "levels"), checked_weights(alpha)
        if self.levels.ndim > 1 or not (self.levels.size and self.levels.all()):
            raise InputError("levels must be a number for each relay, none of which is zero")
        lengths = {len(each) for each in (self.levels, self.alpha) if np.ndim(each)}
        if len(lengths) > 1:
            raise InputError(f"there are {len(self.levels)} levels but {len(self.alpha)} alphas")
        self.dimension = lengths.pop() if lengths else None
        self.most_on = None if most_on is None else count(most_on, "most_on")
        self._costs = self.alpha * self.levels**2 / 2

    def _most(self, components: int) -> int:
        return min(self.most_on or components, components)

    def yosida(self, q: Array, gamma: float) -> Array:
        return self.levels * self._minimiser(self._rows(q), gamma)[0] + 0.0

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        x, is_full = self._minimiser(self._rows(q), gamma)
        moves = (x > 0) & (x < 1)
        normal = moves * is_full[:, None] / self.levels
        normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-300)
        projector = diagonal_blocks(moves.astype(float)) - normal[:, :, None] * normal[:, None]
        return self.levels * x + 0.0, projector / gamma

    def _minimiser(self, q: Array, gamma: float) -> tuple[Array, Array]:
        """x, and where the limit on the relays holds it back."""
        gains, most = q * self.levels - self._costs, self._most(q.shape[1])
        curvatures = np.broadcast_to(positive(gamma, "gamma") * self.levels**2, q.shape[1])
        x = np.clip(gains, 0, curvatures) / curvatures
        is_full = x.sum(axis=1) > most
        full = np.flatnonzero(is_full)
        for rows in row_chunks(len(full), q.shape[1]):
            x[full[rows]] = _with_sum(gains[full[rows]], curvatures, most)
        return np.where(np.abs(x - np.rint(x)) <= _ROUND_OFF / 100, np.rint(x), x), is_full

    def envelope(self, u: Array) -> Array:
        x = self._rows(u) / self.levels
        is_inside = (np.abs(x - 0.5) <= 0.5 + _ROUND_OFF).all(axis=1)
        is_inside &= x.sum(axis=1) <= self._most(x.shape[1]) + _ROUND_OFF * x.shape[1]
        return np.where(is_inside, (self._costs * x).sum(axis=1), np.inf)

    def conjugate(self, q: Array) -> Array:
        gains = np.maximum(self._rows(q) * self.levels - self._costs, 0)
        return np.sort(gains, axis=1)[:, -self._most(gains.shape[1]) :].sum(axis=1)

    def classify(self, u: Array) -> Labels:
        is_on = (u := self._rows(u)) == self.levels
        return np.where((is_on | (u == 0)).all(axis=1), is_on.sum(axis=1), SINGULAR)

    def quadratic_program(self, components: int) -> Program:
        most, origin = self._most(components), np.zeros(components)
        is_limited = most < components
        pairs = zip(np.eye(components) * self.levels, origin + self._costs, strict=True)
        variables = [Variable(on, cost, upper=1.0, coupling=1.0 * is_limited) for on, cost in pairs]
        if not is_limited:
            return Program(variables, origin)
        return Program([*variables, Variable(origin, coupling=1.0)], origin, np.inf, most)

    def rounding_modes(self) -> Separate:
        levels = np.atleast_1d(self.levels)
        sizes = np.stack([0 * levels, np.abs(levels)])[None]
        return Separate(sizes, 0, np.sign(levels), self.most_on)


def _with_sum(gains: Array, curvatures: Array, total: int) -> Array:
    """x = clip((gains − ν) / curvatures, 0, 1), for the ν at which its rows have that sum.

    The sum is piecewise linear in ν, and bisection finds the two kinks around the solution. Gains
    are measured from the last one that counts, so that ν keeps its digits at any γ.
    """
    gains = gains - np.sort(gains, axis=1)[:, [-total]]
    kinks, every = np.sort(np.hstack([gains - curvatures, gains]), axis=1), np.arange(len(gains))

    def at(kink: Indices) -> Array:
        return np.clip(gains - kinks[every, kink, None], 0, curvatures) / curvatures

    low, high = 0 * every, 0 * every + kinks.shape[1] - 1
    for _ in range(kinks.shape[1].bit_length()):
        middle = (low + high) // 2
        is_over = at(middle).sum(axis=1) > total
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    over, under = at(low), at(high)
    missing, step = total - under.sum(axis=1), (over - under).sum(axis=1)
    return under + (missing / np.where(step > 0, step, np.inf))[:, None] * (over - under)
