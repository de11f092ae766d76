"""A control operator repeated at each time of a grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..fem.trajectory import Trajectory
from ..models.base import Axis, Layout
from .loading import ControlPoints


@dataclass(frozen=True)
class TimedControls:
    """The control points are those in space, interval by interval of the equally spaced `times`."""

    spatial: ControlPoints
    times: Array

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def weights(self) -> Array:
        return np.tile(self.spatial.weights, self.steps) * (self.times[-1] / self.steps)

    @property
    def axis(self) -> Axis | None:
        """Actuators give a table over time; strips, with two coordinates, give one over both."""
        along = self.spatial.axis
        if along is None:
            return None
        if len(along.coordinates) == 1:
            return Axis("t", self.times[:-1], along.columns)
        return Axis(along.name, along.coordinates, along.columns, times=self.times[:-1])

    def split(self, u: Array) -> Array:
        return u.reshape(self.steps, len(self.spatial.weights), u.shape[1])

    def loads(self, u: Array) -> Array:
        return self.spatial.matrix.each(self.split(u))

    def sample(self, rows: Array) -> Array:
        return self.spatial.sample_each(rows)

    def ids(self) -> NDArray[np.int64]:
        return (self.spatial.ids() * self.steps + np.arange(self.steps)[:, None]).ravel()

    def layout(self) -> Layout:
        step = float(self.times[1])
        return Layout(self.spatial.layout().places, "time", self.times[:-1] + step / 2, step)

    def present(self, values: Array, name: str, fill: float) -> Any:
        if self.spatial.nodes is None:
            return self.spatial.present(values, name, fill)
        V, nodal = self.spatial.spread(self.split(values), fill)
        return Trajectory(V, self.times, nodal, name)
