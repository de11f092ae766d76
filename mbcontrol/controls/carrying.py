"""A control from another mesh or time grid, as the same function on a layout."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..basics.checks import Array
from ..errors import InputError
from ..fem.handles import compiled_part
from ..fem.space import Space
from ..fem.submeshes import is_parent
from ..fem.trajectory import Trajectory
from ..meshes.probing import point_values
from .layout import ControlLayout
from .nodal import NodalLayout

_OVERHANG = 0.25  # of a cell: two meshes of a curved body differ by less


def carried(layout: ControlLayout, components: int, control: Any) -> Array | None:
    """This rank's rows, or None unless the control is a field or a table of another grid.

    Collective. A table counts only if its intervals divide the layout's, or the other way round.
    Any other length is more likely a mistake.
    """
    if isinstance(control, (fem.Function, Trajectory)) and isinstance(layout, NodalLayout):
        V, own = control.function_space, layout.space.mesh
        is_known = compiled_part(V.mesh) is compiled_part(own) or is_parent(V.mesh, own)
        if isinstance(control, fem.Function):
            rows = control.x.array[None, : V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
            return None if is_known else _on_places(V, rows, layout).repeat(layout.rounds, 0)
        if layout.times is not None and len(control) < len(control.times):
            rows = _means(control.times, layout.times) @ control.values
            return _on_places(V, rows, layout)
    if not (layout.is_table and layout.kind == "time" and layout.times is not None):
        return None
    rounds = _rounds_of(control, layout, components)
    is_nested = rounds > 1 and max(rounds, layout.rounds) % min(rounds, layout.rounds) == 0
    if layout.comm.allreduce(rounds == layout.rounds or not is_nested):
        return None
    times = np.linspace(layout.times[0], layout.times[-1], rounds + 1)
    table = control.reshape(rounds, layout.places, components)[:, layout.place_ids()]
    return np.tensordot(_means(times, layout.times), table, axes=1)


def _rounds_of(table: Any, layout: ControlLayout, components: int) -> int:
    """0 unless it is an array of numbers with the layout's places and components."""
    if type(table) is not np.ndarray or table.dtype.kind not in "fiu":
        return 0
    fits = table.shape[1:] == (components,) or table.ndim == components == 1
    return len(table) // layout.places if fits and len(table) % layout.places == 0 else 0


def from_layout(values: Array, old: ControlLayout, new: ControlLayout, components: int) -> Array:
    """This rank's rows of a result's control, at the places and in the rounds of another layout."""
    source, target = old.spatial, new.spatial
    fits = (old.kind, old.is_table, values.shape[1]) == (new.kind, new.is_table, components)
    if not fits or (old.is_table and (old.points is None) != (new.points is None)):
        raise InputError("the control is the result of a model with another kind of control")
    V, rows = source.assemble(old.split(values), 0.0)
    if old.kind == "time":
        rows = np.tensordot(_means(old.times, new.times), rows, axes=1)
    else:
        rows = np.tensordot(1.0 * (new.stamps[:, None] == old.stamps), rows, axes=1)
    if V is not None:
        return _on_places(V, rows, target)
    if old.points is None:
        return rows[:, target.place_ids()]
    known, wanted = np.concatenate(old.comm.allgather(old.points[:, 0])), new.positions()[:, 0]
    return np.apply_along_axis(lambda row: np.interp(wanted, known, row), 1, rows)


def _means(old: Any, new: Any) -> Array:
    """The matrix from values on the old intervals to their means on the new ones."""
    slack = 1e-9 * (new[-1] - new[0])
    if old[0] > new[0] + slack or old[-1] < new[-1] - slack:
        raise InputError(f"the control ends at t = {old[-1]:g}, but the model at {new[-1]:g}")
    overlaps = np.minimum(new[1:, None], old[1:]) - np.maximum(new[:-1, None], old[:-1])
    overlaps[overlaps < slack] = 0
    return overlaps / overlaps.sum(axis=1, keepdims=True)


def _on_places(V: Any, rows: Array, layout: NodalLayout) -> Array:
    """Rows of owned values in V, as rows of values at the places."""
    comm, block = layout.comm, layout.space.block
    if V == layout.space.V:
        return rows[:, layout.unknowns]
    assert layout.points is not None
    fits = V.value_shape == layout.space.shape and V.mesh.geometry.dim == layout.points.shape[1]
    if not fits or V.mesh.comm.size != comm.size:
        raise InputError("the control has other components, coordinates or ranks than the model's")
    points = comm.allgather(layout.points)
    with point_values(Space(V), np.concatenate(points), "control point", _OVERHANG) as matrix:
        values = matrix.each(rows)
    ends = block * np.cumsum([len(each) for each in points])[:-1]
    return comm.scatter(np.split(values, ends, axis=1) if comm.rank == 0 else None)
