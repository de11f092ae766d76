"""Scalar multibang with a finite cost off the set, of Clason, Ito and Kunisch, appendix A.2."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, positive
from ..errors import InputError
from .abilities import named_densities
from .base import FREE, SINGULAR, Labels, Penalty
from .modes import Values
from .multibang import Multibang, admissible_values
from .programs import Program, along_graph


class SoftMultibang(Penalty):
    """The convex envelope of α u²/2 + β [u is none of the values], between the outermost values.

    From each value a tangent reaches the raised parabola at the distance δ = √(2β/α). Values closer
    than 2δ are joined by a chord instead, so that a large β gives `Multibang`. `classify` gives
    the index of the value among the sorted ones, −2 on the parabola, and −1 elsewhere.

    Args:
        values: At least two numbers.
        alpha: The weight α > 0 of the quadratic cost.
        beta: The cost β > 0 of any other value.
    """

    dimension = 1

    def __init__(self, values: ArrayLike, alpha: float, beta: float) -> None:
        self.alpha, self.beta = positive(alpha, "alpha"), positive(beta, "beta")
        self.values = np.unique(admissible_values(values), axis=0)
        if self.values.shape[1] != 1 or len(self.values) < 2:
            raise InputError("SoftMultibang needs at least two different scalar values")
        self._levels = self.values[:, 0]
        self._delta = delta = np.sqrt(2 * self.beta / self.alpha)
        # The corners (u, q/α) of the graph of ∂g.
        corners = []
        for low, high in pairwise(self._levels):
            if high - low <= 2 * delta:
                corners += [(low, (low + high) / 2), (high, (low + high) / 2)]
            else:
                left, right = low + delta, high - delta
                corners += [(low, left), (left, left), (right, right), (high, right)]
        self._u, self._q = np.array(corners).T * [[1], [self.alpha]]

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        q, gamma = self._rows(q), positive(gamma, "gamma")
        knots, rises = self._q + gamma * self._u, np.diff(self._u)
        slopes = np.concatenate([[0], rises / (np.diff(self._q) + gamma * rises), [0]])
        return np.interp(q, knots, self._u), slopes[np.searchsorted(knots, q)][:, :, None]

    def envelope(self, u: Array) -> Array:
        v = self._rows(u)[:, 0]
        below, above, _ = self._distances(v)
        short = np.maximum(self._delta - np.minimum(below, above), 0)
        lift = np.where(below + above <= 2 * self._delta, below * above, self._delta**2 - short**2)
        return np.where((below >= 0) & (above >= 0), self.alpha / 2 * (v**2 + lift), np.inf)

    def conjugate(self, q: Array) -> Array:
        q = self._rows(q)[:, 0]
        free = np.clip(q / self.alpha, self._levels[0], self._levels[-1])
        nearest = self._levels[self._distances(free)[2]]
        at_value, off_set = (q * v - self.alpha / 2 * v**2 for v in (nearest, free))
        return np.maximum(at_value, off_set - self.beta)

    def classify(self, u: Array) -> Labels:
        below, above, nearest = self._distances(self._rows(u)[:, 0])
        distance = np.minimum(below, above)
        return np.select([distance == 0, distance >= self._delta], [nearest, FREE], SINGULAR)

    def _distances(self, v: Array) -> tuple[Array, Array, Labels]:
        """To the values on either side, and the index of the nearer one."""
        upper = np.clip(np.searchsorted(self._levels, v), 1, len(self._levels) - 1)
        below, above = v - self._levels[upper - 1], self._levels[upper] - v
        return below, above, upper - (below < above)

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        labels = self.classify(u)
        return named_densities(
            self.alpha / 2 * u[:, 0] ** 2 + self.beta * (labels < 0),
            switching=labels >= 0,
            free=labels == FREE,
            singular=labels == SINGULAR,
            bound=self.beta * (labels == SINGULAR),
        )

    def quadratic_program(self, components: int) -> Program:
        return along_graph(zip(self._u, self._q, strict=True))

    def rounding_modes(self) -> Values:
        return Multibang(self.values, self.alpha).rounding_modes()
