"""The values of a control's bounds, which unlike other data may be infinite."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array, check_unmasked
from ..basics.parallel import require, shared_errors
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.fourier import FourierSeries
from ..fem.infinite import read_bound
from ..fem.trajectory import Trajectory
from .layout import ControlLayout
from .reading import values_at


def bound_at(layout: ControlLayout, components: int, data: Any, name: str, clock: Clock) -> Array:
    """One number, one for each component, or this rank's rows. Collective.

    A scalar field holds for all components, and a list has a number or a field for each.
    """
    if isinstance(data, list):
        if len(data) != components:
            raise InputError(
                f"{name} has {len(data)} entries, but the control has {components} component(s)"
            )
        entries = (entry if callable(entry) else np.array(entry, dtype=float) for entry in data)
        columns = [bound_at(layout, components, entry, name, clock) for entry in entries]
        shape = len(layout.weights), components
        return np.column_stack([np.broadcast_to(c, shape)[:, j] for j, c in enumerate(columns)])
    if isinstance(data, np.ndarray):
        with shared_errors(layout.comm, f"{name} cannot be read"):
            check_unmasked(data, name)
        if layout.comm.allreduce(data.shape in ((), (components,)), MPI.LAND):
            return np.asarray(data)
        require(layout.comm, not np.isnan(data).any(), f"{name} must not contain NaN")
    elif hasattr(data, "ufl_shape"):
        data = [data] * components if components > 1 and not data.ufl_shape else data
    elif not isinstance(data, (Trajectory, FourierSeries)):
        data = _for_all_components(data, components, layout.places == 1)
    return read_bound(lambda field: values_at(layout, components, field, name, clock), data, name)


def _for_all_components(
    function: Callable[..., Any], components: int, is_of_time: bool
) -> Callable[..., Any]:
    @functools.wraps(function)  # whose signature says whether it takes the time
    def bound(*arguments: Any) -> Any:
        values = function(*arguments)
        is_one = not isinstance(values, (list, tuple)) and np.ndim(values) <= (not is_of_time)
        rows = [values] * components if is_one else list(values)
        return rows[0] if components == len(rows) == 1 else rows

    return bound
