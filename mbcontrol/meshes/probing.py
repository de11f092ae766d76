"""The values of a space's functions at given points."""

from typing import Any

from mpi4py import MPI
import numpy as np
from scipy import sparse

from ..basics.checks import Array, real_array
from ..basics.parallel import largest, shared_errors
from ..errors import InputError
from ..fem.nodes import owned_cells
from ..fem.space import Space
from ..linalg.matrices import Matrix
from .checks import Domain
from .contents import Block
from .geometry import diameters, place
from .locating import Locations, cells_around

_TYPED = 1e-9  # of a cell: by so much a coordinate that was typed in may miss a vertex


def checked_points(space: Space, points: Any) -> Array:
    """Rows of coordinates, the same on all ranks. Collective."""
    dimension = space.mesh.geometry.dim
    with shared_errors(space.comm, "points cannot be read"):
        places = real_array(points, "points")
        if places.ndim == 1 and dimension == 1:
            places = places[:, None]
        if places.ndim == 2 and places.shape[1] == 3 and not places[:, dimension:].any():
            places = places[:, :dimension]
        if places.ndim != 2 or places.shape[1] != dimension or len(places) == 0:
            raise InputError(f"points must be a list of places with {dimension} coordinate(s) each")
    if len({each.tobytes() for each in space.comm.allgather(places)}) > 1:
        raise InputError("points must be the same on every rank")
    return places


def point_values(space: Space, points: Array, role: str, overhang: float) -> Matrix:
    """The matrix of a Lagrange space, whose rows, by point and component, rank 0 holds. Collective.

    Between cells a point takes their mean, so that a field which jumps reads alike on any ranks.

    Args:
        overhang: How far outside a cell a point may lie, relative to its size.
    """
    comm, block = space.comm, space.block
    found = _nearest_cells(space.mesh, points, overhang)
    counts = comm.allreduce(np.bincount(found.points, minlength=len(points)))
    if not counts.all():
        raise InputError(f"the {role} at {place(points[counts.argmin()])} is outside the mesh")
    rows = sparse.coo_array((len(points), space.global_size // block))
    if len(found.points):
        values = space.V.element.basix_element.tabulate(0, found.reference)[0, :, :, 0]
        nodes = space.V.dofmap.index_map.local_to_global(space.V.dofmap.list[found.cells].ravel())
        places = np.repeat(found.points, values.shape[1]), nodes
        rows = sparse.coo_array(((values / counts[found.points, None]).ravel(), places), rows.shape)
    whole = comm.reduce(rows.tocsr())
    held = (
        sparse.csr_array((0, space.global_size))
        if whole is None
        else sparse.kron(whole, sparse.eye(block))
    )
    return Matrix.from_rows(comm, held, space.size)


def _nearest_cells(mesh: Any, points: Array, overhang: float) -> Locations:
    """The owned ones among all that are nearest to each point. Collective."""
    comm, cells = mesh.comm, owned_cells(mesh).astype(np.int64)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    block = Block(mesh.topology.cell_name(), mesh.geometry.dofmaps[0][cells])
    smallest = -largest(comm, -diameters(x, block) if len(cells) else [])
    tolerance = 8 * float(np.spacing(largest(comm, np.abs(x)))) + _TYPED * smallest
    found = Locations(cells[:0], cells[:0], np.zeros((0, mesh.topology.dim)), np.zeros(0))
    if len(cells):
        found = cells_around(Domain(x, block, cells), points, tolerance, overhang)
    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, found.points, found.distances)
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    radius = np.maximum(nearest * (1 + 1e-6), tolerance)
    return Locations(*(column[found.distances <= radius[found.points]] for column in found))
