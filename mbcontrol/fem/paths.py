"""States and controls along the steps of an equation. A stationary one has a single step."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..basics.checks import Array

_SERIALS = itertools.count(1)


@dataclass(eq=False)
class Fields:
    """Values, directions or loads. Step k leads from row k − 1 of the states to row k.

    Attributes:
        controls: The owned unknowns of the control's space: for each step, or one row for all.
    """

    states: Array
    controls: Array

    def at(self, row: int) -> dict[str, Array]:
        """Views of what that step sees."""
        before = max(row - 1, 0)
        return {
            "state": self.states[row],
            "previous": self.states[before],
            "control": self.controls[min(before, len(self.controls) - 1)],
        }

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

    def values(self, row: int) -> dict[str, Array]:
        now = {name: rows[row] for name, rows in (*self.given.items(), *self.multipliers.items())}
        before = {f"previous {name}": rows[max(row - 1, 0)] for name, rows in self.given.items()}
        return self.at(row) | now | before
