"""States and controls along the steps of an equation. A stationary one has a single step."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from .terms import UNKNOWNS

_SERIALS = itertools.count(1)

type Index = int | slice | NDArray[np.intp]
type Rows = int | range  # one step, or a batch of them, whose values then have a row for each


@dataclass(eq=False)
class Fields:
    """Values, directions or loads. Step k leads from row k − 1 of the states to row k.

    Attributes:
        controls: The owned unknowns of the control's space: for each step, or one row for all.
    """

    states: Array
    controls: Array

    def _place(self, variable: str, row: Rows) -> tuple[Array, Index]:
        rows = self.controls if variable == "control" else self.states
        return rows, _index(row, variable != "state", len(rows))

    def at(self, row: Rows) -> dict[str, Array]:
        """What that step sees."""
        places = {name: self._place(name, row) for name in UNKNOWNS}
        return {name: rows[index] for name, (rows, index) in places.items()}

    def add(self, variable: str, row: Rows, values: Array) -> None:
        """To what that step sees."""
        rows, index = self._place(variable, row)
        if isinstance(index, np.ndarray):
            np.add.at(rows, index, values)
        else:
            rows[index] += values

    def dot(self, other: "Fields") -> float:
        """This rank's part of the Euclidean product."""
        return float(np.vdot(self.states, other.states) + np.vdot(self.controls, other.controls))

    def zeros(self) -> "Fields":
        return Fields(np.zeros_like(self.states), np.zeros_like(self.controls))


@dataclass(eq=False)
class Path(Fields):
    """A control and its states.

    Attributes:
        given: By variable, the data in time, with a row for each state.
        multipliers: By variable, with a row for each state, once they are known.
        serial, revision: They tell it from all other paths, and its multipliers from earlier ones.
    """

    given: Mapping[str, Array]
    multipliers: dict[str, Array] = field(default_factory=dict)
    serial: int = field(default_factory=lambda: next(_SERIALS))
    revision: int = 0

    def weigh(self, multipliers: dict[str, Array]) -> None:
        self.multipliers, self.revision = multipliers, self.revision + 1

    def values(self, row: Rows) -> dict[str, Array]:
        end, start = (_index(row, lag, len(self.states)) for lag in (0, 1))
        now = {name: rows[end] for name, rows in (*self.given.items(), *self.multipliers.items())}
        before = {f"previous {name}": rows[start] for name, rows in self.given.items()}
        return self.at(row) | now | before


def _index(row: Rows, lag: int, count: int) -> Index:
    """Of the rows that lie so far back. The first and the last stand in for those beyond them."""
    if not isinstance(row, range):
        return min(max(row - lag, 0), count - 1)
    if lag <= row.start and row.stop - lag <= count:
        return slice(row.start - lag, row.stop - lag)
    return np.minimum(np.maximum(np.arange(row.start, row.stop) - lag, 0), count - 1)
