"""The constraints' half of an interior point step.

Each row has a variable s, which is to equal its value v. Its distances z from the two bounds and
their multipliers t follow the central path z t = μ · weight, and the row's multiplier is t₊ − t₋.
Linearised, that gives v + δv = aim + D δ(multiplier), where D is the inverse barrier Hessian.
"""

import numpy as np

from ...basics.checks import Array
from ...objectives.constraint_rows import ConstraintRows
from .. import settings
from ..scaling import Scales
from .chunk import towards_centre

_SIGNS = np.array([[1.0], [-1.0]])  # of δz, for δs = 1


class Box:
    """A `Cone` for this rank's rows.

    Args:
        volume: The weight of each constraint's barrier.
        elasticity: A dual regularisation in its natural unit, by which v may miss s for good.
    """

    def __init__(
        self, constraints: ConstraintRows, scales: Scales, volume: float, elasticity: float
    ) -> None:
        self._bounds = np.array([constraints.lower, constraints.upper])
        self._spans, self._weights = (
            scales.spans[constraints.owners],
            volume * constraints.row_weights,
        )
        has_room = constraints.upper - constraints.lower > 1e-12 * self._spans
        self._sides, unit = np.isfinite(self._bounds) & has_room, 1 / scales.penalty_parameters()
        self._least, self._elastic = settings.LEAST_DUAL_REGULARISATION * unit, elasticity * unit
        self.degree = float((self._sides * self._weights).sum())

    def start(self, v: Array, mu: float, guess: tuple[Array, Array] | None = None) -> Array:
        """Returns the multipliers. A guess of them comes with their typical size in each row."""
        (lower, upper), (guessed, sizes) = self._bounds, guess or (0 * v, 0 * v)
        margin = np.minimum(self._spans, upper - lower) / 2
        margin /= np.maximum(sizes * margin / (mu * self._weights), 1)
        self._s = np.clip(v, lower + margin, np.maximum(upper - margin, lower + margin))
        self._slacks = np.where(self._sides, _SIGNS * (self._s - self._bounds), 1.0)
        self._duals = self._sides * np.maximum(mu * self._weights / self._slacks, -_SIGNS * guessed)
        return np.where(self._sides.any(axis=0), self._duals[1] - self._duals[0], guessed)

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
        hessian = (self._duals / self._slacks).sum(axis=0)
        self._inverse = np.divide(1, hessian, where=hessian > 0, out=0 * hessian)
        return self._inverse + self._elastic + self._least

    def aim(self, mu: float | None) -> Array:
        self._targets = np.zeros_like(self._slacks)
        if mu is not None:
            self._targets = (
                self._sides * (mu * self._weights - self._dslacks * self._dduals) / self._slacks
            )
        return self._aimed()

    def recentre(self, mu: float, length: float) -> Array:
        if length > 0:
            trial = (self._slacks + length * self._dslacks) * (self._duals + length * self._dduals)
            self._amendment = self._sides * towards_centre(trial, mu * self._weights) / self._slacks
        else:
            self._amendment = -self._amendment
        self._targets = self._targets + self._amendment
        return self._aimed()

    def _aimed(self) -> Array:
        multipliers = self._multipliers
        self._drift = self._inverse * (multipliers + self._targets[0] - self._targets[1])
        return self._s + self._drift + self._elastic * multipliers

    def held(self, multipliers: Array) -> Array:
        """The aim of a step that leaves the complementarity as it is."""
        return self._s + self._elastic * multipliers

    def move(self, change: Array) -> float:
        self._ds = self._drift + self._inverse * change
        self._dslacks = self._sides * _SIGNS * self._ds
        growth = self._dslacks / self._slacks
        self._dduals = self._targets - self._duals * (1 + growth)
        falls = self._dduals[self._sides] / self._duals[self._sides]
        return -float(min(growth.min(initial=0), falls.min(initial=0)))

    def advance(self, length: float) -> None:
        self._s = self._s + length * self._ds
        self._slacks = self._slacks + length * self._dslacks
        self._duals = self._duals + length * self._dduals
