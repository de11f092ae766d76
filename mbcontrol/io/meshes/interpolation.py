"""Evaluating point data between the points of a file, on one rank."""

from typing import Any

from mpi4py import MPI
import basix.ufl
import numpy as np
from dolfinx import fem, geometry

from ...errors import InputError
from .checks import Domain, checked_measures, find_domain
from .contents import Contents, Floats
from .distribution import create_mesh
from .geometry import NODE_SPACING, diameters, place

# Two meshes of one curved boundary differ by about this share of a cell.
_OVERHANG = 0.1


def interpolate(
    contents: Contents,
    data: Floats,
    nodes: Floats,
    dimension: int,
    tolerance: float,
    warnings: list[str],
) -> Floats:
    """The values at `nodes`, which belong to a mesh with `dimension` coordinates."""
    try:
        domain = find_domain(contents)
        checked_measures(domain)
    except InputError as error:
        raise InputError(
            f"{len(nodes):,} nodes, the first at {place(nodes[0])}, are not points of the file, "
            f"and interpolation is not possible: {error}"
        ) from None
    if domain.cells.dimension != dimension:
        raise InputError(
            f"the file's mesh has dimension {domain.cells.dimension}, and the space's {dimension}"
        )
    warnings += contents.warnings
    mesh = create_mesh(MPI.COMM_SELF, domain)
    cells = _nearest_cells(mesh, domain, nodes, tolerance, warnings)
    field = _as_function(mesh, domain, data[domain.file_nodes])
    return field.eval(nodes, cells).reshape(len(nodes), -1)


def _as_function(mesh: Any, domain: Domain, data: Floats) -> Any:
    """With the geometry's own element, each cell has its values where it has its nodes."""
    shape, degree = domain.cells.shape, domain.cells.degree
    element = basix.ufl.element("Lagrange", shape, degree, NODE_SPACING, shape=data.shape[1:])
    field = fem.Function(fem.functionspace(mesh, element))
    points = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
    field.x.array.reshape(-1, data.shape[1])[field.function_space.dofmap.list] = data[points]
    return field


def _nearest_cells(
    mesh: Any, domain: Domain, nodes: Floats, tolerance: float, warnings: list[str]
) -> Any:
    dimension = domain.cells.dimension
    every_cell = np.arange(len(domain.cells.nodes), dtype=np.int32)
    boxes = geometry.bb_tree(mesh, dimension)
    midpoints = geometry.create_midpoint_tree(mesh, dimension, every_cell)
    cells = geometry.compute_closest_entity(boxes, midpoints, mesh, nodes)
    distances = np.sqrt(geometry.squared_distance(mesh, dimension, cells, nodes))
    sizes = diameters(domain.points, domain.cells.select(mesh.topology.original_cell_index[cells]))
    outside = distances > tolerance + _OVERHANG * sizes
    if outside.any():
        raise InputError(
            f"{outside.sum():,} nodes lie outside the file's mesh, the farthest by "
            f"{distances.max():.3g} at {place(nodes[distances.argmax(), :dimension])}. Check that "
            "both meshes have the same units and origin"
        )
    if overhanging := np.count_nonzero(distances > tolerance):
        warnings.append(
            f"{overhanging:,} nodes lie outside the file's mesh by up to {distances.max():.3g}, "
            "as on a curved boundary; their values are extrapolated"
        )
    return cells
