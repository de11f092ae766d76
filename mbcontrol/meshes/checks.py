"""From a file's contents to cells that DOLFINx can take, or to the reason why there are none."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .contents import Block, Contents, Floats, Indices, joined
from .geometry import check_finite, coincidence_distance, diameters, extent, measures, place
from .topology import first_occurrences


@dataclass(frozen=True)
class Domain:
    """The cells of a file, each once, and the nodes that they use.

    Attributes:
        points: The nodes, with as many coordinates as the cells have dimensions.
        cells: The cells, whose nodes index `points`.
        file_nodes: For each of `points`, its index in the file's points.
    """

    points: Floats
    cells: Block
    file_nodes: Indices


def find_domain(contents: Contents) -> Domain:
    cells = _cells(contents)
    if cells.nodes.min() < 0 or cells.nodes.max() >= len(contents.points):
        raise InputError("an element refers to a node that the file does not hold")
    cells = cells.select(first_occurrences(cells.corners))
    used = np.zeros(len(contents.points), dtype=bool)
    used[cells.nodes] = True
    points = contents.points[used]
    check_finite(points)
    _check_flat(contents, points, cells.dimension)
    renumbered = Block(cells.shape, (np.cumsum(used) - 1)[cells.nodes])
    return Domain(points[:, : cells.dimension].copy(), renumbered, np.flatnonzero(used))


def checked_measures(domain: Domain) -> Floats:
    """The cells' measures, none of which may vanish."""
    points, cells = domain.points, domain.cells
    sizes = measures(points, cells)
    repeats_vertex = (np.diff(np.sort(cells.corners, axis=1), axis=1) == 0).any(axis=1)
    degenerate = repeats_vertex | ~(sizes > 1e-14 * diameters(points, cells) ** cells.dimension)
    if degenerate.any():
        centre = points[cells.corners[degenerate.argmax()]].mean(axis=0)
        raise InputError(
            f"the mesh has degenerate cells, of zero volume or folded over: {degenerate.sum():,} "
            f"of them, the first near {place(centre)}. Repair the geometry there and mesh again"
        )
    return sizes


def _cells(contents: Contents) -> Block:
    dimension = max((block.dimension for block in contents.blocks if len(block.nodes)), default=0)
    if dimension < contents.model_dimension:
        raise InputError(
            f"the file holds only boundary elements (dimension {dimension}) of a model of "
            f"dimension {contents.model_dimension}. "
            + _how_to_add_cells(contents, contents.model_dimension)
        )
    if dimension == 0:
        raise InputError("the file holds no cells")
    blocks = joined(block for block in contents.blocks if block.dimension == dimension)
    if len(blocks) > 1:
        kinds = " and ".join(f"{block.shape} (order {block.degree})" for block in blocks)
        raise InputError(
            f"the mesh has mixed cell types, {kinds}. Mesh with one type: in Gmsh, recombine all "
            "surfaces or none"
        )
    if blocks[0].shape in ("prism", "pyramid"):
        raise InputError(f"{blocks[0].shape} cells are not supported. Use tetrahedra or hexahedra")
    return blocks[0]


def _check_flat(contents: Contents, points: Floats, dimension: int) -> None:
    if dimension == 3:
        return
    where = ["on the x-axis", "in the xy-plane"][dimension - 1]
    advice = _how_to_add_cells(contents, dimension + 1)
    tolerance = 1e-7 * extent(points) + coincidence_distance(points)
    if extent(points[:, dimension:]) > tolerance:
        raise InputError(
            f"the mesh has dimension {dimension} but is not {where} or parallel to it. Rotate it "
            f"there, unless the file holds only boundary elements. {advice}"
        )
    heights = np.abs(contents.points[:, dimension:] - points[0, dimension:]).max(axis=1)
    if np.count_nonzero(heights > tolerance) >= len(points):
        contents.warnings.append(
            f"the mesh is read with dimension {dimension}, but most nodes lie off it, so the file "
            f"may hold only boundary elements. {advice}"
        )


def _how_to_add_cells(contents: Contents, dimension: int) -> str:
    kind = ["curve", "surface", "volume"][dimension - 1]
    return contents.how_to_add_cells.format(kind=kind, dimension=dimension)
