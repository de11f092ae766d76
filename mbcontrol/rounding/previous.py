"""The modes of a control that has been applied already."""

from typing import Any

import numpy as np

from ..basics.checks import Array, real_array
from ..basics.parallel import largest, shared_errors
from ..controls.layout import ControlLayout
from ..controls.reading import values_at
from ..errors import InputError
from ..fem.trajectory import Trajectory
from ..penalties.modes import Indices, Modes
from ..solvers.problem import Problem
from .candidates import modes_at
from .rules import NONE


def applied_modes(problem: Problem, modes: Modes, previous: Any) -> Indices | None:
    """A row for each of this rank's schedules, oldest first; None if there are none. Collective."""
    layout, components = problem.layout, problem.model.components
    if layout.kind != "time" or layout.periodic:
        why = "is periodic" if layout.periodic else "does not depend on time"
        raise InputError(f"previous does not apply, because the control {why}")
    if (u := _rows(layout, components, previous)) is None:
        return None
    places, parts = len(layout.place_weights), modes.parts(components)
    rounds = layout.comm.allreduce(len(u)) // layout.places
    own = modes_at(problem.penalty, modes, np.tile(np.arange(places), rounds))
    found = own.nearest(u)
    off = np.abs(u - np.clip(u, *own.ends(found, components)))
    if modes.curvature is not None:  # the amplitudes do not matter
        off = np.where(np.arange(components) == found[:, None], 0, np.abs(u))
    if largest(layout.comm, off) > 1e-6 * max(largest(layout.comm, np.abs(u)), 0):
        raise InputError(
            "previous holds values that the penalty does not admit: give rows of a rounded control"
        )
    found = found.reshape(rounds, places * parts).T
    if modes.curvature is None:
        return found
    # A selected actuator may rest, so a row of zeros continues the run before it.
    acts = u.any(axis=1).reshape(rounds, places).T
    latest = np.maximum.accumulate(np.where(acts, np.arange(rounds), -1), axis=1)
    return np.where(latest < 0, NONE, np.take_along_axis(found, latest, axis=1))


def _rows(layout: ControlLayout, components: int, previous: Any) -> Array | None:
    with shared_errors(layout.comm, "previous cannot be read"):
        given = previous.values if isinstance(previous, Trajectory) else previous
        array = real_array(given, "previous")
        width = layout.places if layout.is_table else 1  # the rows that an interval takes
        if array.ndim == 0 or len(array) % width:
            raise InputError("previous must be rows like the control's, for whole intervals")
    if (rounds := len(array) // width) == 0:
        return None
    return values_at(layout.over(np.arange(rounds + 1.0)), components, array, "previous")
