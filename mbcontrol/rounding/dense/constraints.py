"""Budgets and bounds on the state, as linear rows of a dense model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array

TOLERANCE = 1e-9  # by which round-off may take a row beyond its bounds
_LOOKED_AT, _ADDED = 400, 24  # of the violated rows at a time; more are added for a large control
_ALIKE = 0.995  # the cosine between two rows of which one will do


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower ≤ rows · u ≤ upper, each in units of its quantity's range.

    Few rows of a state ever matter, so a search heeds the active ones, and activates those that its
    results violate.

    Attributes:
        multipliers: Those of the relaxed problem.
        is_active: It only grows, and copies share it.
    """

    rows: Array
    lower: Array
    upper: Array
    multipliers: Array
    is_active: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: NDArray[np.bool_] | NDArray[np.intp] | slice) -> Self:
        return replace(self, **{name: values[chosen] for name, values in vars(self).items()})

    def active(self) -> Self:
        return self[self.is_active]

    def excess(self, values: Array) -> Array:
        """How far each is beyond its bounds and the tolerance."""
        return np.maximum(np.maximum(values - self.upper, self.lower - values) - TOLERANCE, 0)

    def missed(self, u: Array) -> Array:
        """By each row of controls."""
        return self.excess(u @ self.rows.T).sum(axis=-1) if len(self) else np.zeros(u.shape[:-1])

    def activate(self, u: Array) -> bool:
        """Some unlike rows of those that u violates most. Returns whether there were any."""
        if self.is_active.all():
            return False
        excess = np.round(self.excess(self.rows @ u) / TOLERANCE) * ~self.is_active
        worst = np.argsort(-excess, kind="stable")[: min(np.count_nonzero(excess), _LOOKED_AT)]
        directions = self.rows[worst]
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        is_left = np.ones(len(worst), dtype=bool)
        for _ in range(max(_ADDED, len(u) // 20)):
            if is_left.any():
                self.is_active[worst[first := is_left.argmax()]], is_left[first] = True, False
                is_left &= directions @ directions[first] < _ALIKE
        return bool(len(worst))
