"""From a file's contents to cells that DOLFINx can take, or to the reason why there are none."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...errors import InputError
from .contents import Block, Contents, Floats, Indices, joined
from .geometry import check_finite, coincidence_distance, diameters, extent, measures, place
from .topology import entity_keys, first_occurrences, sub_entities

_HOW_TO_SAVE_CELLS = (
    "Once a model has physical groups, Gmsh saves only their elements: add a physical {kind} for "
    "the domain, or set Mesh.SaveAll = 1, and mesh with `gmsh -{dimension}`"
)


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
    _check_flat(points, cells.dimension)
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


def check_connections(domain: Domain, warnings: list[str]) -> None:
    """Refuse cells that overlap at a facet, and warn of parts that touch but are not joined."""
    facets = sub_entities(domain.cells, domain.cells.dimension - 1)
    _, first, counts = np.unique(entity_keys(facets), return_index=True, return_counts=True)
    if counts.max() > 2:
        centre = domain.points[facets[first[counts.argmax()]]].mean(axis=0)
        raise InputError(
            f"cells overlap: {counts.max()} of them share the facet at {place(centre)}. In Gmsh, "
            "cut overlapping shapes with BooleanFragments"
        )
    outer = domain.points[np.unique(facets[first[counts == 1]])]
    if not len(outer):
        raise InputError("cells overlap: the mesh has no boundary")
    distances, _ = KDTree(outer).query(outer, k=2)
    coincident = outer[distances[:, 1] <= coincidence_distance(outer)]
    if len(coincident):
        warnings.append(
            f"{len(coincident):,} vertices are coincident but unconnected, the first at "
            f"{place(coincident[0])}, so the mesh has a crack there. Unless that is meant, glue "
            "the parts in Gmsh with BooleanFragments or Coherence"
        )


def _cells(contents: Contents) -> Block:
    dimension = max((block.dimension for block in contents.blocks if len(block.nodes)), default=0)
    if dimension < contents.model_dimension:
        kind = ["curve", "surface", "volume"][contents.model_dimension - 1]
        raise InputError(
            f"the file holds only boundary elements (dimension {dimension}) of a model of "
            f"dimension {contents.model_dimension}. "
            + _HOW_TO_SAVE_CELLS.format(kind=kind, dimension=contents.model_dimension)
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


def _check_flat(points: Floats, dimension: int) -> None:
    if dimension < 3 and extent(points[:, dimension:]) > 1e-7 * extent(points):
        where, kind = [("on the x-axis", "surface"), ("in the xy-plane", "volume")][dimension - 1]
        raise InputError(
            f"the mesh has dimension {dimension} but is not {where} or parallel to it. Rotate it "
            "there, unless the file holds only boundary elements. "
            + _HOW_TO_SAVE_CELLS.format(kind=kind, dimension=dimension + 1)
        )
