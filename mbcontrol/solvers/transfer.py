"""Carrying a control and its multipliers from one discretisation to another, for a warm start.

Each new point takes a mean of its nearest old points, weighted by the inverse fourth power of the
distance. That copies the value of a point that coincides, halves at the midpoint of a refined
edge, and needs no search for cells.
"""

from mpi4py import MPI
import numpy as np
from scipy.spatial import KDTree

from ..basics.checks import Array
from ..basics.parallel import largest, require
from ..controls.layout import ControlLayout
from ..models.abilities import HasStates
from ..models.base import Model
from ..objectives.constraint_rows import NodalConstraint
from .problem import Problem


def transfer(u: Array, old: ControlLayout, new: ControlLayout, components: int) -> Array:
    """A control on the old layout, at the points of the new one. Collective."""
    known = old.positions()
    require(
        new.comm,
        (u.shape[1], old.kind, known.shape[1]) == (components, new.kind, new.positions().shape[1]),
        "start is the result of another kind of control: it has other components or coordinates",
    )
    nearest = KDTree(old.stamps[:, None]).query(new.stamps[:, None])[1]
    return carry(known, old.split(u)[nearest], new)


def carry(known: Array, values: Array, new: ControlLayout) -> Array:
    """A control from values with the axes (round of `new`, known point, component). Collective.

    The known points may be spread over the ranks in any way, and may repeat.
    """
    moved = _interpolated(new.comm, known, values, new.positions())
    return moved.reshape(-1, values.shape[2])


def transfer_multipliers(multipliers: Array, old: Problem, new: Problem) -> Array | None:
    """For the rows of the new problem; None unless its constraints are like the old. Collective.

    Those of a bound on the state are measures, so each bound keeps the sum of their sizes.
    """
    before, after = old.constraints, new.constraints
    if before is None or after is None or [*map(type, before.parts)] != [*map(type, after.parts)]:
        return None
    found = np.where(after.is_budget, before.sums(multipliers)[after.owners], 0.0)
    for k, part in enumerate(after.parts):
        if isinstance(part, NodalConstraint):
            states = before.on_states(multipliers * (before.owners == k))
            if states is None or (moved := _on_new_nodes(states, old.model, new.model)) is None:
                return None
            found += after.values(moved, new.zero()) * (after.owners == k)
    sizes, wanted = after.sums(np.abs(found)), before.sums(np.abs(multipliers))
    factors = np.divide(wanted, sizes, where=sizes > 0, out=0 * sizes)
    return after.admissible(found * factors[after.owners])


def _on_new_nodes(states: Array, old: Model, new: Model) -> Array | None:
    if not (isinstance(old, HasStates) and isinstance(new, HasStates)):
        return None
    (source, then, _), (space, now, _) = old.state_grid(), new.state_grid()
    if not (source.is_nodal and space.is_nodal and source.block == space.block):
        return None
    times = [np.zeros(1) if each is None else each[1:] for each in (then, now)]
    nearest = KDTree(times[0][:, None]).query(times[1][:, None])[1]
    nodal = states.reshape(len(states), source.nodes, source.block)[nearest]
    known, wanted = (each.coordinates[:, : space.mesh.geometry.dim] for each in (source, space))
    return _interpolated(space.comm, known, nodal, wanted)


def _interpolated(comm: MPI.Intracomm, known: Array, values: Array, wanted: Array) -> Array:
    """The axes of the values, and of the result, are (round, point, component)."""
    places, values = _nearby(comm, known, values.swapaxes(0, 1), wanted)
    moved = np.zeros((len(wanted), *values.shape[1:]))
    if len(places) and len(wanted):
        neighbours = range(1, min(2 ** places.shape[1], len(places)) + 1)
        distances, rows = KDTree(places).query(wanted, k=list(neighbours))
        closeness = np.divide(
            distances[:, :1], distances, where=distances > 0, out=1.0 + 0 * distances
        )
        closeness[closeness < 1e-6] = 0  # the nearest point coincides but for round-off
        weights = closeness**4 / (closeness**4).sum(axis=1, keepdims=True)
        nearest = values[rows[:, 0]]
        for weight, row in zip(weights.T, rows.T, strict=True):
            moved += weight[:, None, None] * (values[row] - nearest)  # so equal values stay exact
        moved += nearest
    return moved.swapaxes(0, 1)


def _nearby(
    comm: MPI.Intracomm, places: Array, values: Array, wanted: Array
) -> tuple[Array, Array]:
    """From all ranks, the old points in and around the box that holds this rank's new ones."""
    if comm.size == 1:
        return places, values
    gaps = KDTree(places).query(places, k=[2])[0] if len(places) > 1 else [0.0]
    margin = 2 * largest(comm, gaps) or np.inf
    box = (wanted.min(axis=0) - margin, wanted.max(axis=0) + margin) if len(wanted) else None
    outgoing = []
    for corners in comm.allgather(box):
        inside = np.zeros(len(places), dtype=bool)
        if corners is not None:
            inside = ((corners[0] <= places) & (places <= corners[1])).all(axis=1)
        outgoing.append((places[inside], values[inside]))
    incoming = comm.alltoall(outgoing)
    return np.concatenate([part[0] for part in incoming]), np.concatenate(
        [part[1] for part in incoming]
    )
