"""A sequence of meshes, each refined from the last, and alike on any number of ranks.

Rank 0 holds the whole mesh in an order that follows from its coordinates alone, and refines it.
In parallel, DOLFINx would break ties between edges by numbers that depend on the partition.
"""

from typing import Any, NamedTuple

from mpi4py import MPI
import basix
import numpy as np
from dolfinx import mesh as meshes

from ..basics.parallel import shared_errors
from ..errors import InputError
from ..fem.nodes import owned_cells
from ..fem.origins import Origin, set_origin
from .checks import Domain
from .contents import Block, Contents, Floats, Indices
from .curvature import Projection, projected
from .distribution import create_mesh
from .geometry import orientations
from .halving import refined
from .topology import entity_keys, sub_entities


class _Whole(NamedTuple):
    """A mesh, with the `Origin` of each cell, and its parent in the mesh before."""

    points: Floats
    cells: Block
    origins: Indices
    masks: Indices
    parents: Indices


class AdaptiveMesh:
    """Simplices are bisected where they are marked. Other cells are all halved. Collective.

    Args:
        boundary: Onto which new vertices of outer facets are moved.

    Attributes:
        mesh: The latest, which is spread evenly over the ranks.
    """

    def __init__(self, mesh: Any, boundary: Projection | None = None) -> None:
        shape, comm = mesh.topology.cell_name(), mesh.comm
        if mesh.ufl_domain().ufl_coordinate_element().degree > 1 or shape in ("prism", "pyramid"):
            raise InputError(
                "only straight simplices, quadrilaterals and hexahedra can be refined. For a "
                "curved boundary, give a mesh of order 1 and `boundary`"
            )
        self.mesh, self._first, self._boundary, self._comm = mesh, mesh, boundary, comm
        geometry, nodes = mesh.geometry, mesh.geometry.index_map()
        own = geometry.dofmaps[0][owned_cells(mesh)]
        cells = nodes.local_to_global(own.ravel()).reshape(own.shape)
        parts = comm.gather((geometry.x[: nodes.size_local, : geometry.dim], cells))
        self._whole: Any = None
        self._prepared: list[_Whole] = []
        numbers = None
        if parts is not None:
            points, cells = map(np.concatenate, zip(*parts, strict=True))
            masks = np.broadcast_to(1 << np.arange(cells.shape[1]), cells.shape)
            own = np.arange(len(cells))
            self._whole = _sorted(_Whole(points, Block(shape, cells), own, masks, own))
            numbers = np.split(
                self._whole.origins.argsort(), np.cumsum([len(part[1]) for part in parts])[:-1]
            )
        self._numbers = comm.scatter(numbers)  # of the owned cells in the whole

    def gathered(self, by_cell: Floats) -> Floats | None:
        """From the owned cells to rank 0, in the order by which `prepare` takes them."""
        parts = self._comm.gather((self._numbers, by_cell))
        if parts is None:
            return None
        numbers, values = map(np.concatenate, zip(*parts, strict=True))
        return values[numbers.argsort()]

    def prepare(self, marked: Indices) -> float:
        """Refine on rank 0 alone, in its cells of the mesh that has been prepared last.

        Returns the number of vertices, over that of `mesh`.
        """
        growth = None
        with shared_errors(self._comm, "the mesh cannot be refined"):
            if self._comm.rank == 0:
                last = (self._prepared or [self._whole])[-1]
                self._prepared.append(_sorted(_refined(last, marked, self._boundary)))
                growth = len(self._prepared[-1].points) / len(self._whole.points)
        return self._comm.bcast(growth)

    def parents(self) -> Indices:
        """On rank 0, for each cell of the mesh that has been prepared last."""
        return self._prepared[-1].parents

    def advance(self, refinements: int) -> None:
        """Take the mesh after that many of those that have been prepared."""
        comm, whole, domain = self._comm, self._whole, None
        if comm.rank == 0:
            whole, self._prepared = self._prepared[refinements - 1], []
            domain = Domain(whole.points, whole.cells, np.arange(len(whole.points)))
        element = self._first.ufl_domain().ufl_coordinate_element()
        self._whole, self.mesh = whole, create_mesh(comm, domain, element)
        self._numbers = self.mesh.topology.original_cell_index[owned_cells(self.mesh)]
        wanted = comm.gather(self._numbers)
        parts = wanted and [(whole.origins[each], whole.masks[each]) for each in wanted]
        set_origin(self.mesh, Origin(self._first, *comm.scatter(parts)))


