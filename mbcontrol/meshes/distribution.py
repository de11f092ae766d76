"""Handing checked cells to DOLFINx, and finding the file's entities again on each rank."""

from typing import Any

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes

from .checks import Domain
from .contents import Indices
from .geometry import NODE_SPACING
from .topology import find_entities


def create_mesh(comm: MPI.Comm, domain: Domain | None, element: Any = None) -> Any:
    """Distribute the domain that rank 0 holds, with the cells in the file's order. Collective.

    Args:
        element: For the coordinates. That of another mesh lets this one use its compiled forms.
    """
    empty = None if domain is None else (domain.points[:0], domain.cells.select(slice(0)))
    points, cells = comm.bcast(empty)
    if domain is not None:
        points, cells = domain.points, domain.cells
    element = element or basix.ufl.element(
        "Lagrange", cells.shape, cells.degree, NODE_SPACING, shape=points.shape[1:]
    )
    partitioner = meshes.create_cell_partitioner(meshes.GhostMode.shared_facet, 2)
    return meshes.create_mesh(
        comm, cells.nodes, ufl.Mesh(element), points, partitioner if comm.size > 1 else None
    )


def local_cells(mesh: Any) -> Indices:
    """For each cell of the file its index on this rank, ghosts included, or -1."""
    original = mesh.topology.original_cell_index
    local = np.full(mesh.topology.index_map(mesh.topology.dim).size_global, -1)
    local[original] = np.arange(len(original))
    return local


def local_entities(mesh: Any, dimension: int, vertices: Indices) -> Indices:
    """The same for lower entities, given by their vertices' numbers in the domain. Collective."""
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    index_map = topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    nodes = meshes.entities_to_geometry(mesh, dimension, entities)[:, : vertices.shape[1]]
    return find_entities(vertices, mesh.geometry.input_global_indices[nodes])
