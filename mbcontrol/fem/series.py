"""Data that depends on time."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array, real_array
from ..basics.parallel import shared_errors
from ..errors import InputError
from .clock import STOPPED, Clock, mentions
from .conditions import Condition, as_list, read_conditions
from .fourier import FourierSeries
from .interpolation import interpolator
from .nodes import nodal_function
from .space import Space
from .symbolic import assign, comm_of
from .trajectory import Trajectory

type Loads = ufl.Form | Sequence[ufl.Form]


def nodal_series(space: Space, data: Any, name: str, times: Array, clock: Clock = STOPPED) -> Array:
    """Interpolate data at each time. Collective.

    The data is a Trajectory, a FourierSeries, a callable of (x, t), UFL in which the clock may run,
    or anything that does not depend on time.
    """
    if isinstance(data, Trajectory):
        same_grid = len(data) == len(times) and np.array_equal(data.times, times)
        if same_grid and data.function_space == space.V:
            return space.finite(data.values.copy(), name)
    if isinstance(data, (Trajectory, FourierSeries)):
        return STOPPED.ticking(
            series_interpolator(space.interpolator, data, name), times, timed=True
        )
    clock = clock if callable(data) or clock.runs_in(data) else STOPPED
    return clock.ticking(space.interpolator(data, name), times, timed=takes_time(data))


def series_interpolator(
    interpolator_of: Callable[[Any, str], Callable[[], Array]], series: Any, name: str
) -> Callable[[float], Array]:
    """One Function takes the series' values in turn, so that only one expression is compiled."""
    held = nodal_function(series.function_space, np.zeros(0), series.name)
    evaluate = interpolator_of(held, name)

    def at(t: float) -> Array:
        assign(held, series(t).x.array)
        return evaluate()

    return at


def boundary_series(space: Space, bcs: Any, times: Array, clock: Clock) -> Array:
    """The Dirichlet values at each time. Collective."""
    moving = [bc for bc in as_list(bcs) if _takes_time_itself(bc) or clock.runs_in(bc)]
    if not moving:
        return np.tile(space.boundary_values, (len(times), 1))
    ours = [bc for bc in moving if isinstance(bc, Condition)]

    def values(t: float) -> Array:
        for bc in ours:
            bc.renew(t)
        return read_conditions(space.V, bcs)[1]

    try:
        return clock.ticking(values, times, timed=True)
    finally:
        for bc in ours:
            bc.renew(0.0)


def check_steady(bcs: Any, model: str) -> None:
    if any(map(_takes_time_itself, as_list(bcs))):
        raise InputError(f"the Dirichlet values of {model} must not depend on time")


def _takes_time_itself(bc: Any) -> bool:
    return isinstance(bc, Condition) and bc.takes_time


def initial_values(space: Space, data: Any, name: str, clock: Clock) -> Array:
    """Interpolate data while the clock shows 0. Collective."""
    return clock.ticking(space.interpolator(data, name), np.zeros(1))[0]


def load_series(space: Space, data: Any, name: str, times: Array, clock: Clock) -> Array:
    """The load vectors of linear forms, or of a field that `nodal_series` takes. Collective."""
    parts = data if isinstance(data, (list, tuple)) else [data]
    if all(isinstance(part, ufl.Form) for part in parts):
        return clock.ticking(space.load(data, name), times)
    with space.mass() as mass:
        return mass.each(nodal_series(space, data, name, times, clock))


def following(clock: Clock, data: Any, times: Array) -> Clock:
    """The clock, and with it the Constants and Functions of `data`, each following its field."""
    if not isinstance(data, Mapping):
        raise InputError("data must be a dict from Constants or Functions to their values in time")
    for terminal in data:
        if not isinstance(terminal, (fem.Constant, fem.Function)) or terminal in clock:
            raise InputError("each key of data must be a Constant or a Function, and not the time")
    if any(mentions(list(data.values()), terminal) for terminal in data):
        raise InputError("the values of data must not contain its keys")
    return Clock(clock | {key: _values_in_time(key, field, times) for key, field in data.items()})


def _values_in_time(terminal: Any, field: Any, times: Array) -> Callable[[float], Array]:
    is_function, shape = isinstance(terminal, fem.Function), terminal.ufl_shape
    name = f"the data for {terminal.name!r}" if is_function else "the data for a Constant"
    comm = comm_of(terminal)
    if isinstance(field, (Trajectory, FourierSeries, ufl.core.expr.Expr)) or takes_time(field):
        if not is_function:
            raise InputError(f"{name} must be a callable of t alone; a field needs a Function")
        if isinstance(field, (Trajectory, FourierSeries)):
            return series_interpolator(partial(interpolator, terminal.function_space), field, name)
        return interpolator(terminal.function_space, field, name)
    if not callable(field):
        with shared_errors(comm, f"{name} cannot be read"):
            field = through(times, real_array(field, name), name)

    def uniform(t: float) -> Array:
        with shared_errors(comm, f"{name} cannot be evaluated"):
            value = real_array(field(t), name)
            if value.shape != shape:
                raise InputError(f"{name} has shape {value.shape}, but must have {shape}")
        return interpolator(terminal.function_space, value, name)() if is_function else value

    return uniform


def through(times: Array, rows: Array, name: str) -> Callable[[float], Array]:
    """The piecewise linear function of t through a row for each time."""
    from scipy.interpolate import make_interp_spline  # it takes a while to import

    if rows.shape[:1] != times.shape:
        raise InputError(f"{name} needs {len(times)} rows in time: the first is for t = 0")
    return make_interp_spline(times, rows, k=1)


def needs_time(function: Any) -> bool:
    """Where a function of x alone is the rule: whether it cannot do without a second argument."""
    if not takes_time(function):
        return False
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    return False


def takes_time(function: Any) -> bool:
    """A second parameter with a default, as in `lambda x, k=k`, is the time only if so named."""
    if isinstance(function, (ufl.core.expr.Expr, ufl.Measure)):
        return False
    try:
        signature = inspect.signature(function)
        _, name = signature.bind(None, 0.0).arguments
    except (TypeError, ValueError):
        return False
    return name in ("t", "time") or signature.parameters[name].default is inspect.Parameter.empty
