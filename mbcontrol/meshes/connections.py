"""Whether the cells of a mesh fit together. DOLFINx takes that for granted, and crashes if not."""

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..errors import InputError
from .checks import Domain
from .contents import Block, Floats, Indices
from .geometry import coincidence_distance, corner_weights, orientations, place
from .topology import entity_keys, sub_entities

_DENOMINATOR = 72  # of the corners' weights at any node: halves, thirds and their products


def check_connections(domain: Domain, warnings: list[str]) -> None:
    """Refuse cells that overlap or disagree, and warn of parts that touch but are not joined."""
    facets = sub_entities(domain.cells, domain.cells.dimension - 1)
    _, first, numbers, counts = np.unique(
        entity_keys(facets), return_index=True, return_inverse=True, return_counts=True
    )
    if counts.max() > 2:
        raise InputError(
            f"cells overlap: {counts.max()} of them share the facet at "
            f"{_centre(domain, facets[first[counts.argmax()]])}. In Gmsh, cut overlapping shapes "
            "with BooleanFragments"
        )
    _check_nodes(domain)
    sides = _sides(domain, facets)
    folded = (counts == 2) & (np.bincount(numbers, sides) != 0)
    if folded.any():
        raise InputError(
            f"cells overlap: at {folded.sum():,} facets, the first at "
            f"{_centre(domain, facets[first[folded.argmax()]])}, a cell is twisted or folded over "
            "its neighbour. Repair the geometry there and mesh again"
        )
    _check_fans(domain, facets, first[numbers], counts[numbers] == 1)
    _warn_of_cracks(domain, facets[first[counts == 1]], warnings)


def _centre(domain: Domain, vertices: Indices) -> str:
    return place(domain.points[vertices].mean(axis=0))


def _check_nodes(domain: Domain) -> None:
    """Each place on a vertex, edge or face must have one node, and each node one place."""
    cells = domain.cells
    if cells.degree == 1:
        return
    weights = np.rint(_DENOMINATOR * corner_weights(cells)).astype(np.int64)
    spans = np.count_nonzero(weights, axis=1)
    places = np.zeros(len(domain.points), dtype=int)
    for span in np.unique(spans):
        # A place is a weighted mean of vertices, whichever cell describes it.
        local, corners = np.nonzero(weights * (spans == span)[:, None])
        terms = cells.corners[:, corners] * (_DENOMINATOR + 1) + weights[local, corners]
        nodes = cells.nodes[:, spans == span].ravel()
        _, first, numbers = np.unique(
            entity_keys(terms.reshape(-1, span)), return_index=True, return_inverse=True
        )
        if len(unshared := nodes[nodes != nodes[first][numbers]]):
            raise InputError(
                f"cells of order {cells.degree} share an edge or face but not the nodes on it, "
                f"first at {place(domain.points[unshared[0]])}. Merge duplicate nodes (in Gmsh "
                "with `Coherence Mesh`, in ParaView with Clean to Grid), or save a mesh of order 1"
            )
        places += np.bincount(nodes[first], minlength=len(places))
    if places.max() > 1:
        raise InputError(
            f"the node at {place(domain.points[places.argmax()])} is used for several vertices, "
            f"edges or faces of the cells of order {cells.degree}. Mesh again, or save a mesh of "
            "order 1"
        )


def _sides(domain: Domain, facets: Indices) -> Floats:
    """For each facet of each cell a number that the cell on its other side has negated.

    It is found on the reference cell, so that round-off and curved sides do not matter.
    """
    cells, shape = domain.cells, basix.CellType[domain.cells.shape]
    corners = basix.geometry(shape) - basix.geometry(shape).mean(axis=0)
    local = np.array(basix.topology(shape)[cells.dimension - 1])
    # Both cells agree on the facet's lowest vertices. Tabulate every way to place those.
    choices = (local.shape[1],) * cells.dimension
    frames = corners[local[:, np.indices(choices).reshape(cells.dimension, -1).T]]
    # On a quadrilateral face, they must also agree on which two of them span a diagonal.
    lengths = np.square(frames - np.roll(frames, 1, axis=2)).sum(axis=3)
    kinds = lengths @ 2.0 ** np.arange(cells.dimension) if local.shape[1] == 4 else 1
    table = np.sign(np.linalg.det(frames)) * kinds
    lowest = np.ravel_multi_index(tuple(np.argsort(facets, axis=1).T[: cells.dimension]), choices)
    sides = table[np.arange(len(local)), lowest.reshape(-1, len(local))]
    return (sides * orientations(domain.points, cells)[:, None]).ravel()


def _check_fans(domain: Domain, facets: Indices, twins: Indices, outer: NDArray[np.bool_]) -> None:
    """No further cell may use a vertex that others surround: on several ranks it would be doubled.

    `twins` has for each row of `facets` the first one with the same vertices.
    """
    corners = domain.cells.corners
    # Join the cells' corners that meet across a facet, into fans of cells around each vertex.
    numbered = Block(domain.cells.shape, np.arange(corners.size).reshape(corners.shape))
    slots = sub_entities(numbered, domain.cells.dimension - 1)
    slots = np.take_along_axis(slots, np.argsort(facets, axis=1), axis=1)
    later = np.flatnonzero(twins != np.arange(len(twins)))
    ends = slots[later].ravel(), slots[twins[later]].ravel()
    links = coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(corners.size,) * 2)
    count, fans = connected_components(links, directed=False)
    centres = np.empty(count, dtype=np.int64)
    centres[fans] = corners.ravel()
    surrounded = np.delete(centres, fans[slots[outer]].ravel())
    if len(faulty := surrounded[np.bincount(centres)[surrounded] > 1]):
        raise InputError(
            f"cells overlap: some surround the vertex at {place(domain.points[faulty[0]])}, and "
            "others use it too. In Gmsh, cut overlapping shapes with BooleanFragments"
        )


def _warn_of_cracks(domain: Domain, outer_facets: Indices, warnings: list[str]) -> None:
    outer = domain.points[np.unique(outer_facets)]
    tree, tolerance = KDTree(outer), coincidence_distance(outer)
    # Where cells are halved next to one that is not, a vertex lies midway between two others.
    first, second = np.triu_indices(outer_facets.shape[1], 1)
    middles = domain.points[outer_facets[:, first]] + domain.points[outer_facets[:, second]]
    distances, nearest = tree.query(
        middles.reshape(-1, outer.shape[1]) / 2, distance_upper_bound=tolerance
    )
    for vertices, fault in [
        (outer[tree.query(outer, k=2)[0][:, 1] <= tolerance], "are coincident but unconnected"),
        (outer[np.unique(nearest[distances <= tolerance])], "hang on the side of a larger cell"),
    ]:
        if len(vertices):
            warnings.append(
                f"{len(vertices):,} vertices {fault}, the first at {place(vertices[0])}, so the "
                "mesh has a crack there. Unless that is meant, merge the nodes: in Gmsh, with "
                "BooleanFragments or Coherence"
            )
            return
