"""A set of all combinations of some levels for each component, whose costs are sums.

Its envelope is a sum of scalar ones. That spares a triangulation, which in six dimensions has
hundreds of simplices for each cell of the lattice.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import EPSILON, Array
from .base import diagonal_blocks
from .programs import Program, Variable
from .triangulated import Triangulated


class Lattice:
    """It answers as `Triangulated` does."""

    def __init__(self, levels: list[Array], costs: list[Array], numbers: NDArray[np.intp]) -> None:
        self._levels, self._costs, self._numbers = levels, costs, numbers
        pairs = zip(levels, costs, strict=True)
        self._axes = [Triangulated(level[:, None], cost) for level, cost in pairs]

    @classmethod
    def of(cls, values: Array, costs: Array) -> "Lattice | None":
        levels, places = zip(*(np.unique(v, return_inverse=True) for v in values.T), strict=True)
        shape = [len(level) for level in levels]
        if not math.prod(shape) == len(values) == len(np.unique(values, axis=0)):
            return None
        numbers = np.empty(shape, dtype=np.intp)
        numbers[places] = np.arange(len(values))
        # From the value of the least cost, so that large costs do not swamp the small ones.
        base = np.abs(costs).argmin()
        at = [place[base] for place in places]
        parts = [costs[numbers[(*at[:j], slice(None), *at[j + 1 :])]] for j in range(len(shape))]
        parts[1:] = [part - costs[base] for part in parts[1:]]
        terms = np.array([part[place] for part, place in zip(parts, places, strict=True)])
        is_sum = np.abs(terms.sum(axis=0) - costs) <= 16 * EPSILON * np.abs(terms).sum(axis=0)
        return cls(list(levels), parts, numbers) if is_sum.all() else None

    def minimise(self, q: Array, gamma: float) -> Array:
        return np.hstack([axis.minimise(q[:, [j]], gamma) for j, axis in enumerate(self._axes)])

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        parts = [axis.linearise(q[:, [j]], gamma) for j, axis in enumerate(self._axes)]
        slopes = np.hstack([derivative[:, 0] for _, derivative in parts])
        return np.hstack([u for u, _ in parts]), diagonal_blocks(slopes)

    def height(self, u: Array) -> Array:
        return np.sum([axis.height(u[:, [j]]) for j, axis in enumerate(self._axes)], axis=0)

    def mixture(self, u: Array) -> tuple[NDArray[np.intp], Array]:
        """Climb the cell that holds u by one component at a time, the furthest advanced first."""
        pairs = [axis.mixture(u[:, [j]]) for j, axis in enumerate(self._axes)]
        low, high = (np.column_stack([ends[:, k] for ends, _ in pairs]) for k in (0, -1))
        advance = np.column_stack([weights[:, -1] for _, weights in pairs])
        position = np.argsort(np.argsort(-advance, axis=1), axis=1)
        corners = [np.where(position < k, high, low) for k in range(u.shape[1] + 1)]
        modes = np.column_stack([self._numbers[tuple(corner.T)] for corner in corners])
        return modes, np.diff(np.sort(advance, axis=1), prepend=0, append=1)[:, ::-1]

    def program(self) -> Program:
        variables, units = [], np.eye(len(self._axes))
        parts = zip(units, self._axes, self._levels, self._costs, strict=True)
        for unit, axis, levels, costs in parts:
            runs, rises = np.diff(levels[axis.vertices]), np.diff(costs[axis.vertices])
            variables += [
                Variable(unit, up / run, upper=run) for run, up in zip(runs, rises, strict=True)
            ]
        return Program(variables, np.array([levels[0] for levels in self._levels]))