def _sorted(whole: _Whole) -> _Whole:
    order = np.lexsort(whole.points.T)
    nodes, masks = order.argsort()[whole.cells.nodes], whole.masks
    if whole.cells.is_affine:
        turns = nodes.argsort(axis=1)
        nodes, masks = (np.take_along_axis(each, turns, axis=1) for each in (nodes, masks))
    rows = np.argsort(entity_keys(nodes))
    cells = Block(whole.cells.shape, nodes[rows])
    return _Whole(whole.points[order], cells, whole.origins[rows], masks[rows], whole.parents[rows])


def _refined(old: _Whole, marked: Indices, boundary: Projection | None) -> _Whole:
    points, cells, parents = _bisected(old, marked) if old.cells.is_affine else _halved(old)
    # Each corner of a child is the centre of one of its parent's entities.
    entities = [each for same in basix.topology(basix.CellType[cells.shape]) for each in same]
    corners = old.points[old.cells.nodes]
    centres = np.stack([corners[:, each].mean(axis=1) for each in entities], axis=1)[parents]
    unions = np.column_stack([np.bitwise_or.reduce(old.masks[:, each], 1) for each in entities])
    nearest = np.column_stack(
        [((centres - points[own, None]) ** 2).sum(axis=2).argmin(axis=1) for own in cells.nodes.T]
    )
    if boundary is not None:
        points = _snapped(points, cells, cells.nodes[nearest >= corners.shape[1]], boundary)
    return _Whole(points, cells, old.origins[parents], unions[parents[:, None], nearest], parents)


def _bisected(old: _Whole, marked: Indices) -> tuple[Floats, Block, Indices]:
    """By DOLFINx, which halves all edges of those cells and the longest of some neighbours."""
    mesh = create_mesh(MPI.COMM_SELF, Domain(old.points, old.cells, np.zeros(0, np.int64)))
    numbers, top = mesh.topology.original_cell_index, mesh.topology.dim
    mesh.topology.create_connectivity(top, 1)
    edges = mesh.topology.connectivity(top, 1).array.reshape(len(numbers), -1)
    fine, parents, _ = meshes.refine(mesh, np.unique(edges[np.isin(numbers, marked)]))
    cells = Block(old.cells.shape, fine.geometry.dofmaps[0].astype(np.int64))
    # The parents are listed before the new cells are reordered.
    parents = numbers[parents[fine.topology.original_cell_index]]
    return fine.geometry.x[:, : mesh.geometry.dim].copy(), cells, parents


def _halved(old: _Whole) -> tuple[Floats, Block, Indices]:
    fine = refined(Contents(old.points, [old.cells]))
    return fine.points, fine.blocks[0], np.arange(len(old.origins)).repeat(old.masks.shape[1])


def _snapped(points: Floats, cells: Block, new: Indices, boundary: Projection) -> Floats:
    facets = sub_entities(cells, cells.dimension - 1)
    _, first, counts = np.unique(entity_keys(facets), return_index=True, return_counts=True)
    moving, moved = np.intersect1d(facets[first[counts == 1]], new), points.copy()
    if len(moving):
        moved[moving] = projected(boundary, points[moving])
    is_solid = points.shape[1] == cells.dimension
    if is_solid and (orientations(moved, cells) != orientations(points, cells)).any():
        raise InputError(
            "moving new vertices onto the boundary turns cells over: `boundary` must give the "
            "nearest points, also of straight parts, and the first mesh must follow its curves"
        )
    return moved
