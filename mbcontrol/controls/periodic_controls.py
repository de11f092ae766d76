"""The two meanings of a periodic control: Fourier coefficients, or values in time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..fem.fourier import Coefficients, FourierSeries, Harmonics
from ..models.base import Axis, Layout
from .loading import ControlPoints
from .timed_controls import TimedControls


@dataclass(frozen=True)
class CoefficientControls:
    """The control points are those in space, coefficient by coefficient."""

    timed: TimedControls  # the times at which a table shows the series
    harmonics: Harmonics

    @property
    def spatial(self) -> ControlPoints:
        return self.timed.spatial

    @property
    def weights(self) -> Array:
        return np.outer(self.harmonics.weights, self.spatial.weights).ravel()

    @property
    def axis(self) -> Axis | None:
        return self.timed.axis

    def _split(self, u: Array) -> Array:
        return u.reshape(len(self.harmonics.labels), len(self.spatial.weights), u.shape[1])

    def loads(self, u: Array) -> Array:
        return self.spatial.matrix.each(self._split(u))

    def sample(self, rows: Array) -> Array:
        return self.timed.sample(rows)

    def ids(self) -> NDArray[np.int64]:
        rows = len(self.harmonics.labels)
        return (self.spatial.ids() * rows + np.arange(rows)[:, None]).ravel()

    def layout(self) -> Layout:
        stamps = np.array([k + 0.5 * (part == "sin") for k, part in self.harmonics.labels])
        return Layout(self.spatial.layout().places, "coefficients", stamps)

    def present(self, values: Array, name: str, fill: float) -> Any:
        kind = FourierSeries if name == "control" else Coefficients  # labels have no sum
        if self.spatial.nodes is None:
            rows = self.spatial.space.comm.bcast(self._split(values).copy())
            return kind(None, name, self.harmonics, rows)
        V, rows = self.spatial.spread(self._split(values), fill)
        return kind(V, name, self.harmonics, rows)


@dataclass(frozen=True)
class ValueControls(TimedControls):
    """A control that is constant on each interval, seen through its Fourier coefficients."""

    harmonics: Harmonics

    def loads(self, u: Array) -> Array:
        values = u.reshape(self.steps, len(self.spatial.weights) * self.spatial.components)
        return self.spatial.matrix.each(self.harmonics.of_steps(values))

    def sample(self, rows: Array) -> Array:
        coefficients = np.array([self.spatial.sample(row).ravel() for row in rows])
        return self.harmonics.means(coefficients, self.steps).reshape(-1, self.spatial.components)

    def layout(self) -> Layout:
        return replace(super().layout(), cyclic=True)
