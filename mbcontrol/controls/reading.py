"""Values at the control points, from what users give."""

from typing import Any

import numpy as np
import ufl

from ..basics.checks import Array, check_unmasked, real_array
from ..basics.parallel import shared_errors
from ..errors import InputError
from ..fem.clock import STOPPED, Clock
from ..fem.series import nodal_series, takes_time
from ..fem.space import Space
from ..fem.trajectory import Trajectory
from .layout import ControlLayout
from .nodal import NodalLayout


def values_at(
    layout: ControlLayout, components: int, data: Any, name: str, clock: Clock = STOPPED
) -> Array:
    """This rank's rows of a field, a callable or an array. Collective.

    An array is a number, one for each component, or the control as a result shows it: the whole
    table, or this rank's values of a field. This rank's rows are taken too. In UFL the
    clock shows the middle of each interval.
    """
    is_ufl = (
        any(isinstance(x, ufl.core.expr.Expr) for x in data) if isinstance(data, list) else False
    )
    if not (callable(data) or is_ufl):
        with shared_errors(layout.comm, f"{name} cannot be read"):
            rows = _of_array(layout, components, real_array(data, name), name)
        return rows
    if layout.kind == "coefficients":
        raise InputError(f"{name} must be numbers, since the control is a list of coefficients")
    if isinstance(layout, NodalLayout):
        return _of_field(layout, data, name, clock)
    with shared_errors(layout.comm, f"{name} cannot be evaluated"):
        rows = _of_callable(layout, components, data, name)
    return rows


def _of_field(layout: NodalLayout, data: Any, name: str, clock: Clock) -> Array:
    space: Space = layout.space
    if layout.times is None:
        if isinstance(data, Trajectory) or clock.runs_in(data):
            raise InputError(f"{name} must not depend on time, since the control does not")
        nodal = space.interpolate(data, name)[None]
    else:
        nodal = nodal_series(space, data, name, layout.stamps, clock)
    return nodal[:, layout.unknowns].reshape(-1, space.block)


def _of_callable(layout: ControlLayout, components: int, function: Any, name: str) -> Array:
    """Of t for a single place, and otherwise of x or (x, t)."""
    if isinstance(function, ufl.core.expr.Expr):
        raise InputError(f"{name} must be numbers or a callable, since the control is no field")
    places, x = len(layout.place_weights), np.zeros((3, len(layout.place_weights)))
    for axis, column in zip(layout.coordinate_names, layout.positions().T, strict=False):
        x["xyz".index(axis)] = column

    def at(t: float) -> Array:
        arguments = (t,) if layout.places == 1 else (x, t) if takes_time(function) else (x,)
        values = function(*arguments)
        check_unmasked(values, name)
        columns = [values] if components == 1 else values
        if len(columns) != components:
            raise InputError(f"{name} must return {components} values, one for each component")
        return np.column_stack([np.broadcast_to(np.ravel(each), places) for each in columns])

    return real_array(np.vstack([at(t) for t in layout.stamps.tolist()]), name)


def _of_array(layout: ControlLayout, components: int, array: Array, name: str) -> Array:
    shape = len(layout.weights), components
    if array.shape in ((), (components,)):
        return np.zeros(shape) + array
    fits = array.shape[1:] == (components,) or (array.ndim == 1 and components == 1)
    if layout.is_table and fits and len(array) == layout.rounds * layout.places:
        table = array.reshape(layout.rounds, layout.places, components)
        return table[:, layout.place_ids()].reshape(shape)
    if isinstance(layout, NodalLayout):
        space, nodes = layout.space, layout.space.V.dofmap.index_map
        with_ghosts = space.size + nodes.num_ghosts * space.block
        if array.shape in ((space.size,), (with_ghosts,), (layout.rounds, space.size)):
            nodal = np.broadcast_to(array[..., : space.size], (layout.rounds, space.size))
            return nodal[:, layout.unknowns].reshape(shape)
    if fits and len(array) == shape[0]:
        return array.reshape(shape)
    wanted = (layout.rounds * layout.places, components) if layout.is_table else shape
    raise InputError(f"{name} has shape {array.shape}, but the control has {wanted}")
