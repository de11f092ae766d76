"""Dirac loads."""

from mpi4py import MPI
import numpy as np
from dolfinx import geometry, la
from numpy.typing import ArrayLike

from .._checks import Array, real_array
from ..errors import InputError
from .space import Space


def point_loads(space: Space, points: ArrayLike) -> Array:
    """The basis functions of a scalar space at each point, one row for each. Collective."""
    mesh, comm, dimension = space.mesh, space.comm, space.mesh.geometry.dim
    places = real_array(points, "points")
    if places.ndim != 2 or places.shape[1] != dimension or len(places) == 0:
        raise InputError(f"points must be a list of places with {dimension} coordinate(s) each")
    padded = np.pad(places, ((0, 0), (0, 3 - dimension)))
    tree = geometry.bb_tree(mesh, space.dimension, padding=1e-12)
    holders = geometry.compute_colliding_cells(
        mesh, geometry.compute_collisions_points(tree, padded), padded
    )
    # A point on the border between ranks belongs to the lowest of them.
    owners = np.where(np.diff(holders.offsets) > 0, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    if (owners == comm.size).any():
        raise InputError(f"the source at {places[owners.argmax()].tolist()} is outside the mesh")
    nodes, loads = space.V.tabulate_dof_coordinates(), []
    for number, owner in enumerate(owners):
        load = la.vector(space.V.dofmap.index_map)
        if owner == comm.rank:
            corners = space.V.dofmap.cell_dofs(holders.links(number)[0])
            system = np.vstack([nodes[corners, :dimension].T, np.ones(len(corners))])
            load.array[corners] = np.linalg.solve(system, [*places[number], 1])
        load.scatter_reverse(la.InsertMode.add)
        loads.append(load.array[: space.size].copy())
    return np.array(loads)
