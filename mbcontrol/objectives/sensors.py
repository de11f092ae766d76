"""Observation at points."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..basics.checks import Array, check_unmasked, real_array
from ..basics.parallel import shared_errors
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.fourier import FourierSeries
from ..fem.series import nodal_series, takes_time
from ..fem.space import Space
from ..fem.trajectory import Trajectory
from ..meshes.probing import checked_points, point_values

_OVERHANG = 0.1  # of a cell: a sensor on a curved wall lies a little outside the mesh


class Sensors:
    """As `observation`, they make the tracking term ½ Σ |y(xᵢ) − zᵢ|², integrated over any time.

    The target is then their readings: an array with a row for each sensor. In time it may have one
    of those for each time from 0 to T, or be a callable of t. A field is read at the points.

    Args:
        points: A row of coordinates for each sensor, the same on every rank.
        names: For tables and pictures; by default s1, s2 and so on.
    """

    def __init__(self, points: ArrayLike, *, names: Sequence[str] | None = None) -> None:
        self.points = real_array(points, "points")
        number = len(np.atleast_1d(self.points))
        if names is not None and (isinstance(names, str) or len(names) != number):
            raise InputError(f"names must be a list of {number} names, one for each sensor")
        self.names = [f"s{k + 1}" for k in range(number)] if names is None else [*map(str, names)]

    def __repr__(self) -> str:
        return f"<Sensors: {len(self.names):,} points>"


class Probes:
    """Sensors in a space. Rank 0 holds their rows. Collective.

    Attributes:
        shape: That of one set of readings.
    """

    def __init__(self, sensors: Sensors, space: Space, *, in_time: bool) -> None:
        self._in_time, self.names = in_time, sensors.names
        self._space, self.points = space, checked_points(space, sensors.points)
        self.matrix = space.keep(point_values(space, self.points, "sensor", _OVERHANG))
        self.shape = (len(self.points), *space.shape)

    def readings(self, data: Any, name: str, times: Array, clock: Clock) -> Array:
        """This rank's values at each time."""
        space = self._space
        if isinstance(data, (ufl.core.expr.Expr, Trajectory, FourierSeries)):
            return self.matrix.each(nodal_series(space, data, name, times, clock))
        rows = self.tabulated(data, name, times, self.shape)
        return rows.reshape(len(times), -1)[:, : rows[0].size * (space.comm.rank == 0)]

    def tabulated(self, data: Any, name: str, times: Array, shape: tuple[int, ...]) -> Array:
        """Values of that shape at each time, from numbers or a callable, on all ranks."""
        with shared_errors(self._space.comm, f"{name} cannot be evaluated"):
            if callable(data):
                data = [self._called(data, name, t, shape) for t in times.tolist()]
            rows = real_array(data, name)
            if rows.shape == (len(times) - 1, *shape) and len(times) > 1:
                raise InputError(f"{name} needs {len(times)} rows in time: the first is for t = 0")
            if rows.shape not in ((), shape[1:], shape, (len(times), *shape)):
                wanted = f"{shape}" + f" or {(len(times), *shape)}" * (len(times) > 1)
                raise InputError(f"{name} has shape {rows.shape}, but the sensors need {wanted}")
        return np.zeros((len(times), *shape)) + rows

    def _called(self, function: Any, name: str, t: float, shape: tuple[int, ...]) -> Array:
        x = np.zeros((3, len(self.points)))
        x[: self.points.shape[1]] = self.points.T
        is_of_both = self._in_time and takes_time(function)
        is_of_time = self._in_time and not is_of_both and _is_named_time(function)
        values = function(x, t) if is_of_both else function(t if is_of_time else x)
        check_unmasked(values, name)
        if is_of_time:
            return np.broadcast_to(values, shape)
        columns = [np.broadcast_to(row, shape[0]) for row in (values if shape[1:] else [values])]
        return np.column_stack(columns).reshape(shape)

    def gathered(self, rows: Array) -> Array:
        return self._space.comm.bcast(rows).reshape(len(rows), *self.shape)


def _is_named_time(function: Any) -> bool:
    return next(iter(inspect.signature(function).parameters)) in ("t", "time")
