"""Dirac loads."""

from mpi4py import MPI
import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, real_array
from ..basics.parallel import shared_errors
from ..errors import InputError
from .nodes import node_coordinates, owned_cells, summed
from .space import Space


def point_loads(space: Space, points: ArrayLike) -> Array:
    """The basis functions of scalar P1 at each point, one row for each. Collective.

    DOLFINx's search for cells has an absolute tolerance, so it fails on small meshes.
    """
    comm, dimension = space.comm, space.mesh.geometry.dim
    with shared_errors(comm, "points cannot be read"):
        places = real_array(points, "points")
        if places.ndim != 2 or places.shape[1] != dimension or len(places) == 0:
            raise InputError(f"points must be a list of places with {dimension} coordinate(s) each")
    if len({each.tobytes() for each in comm.allgather(places)}) > 1:
        raise InputError("points must be the same on every rank")
    cells, x = space.V.dofmap.list[owned_cells(space.mesh)], node_coordinates(space.V)
    corners = x[cells, :dimension]
    low, high = corners.min(axis=1), corners.max(axis=1)
    # How far outside a cell a point may lie: a little of its size, and the rounding of its place.
    slack = 1e-5 * (high - low).max(axis=1) + 8 * np.spacing(np.abs(corners).max(axis=(1, 2)))
    loads = []
    for place in places:
        near = np.flatnonzero(np.maximum(low - place, place - high).max(axis=1) <= slack)
        shares, distances = _nearest_shares(corners[near], place)
        misses = distances / slack[near]
        miss, owner = comm.allreduce((misses.min(initial=np.inf), comm.rank), MPI.MINLOC)
        if miss > 1:
            raise InputError(f"the source at {place.tolist()} is outside the mesh")
        load = np.zeros(len(x))
        if owner == comm.rank:
            load[cells[near[misses.argmin()]]] = shares[misses.argmin()]
        loads.append(summed(space.V, load))
    return np.array(loads)


def _nearest_shares(corners: Array, place: Array) -> tuple[Array, Array]:
    """In each simplex, the barycentric coordinates of a point near the place; and how near."""
    edges, offset = corners[:, 1:] - corners[:, :1], place - corners[:, :1]
    along = (offset @ np.linalg.pinv(edges))[:, 0]
    shares = np.maximum(np.column_stack([1 - along.sum(axis=1), along]), 0)
    shares /= shares.sum(axis=1, keepdims=True)
    return shares, np.linalg.norm(shares[:, None, 1:] @ edges - offset, axis=2)[:, 0]
