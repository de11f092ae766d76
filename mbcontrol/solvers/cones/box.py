"""The constraints' half of an interior point step.

Each row has a variable s, which is to equal its value v. Its distances z from the two bounds and
their multipliers t follow the central path z t = μ · weight, and the row's multiplier is t₊ − t₋.
Linearised, that makes the row a spring: v + δv = rest + compliance · δ(multiplier).
"""

import numpy as np

from ...basics.checks import Array
from ...objectives.constraint_rows import ConstraintRows
from .chunk import towards_centre

_SIGNS = np.array([[1.0], [-1.0]])  # of δz, for δs = 1
_RIGID = 1e-12  # the least compliance, in its natural unit


class Box:
    """This rank's rows. Nothing communicates.

    Args:
        springs, spans: The natural stiffness and length of each row.
        weights: Of each row's products.
        give: A compliance, in the natural unit, by which v may miss s for good.
    """

    def __init__(
        self,
        constraints: ConstraintRows,
        penalty_parameters: Array,
        spans: Array,
        weights: Array,
        give: float = 0.0,
    ) -> None:
        self._bounds, self._spans, self._weights = (
            np.array([constraints.lower, constraints.upper]),
            spans,
            weights,
        )
        self._has_room = constraints.upper - constraints.lower > 1e-12 * spans
        self._sides = np.isfinite(self._bounds) & self._has_room
        self._least, self._give = _RIGID / penalty_parameters, give / penalty_parameters
        self.degree = float((self._sides * weights).sum())

    def start(self, v: Array, mu: float) -> Array:
        lower, upper = self._bounds
        margin = np.minimum(self._spans, upper - lower) / 2
        self._s = np.clip(v, lower + margin, np.maximum(upper - margin, lower + margin))
        self._slacks = np.where(self._sides, _SIGNS * (self._s - self._bounds), 1.0)
        self._duals = self._sides * mu * self._weights / self._slacks
        return self._duals[1] - self._duals[0]

    def state(self) -> Array:
        return np.vstack([self._s, self._slacks, self._duals]).T

    def restore(self, rows: Array) -> Array:
        """From the multipliers and the state, side by side. Returns the multipliers."""
        (dual, self._s), self._slacks, self._duals = np.split(rows.T.copy(), [2, 4])
        return dual

    def complementarity(self, length: float = 0.0) -> float:
        if length == 0:
            return float(np.vdot(self._slacks, self._duals))
        return float(
            np.vdot(self._slacks + length * self._dslacks, self._duals + length * self._dduals)
        )

    def misses(self, v: Array, multipliers: Array) -> Array:
        return v - self.held(multipliers)

    def linearise(self, dual: Array) -> Array:
        self._multipliers = dual  # those of rows that are equations have no slacks to tell them
        stiffness = (self._duals / self._slacks).sum(axis=0)
        self._freedom = np.divide(1, stiffness, where=stiffness > 0, out=0 * stiffness)
        return self._freedom + self._give + self._least

    def aim(self, mu: float | None) -> Array:
        self._pushes = np.zeros_like(self._slacks)
        if mu is not None:
            self._pushes = (
                self._sides * (mu * self._weights - self._dslacks * self._dduals) / self._slacks
            )
        return self._aimed()

    def recentre(self, mu: float, length: float) -> Array:
        if length > 0:
            trial = (self._slacks + length * self._dslacks) * (self._duals + length * self._dduals)
            self._amendment = self._sides * towards_centre(trial, mu * self._weights) / self._slacks
        else:
            self._amendment = -self._amendment
        self._pushes = self._pushes + self._amendment
        return self._aimed()

    def _aimed(self) -> Array:
        multipliers = self._multipliers
        self._drift = self._freedom * (multipliers + self._pushes[0] - self._pushes[1])
        return self._s + self._drift + self._give * multipliers

    def held(self, multipliers: Array) -> Array:
        """The rest of springs that leave the products as they are."""
        return self._s + self._give * multipliers

    def move(self, change: Array) -> float:
        self._ds = self._drift + self._freedom * change
        self._dslacks = self._sides * _SIGNS * self._ds
        growth = self._dslacks / self._slacks
        self._dduals = self._pushes - self._duals * (1 + growth)
        falls = self._dduals[self._sides] / self._duals[self._sides]
        return -float(min(growth.min(initial=0), falls.min(initial=0)))

    def advance(self, length: float) -> None:
        self._s = self._s + length * self._ds
        self._slacks = self._slacks + length * self._dslacks
        self._duals = self._duals + length * self._dduals
