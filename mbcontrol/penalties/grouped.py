"""A penalty of its own for each group of control points."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from .abilities import restricted
from .base import Labels, Penalty


class Grouped(Penalty):
    """Row i of every array belongs to penalties[groups[i]]."""

    def __init__(self, penalties: Sequence[Penalty], groups: NDArray[np.intp]) -> None:
        self.penalties, self._groups = penalties, groups
        self.has_kinks = any(penalty.has_kinks for penalty in penalties)

    def _each(self, points: Array, evaluate: Callable[[Penalty, Array], Array]) -> Array:
        # The groups are sorted, so their results can be stacked.
        pairs = enumerate(self.penalties)
        return np.concatenate([evaluate(one, points[self._groups == k]) for k, one in pairs])

    def yosida(self, q: Array, gamma: float) -> Array:
        return self._each(q, lambda penalty, rows: penalty.yosida(rows, gamma))

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        return self.yosida(q, gamma), self._each(q, lambda one, rows: one.derivative(rows, gamma))

    def envelope(self, u: Array) -> Array:
        return self._each(u, lambda penalty, rows: penalty.envelope(rows))

    def conjugate(self, q: Array) -> Array:
        return self._each(q, lambda penalty, rows: penalty.conjugate(rows))

    def classify(self, u: Array) -> Labels:
        return self._each(u, lambda one, rows: one.classify(rows).astype(float)).astype(np.int64)

    def restricted_to(self, rows: NDArray[np.intp]) -> Penalty:
        groups, parts = self._groups[rows], []
        for k, penalty in enumerate(self.penalties):
            parts.append(restricted(penalty, rows[groups == k] - np.searchsorted(self._groups, k)))
        return Grouped(parts, groups)
