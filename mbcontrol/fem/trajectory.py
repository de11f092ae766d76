"""Fields that depend on time, stored as arrays."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from ..basics.checks import Array
from ..errors import InputError
from .nodes import nodal_function


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A field at a grid of times: `field(t)` and `field[n]` give Functions, collectively.

    Attributes:
        times: The grid.
        values: This rank's owned nodal values, with a row for each time. With one row less, each
            row holds on the interval that starts at its time; otherwise the field is linear there.
    """

    function_space: fem.FunctionSpace
    times: Array
    values: Array = field(repr=False)
    name: str

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: int) -> fem.Function:
        return nodal_function(self.function_space, self.values[row], self.name)

    def __call__(self, t: float) -> fem.Function:
        first, last = self.times[0], self.times[-1]
        slack = 1e-12 * (last - first)
        if not first - slack <= t <= last + slack:
            raise InputError(f"t = {t} lies outside the interval from {first} to {last}")
        n = min(int(np.searchsorted(self.times, t + slack, side="right")) - 1, len(self.times) - 2)
        if len(self.values) < len(self.times):
            return self[n]
        share = (t - self.times[n]) / (self.times[n + 1] - self.times[n])
        blend = (1 - share) * self.values[n] + share * self.values[n + 1]
        return nodal_function(self.function_space, blend, self.name)
