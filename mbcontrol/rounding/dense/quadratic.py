"""A quadratic model of the objective, and its value for any choice of modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array
from ...penalties.modes import Indices
from ..rules import Rules
from .amplitudes import least_within
from .constraints import Constraints
from .variation import TotalVariation

_PARTNERS = 4  # with which a point or a schedule may swap
_EXACT_PENALTY = 1e9  # times the objective, for missing a constraint by its whole range


class Fit(NamedTuple):
    score: float
    u: Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """value + slope·d + ½ d·hessian·d with d = u − centre, plus the cost of each point's mode.

    Arrays have a row for each point: for all places of one interval after another, and at each
    place for its parts.

    Attributes:
        lower, upper, costs: Of each mode at each point.
        curvature: If modes have amplitudes, their cost is Σ curvature · u² / 2.
        schedules: How many points share an interval, if there are rules; each has its own.
        parts, most_on: How many share a place, and how many of those may be in the mode 1.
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
    constraints: Constraints
    variation: TotalVariation | None
    rules: Rules | None
    schedules: int
    parts: int
    most_on: int | None

    @property
    def points(self) -> int:
        return len(self.centre)

    @property
    def modes(self) -> int:
        return self.costs.shape[1]

    @property
    def intervals(self) -> int:
        return self.points // self.schedules

    def allow(self, choices: Indices) -> NDArray[np.bool_]:
        count, is_allowed = len(choices), np.ones(len(choices), dtype=bool)
        if self.most_on is not None:
            loads = choices.reshape(count, self.points // self.parts, self.parts).sum(axis=2)
            is_allowed &= (loads <= self.most_on).all(axis=1)
        if self.rules is not None:
            rules = self.rules.at(np.tile(np.arange(self.schedules), count))
            rows = choices.reshape(count, self.intervals, self.schedules).swapaxes(1, 2)
            are_kept = rules.allow(rows.reshape(-1, self.intervals))
            is_allowed &= are_kept.reshape(count, self.schedules).all(axis=1)
        return is_allowed

    def room(self, choice: Indices) -> Indices:
        """At each place, for further relays."""
        return (self.most_on or self.parts) - choice.reshape(-1, self.parts).sum(axis=1)

    def controls(self, choices: Indices) -> Array:
        """A flat one for each row of modes that are values."""
        return self.lower[np.arange(self.points), choices].reshape(len(choices), self.centre.size)

    def objectives(self, choices: Indices) -> Array:
        """For modes that are values."""
        u = self.controls(choices)
        d = u - self.centre.ravel()
        smooth = self.value + np.einsum("bi,bi->b", d @ self.hessian / 2 + self.slope.ravel(), d)
        return smooth + self.costs[np.arange(self.points), choices].sum(axis=1) + self._varied(u)

    def scores(self, choices: Indices) -> Array:
        """The objective of each row of modes, with an exact penalty on missed constraints."""
        if self.curvature is not None:
            return np.array([self.fit(each).score for each in choices])
        return self.objectives(choices) + self._penalty(self.controls(choices))

    def fit(self, choice: Indices) -> Fit:
        """With the best amplitudes, for which the total variation does not count."""
        lower, upper = (ends[np.arange(self.points), choice] for ends in (self.lower, self.upper))
        if self.curvature is None:
            return Fit(self.scores(choice[None])[0], lower)
        ends = lower.ravel(), upper.ravel()
        u, minimum = least_within(self.matrix, self.rhs, *ends, self.constraints)
        others = (self._penalty(u[None]) + self._varied(u[None]))[0]
        score = self.value_at_zero + minimum - self.shift * u @ u / 2 + others
        return Fit(float(score), u.reshape(lower.shape))

    def keeps_constraints(self, choice: Indices) -> bool:
        return not self.constraints.missed(self.fit(choice).u.ravel())

    def _varied(self, u: Array) -> Array | float:
        return 0.0 if self.variation is None else self.variation(u)

    def _penalty(self, u: Array) -> Array:
        return _EXACT_PENALTY * self.size * self.constraints.missed(u)

    @cached_property
    def shift(self) -> float:
        """What keeps the matrix definite in spite of round-off."""
        return 1e-13 * (np.trace(self.hessian) or self.size / (self.upper.max() ** 2 or 1))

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
    def size(self) -> float:
        """That of the objective, for any choice."""
        centre, costs = self.centre.ravel(), np.abs(self.costs).max(axis=1).sum()
        return abs(self.value) + centre @ self.hessian @ centre + costs or 1.0

    @cached_property
    def partners(self) -> Indices:
        """Pairs of schedules, or else of points, whose effects are most alike."""
        count = self.points if self.rules is None else self.schedules
        shape = self.points // count, count, self.centre.shape[1]
        products = np.einsum("tsmtrm->sr", self.hessian.reshape(2 * shape))
        sizes = np.sqrt(np.maximum(products.diagonal(), 1e-300))
        closest = _largest(np.round(products / sizes / sizes[:, None], 7), _PARTNERS + 1)
        pairs = np.column_stack([np.repeat(np.arange(count), closest.shape[1]), closest.ravel()])
        return np.unique(np.sort(pairs, axis=1), axis=0)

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
        if not damping:
            return self
        diagonal = np.repeat(self.weights, self.centre.shape[1])
        return replace(self, hessian=self.hessian + np.diag(damping * diagonal))

    def coarsened(self, factor: int) -> tuple[Self, Indices]:
        """For blocks of that many intervals, and the coarse point of each of its own."""
        count, schedules = self.intervals // factor, self.schedules
        of_intervals = np.minimum(np.arange(self.intervals) // factor, count - 1)
        blocks = (schedules * of_intervals[:, None] + np.arange(schedules)).ravel()

        def merged(array: Array, axis: int = 0, by: np.ufunc = np.add) -> Array:
            before, after = array.shape[:axis], array.shape[axis + 1 :]
            width = array.shape[axis] // self.intervals
            split = array.reshape(*before, self.intervals, width, *after)
            joined = by.reduceat(split, factor * np.arange(count), axis=axis)
            return joined.reshape(*before, count * width, *after)

        weights = merged(self.weights)
        means = merged(self.weights[:, None] * self.centre) / weights[:, None]
        fine = self.moved_to(means[blocks])
        coarse = replace(
            fine,
            slope=merged(fine.slope),
            hessian=merged(merged(self.hessian), 1),
            centre=means,
            weights=weights,
            lower=merged(self.lower, by=np.maximum),
            upper=merged(self.upper, by=np.minimum),
            costs=merged(self.costs),
            curvature=None if self.curvature is None else merged(self.curvature),
            constraints=replace(self.constraints, rows=merged(self.constraints.rows, 1)),
            variation=self.variation and self.variation.merged(blocks[:: self.parts] // self.parts),
            rules=self.rules and self.rules.coarsened(factor, count),
        )
        return coarse, blocks


def _largest(matrix: Array, count: int) -> Indices:
    """The columns of each row's largest entries, of equal ones the first. It overwrites them."""
    found = np.empty((len(matrix), min(count, len(matrix))), dtype=np.intp)
    for column in found.T:
        column[:] = matrix.argmax(axis=1)
        matrix[np.arange(len(matrix)), column] = -np.inf
    return found


def first_best(scores: Array) -> int:
    """Of those that differ by round-off alone the first, so that the partition does not matter."""
    least = scores.min()
    return int(np.argmax(scores <= least + 1e-10 * abs(least)))
