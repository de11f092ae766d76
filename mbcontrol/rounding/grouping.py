"""Between a control on all ranks and the values of some groups of its rows."""

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..models.base import Model
from ..penalties.modes import Indices


class Grouping:
    """Each rank gets the values of all groups. Collective.

    Attributes:
        rows, groups: This rank's rows that belong to a group, and to which.
        weights: Of the groups.
    """

    def __init__(self, model: Model, numbers: Indices) -> None:
        self._model, self.numbers, self.rows = model, numbers, np.flatnonzero(numbers >= 0)
        self.groups = numbers[self.rows]
        self.count = int(max(model.comm.allgather(numbers.max(initial=-1)))) + 1
        self.size, self.weights = self.count * model.components, self.summed(model.weights)

    def summed(self, rows: Array) -> Array:
        sums = np.zeros((self.count, *rows.shape[1:]))
        np.add.at(sums, self.groups, rows[self.rows])
        return self._model.comm.allreduce(sums)

    def integrals(self, rows: Array) -> Array:
        return self.summed(self._model.weights[:, None] * rows)

    def means(self, u: Array) -> Array:
        is_single = self.summed(np.ones(len(u))).max() == 1
        return self.summed(u) if is_single else self.integrals(u) / self.weights[:, None]

    def firsts[T: np.generic](self, rows: NDArray[T]) -> NDArray[T]:
        """The entry of each group's first row. A group lies on one rank."""
        groups, first = np.unique(self.groups, return_index=True)
        found = np.zeros((self.count, *rows.shape[1:]), rows.dtype)
        found[groups] = rows[first]
        return self._model.comm.allreduce(found)

    def spread[T: np.generic](self, values: NDArray[T], outside: NDArray[T]) -> NDArray[T]:
        """A copy of `outside`, with each group's value in its rows."""
        rows = outside.reshape(len(self.numbers), values.size // self.count).copy()
        rows[self.rows] = values.reshape(self.count, -1)[self.groups]
        return rows.reshape(outside.shape)
