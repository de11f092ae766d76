"""Values that are given at some times, and are linear between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..basics.checks import Array


@dataclass(frozen=True, eq=False)
class Curve:
    """
    Attributes:
        origin: Where the values come from, for messages.
        holds: Whether the first and the last value go on outside the times. Otherwise it is NaN.
    """

    origin: str
    times: Array
    values: Array
    holds: bool

    def __call__(self, t: Any) -> Array:
        return np.where(self._misses(t), np.nan, np.interp(t, self.times, self.values))

    def gap(self, t: Any) -> str | None:
        """Why it has no value at some of these times, if so."""
        if not (missed := self._misses(t)).any():
            return None
        first, last, wanted = self.times[0], self.times[-1], np.ravel(t)[missed.argmax()]
        return (
            f"{self.origin} covers {first:.10g} to {last:.10g}, but is needed at {wanted:.10g}. "
            'Extend it, or keep its first and last value with outside = "hold"'
        )

    def _misses(self, t: Any) -> Any:
        first, last = self.times[[0, -1]]
        slack = np.inf if self.holds else 1e-9 * (last - first)  # for round-off in the steps' times
        return np.asarray((t < first - slack) | (t > last + slack))
