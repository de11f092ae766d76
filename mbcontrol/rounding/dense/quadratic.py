"""A quadratic model of the objective, and its value for any choice of modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array
from ...penalties.modes import Indices
from ..rules import Rules
from .amplitudes import Budgets, least_within

_BUDGET_PENALTY = 1e6  # times the objective: the penalty for missing a budget by its whole size


class Fit(NamedTuple):
    score: float
    u: Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """value + slope·d + ½ d·hessian·d with d = u − centre, plus the cost of each point's mode.

    Arrays have a row for each point: for all places of one interval after another.

    Attributes:
        lower, upper, costs: Of each mode at each point.
        curvature: If modes have amplitudes, their cost is Σ curvature · u² / 2.
        places: How many share an interval.
    """

    value: float
    slope: Array
    hessian: Array
    centre: Array
    weights: Array
    lower: Array
    upper: Array
    costs: Array
    curvature: Array | None
    budgets: Budgets
    rules: Rules | None
    places: int

    @property
    def points(self) -> int:
        return len(self.centre)

    @property
    def modes(self) -> int:
        return self.costs.shape[1]

    def allow(self, choices: Indices) -> NDArray[np.bool_]:
        if self.rules is None:
            return np.ones(len(choices), dtype=bool)
        by_place = choices.reshape(len(choices), self.points // self.places, self.places)
        return self.rules.allow(by_place.swapaxes(1, 2)).all(axis=1)

    def scores(self, choices: Indices) -> Array:
        """The objective of each row of modes, with an exact penalty on missed budgets."""
        if self.curvature is not None:
            return np.array([self.fit(each).score for each in choices])
        every = np.arange(self.points)
        u = self.lower[every, choices].reshape(len(choices), self.centre.size)
        return self._smooth(u) + self.costs[every, choices].sum(axis=1)

    def fit(self, choice: Indices) -> Fit:
        """With the best amplitudes."""
        lower, upper = (ends[np.arange(self.points), choice] for ends in (self.lower, self.upper))
        if self.curvature is None:
            return Fit(self.scores(choice[None])[0], lower)
        u, minimum = least_within(self.matrix, self.rhs, lower.ravel(), upper.ravel(), self.budgets)
        missed = _BUDGET_PENALTY * self._size * self.budgets.missed(u)
        return Fit(
            float(self.value_at_zero + minimum - self.shift * u @ u / 2 + missed),
            u.reshape(lower.shape),
        )

    @cached_property
    def shift(self) -> float:
        """What keeps the matrix definite in spite of round-off."""
        return 1e-13 * (np.trace(self.hessian) or self._size / (self.upper.max() ** 2 or 1))

    @cached_property
    def matrix(self) -> Array:
        """With the amplitudes' cost, and the shift."""
        matrix = self.hessian.copy()
        matrix[np.diag_indices_from(matrix)] += self.shift + (
            0 if self.curvature is None else self.curvature.ravel()
        )
        return matrix

    @cached_property
    def value_at_zero(self) -> float:
        return self.moved_to(0 * self.centre).value

    @cached_property
    def rhs(self) -> Array:
        return self.hessian @ self.centre.ravel() - self.slope.ravel()

    @cached_property
    def _size(self) -> float:
        centre = self.centre.ravel()
        return (
            abs(self.value) + centre @ self.hessian @ centre + np.abs(self.costs).max(axis=1).sum()
            or 1.0
        )

    def _smooth(self, u: Array) -> Array:
        d = u - self.centre.ravel()
        missed = _BUDGET_PENALTY * self._size * self.budgets.missed(u)
        return (
            self.value
            + np.einsum("bi,bi->b", d @ self.hessian / 2 + self.slope.ravel(), d)
            + missed
        )

    def moved_to(self, centre: Array) -> Self:
        """The same function."""
        d = (centre - self.centre).ravel()
        change = self.hessian @ d
        value = float(self.value + (self.slope.ravel() + change / 2) @ d)
        return replace(
            self, value=value, slope=self.slope + change.reshape(centre.shape), centre=centre
        )

    def damped(self, damping: float) -> Self:
        """Plus damping / 2 times the squared distance from the centre."""
        diagonal = np.repeat(self.weights, self.centre.shape[1])
        return replace(self, hessian=self.hessian + np.diag(damping * diagonal))

    def coarsened(self, factor: int) -> tuple[Self, Indices]:
        """For blocks of that many intervals of a single place, and the block of each."""
        starts = factor * np.arange(self.points // factor)
        blocks = np.minimum(np.arange(self.points) // factor, len(starts) - 1)

        def summed(rows: Array, axis: int = 0) -> Array:
            return np.add.reduceat(rows, starts, axis=axis)

        weights = summed(self.weights)
        means = summed(self.weights[:, None] * self.centre) / weights[:, None]
        fine, shape = self.moved_to(means[blocks]), self.centre.shape
        densities = self.budgets.densities.reshape(-1, *shape)
        coarse = replace(
            fine,
            slope=summed(fine.slope),
            hessian=summed(summed(self.hessian.reshape(2 * shape)), 2).reshape(means.size, -1),
            centre=means,
            weights=weights,
            lower=np.maximum.reduceat(self.lower, starts),
            upper=np.minimum.reduceat(self.upper, starts),
            costs=summed(self.costs),
            curvature=None if self.curvature is None else summed(self.curvature),
            budgets=self.budgets._replace(densities=summed(densities, 1).reshape(-1, means.size)),
            rules=self.rules and self.rules.coarsened(factor),
        )
        return coarse, blocks


def first_best(scores: Array) -> int:
    """Of those that differ by round-off alone the first, so that the partition does not matter."""
    least = scores.min()
    return int(np.argmax(scores <= least + 1e-10 * abs(least)))
