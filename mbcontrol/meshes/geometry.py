"""Sizes of elements, computed with Basix alone so that reading a mesh compiles no form."""

from collections.abc import Iterator

import basix
import numpy as np

from ..errors import InputError
from .contents import Block, Floats

# All file formats space the nodes of an element evenly.
NODE_SPACING = basix.LagrangeVariant.equispaced
_ELEMENTS_AT_ONCE = 20_000


def check_finite(points: Floats) -> None:
    faulty = points[~np.isfinite(points).all(axis=1)]
    if len(faulty):
        raise InputError(f"a node has coordinates that are not finite: {place(faulty[0])}")


def place(point: Floats) -> str:
    """With digits enough for a mesh in map coordinates."""
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in point) + ")"


def extent(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())


def coincidence_distance(points: Floats) -> float:
    """The distance below which two points differ by a mesher's round-off only."""
    return 1e-10 * extent(points) + 1e-15 * float(np.abs(points).max())


def diameters(points: Floats, block: Block) -> Floats:
    """The longest side of each element's bounding box."""
    return np.max([np.ptp(axis[block.corners], axis=1) for axis in points.T], axis=0)


def basis(block: Block, reference: Floats) -> Floats:
    """The values and then each derivative of the nodes' basis functions, by point and node."""
    shape = basix.CellType[block.shape]
    element = basix.create_element(basix.ElementFamily.P, shape, block.degree, NODE_SPACING)
    return element.tabulate(1, reference)[..., 0]


def corner_weights(block: Block) -> Floats:
    """Each node of a straight element as a weighted mean of the corners."""
    shape = basix.CellType[block.shape]
    element = basix.create_element(basix.ElementFamily.P, shape, block.degree, NODE_SPACING)
    return basis(Block(block.shape, block.corners), element.points)[0]


def measures(points: Floats, block: Block) -> Floats:
    """Each element's length, area or volume; 1 for a point, and 0 for a cell that folds over."""
    if block.dimension == 0:
        return np.ones(len(block.nodes))
    degree = 0 if block.is_affine else 3 * block.degree + 1
    samples, weights = basix.make_quadrature(basix.CellType[block.shape], degree)
    sizes = np.empty(len(block.nodes))
    for rows, tangents in _tangents(points, block, samples):
        if block.dimension == points.shape[1]:
            scales = np.linalg.det(tangents)
            unfolded = (scales > 0).all(axis=1) | (scales < 0).all(axis=1)
            scales = np.abs(scales) * unfolded[:, None]
        else:
            scales = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        sizes[rows] = scales @ weights
    return sizes


def orientations(points: Floats, cells: Block) -> Floats:
    """1 for each cell that is oriented like the reference cell, and -1 for a mirror image."""
    centre = basix.geometry(basix.CellType[cells.shape]).mean(axis=0, keepdims=True)
    parts = [np.linalg.det(tangents[:, 0]) for _, tangents in _tangents(points, cells, centre)]
    return np.sign(np.concatenate(parts))


def _tangents(points: Floats, block: Block, samples: Floats) -> Iterator[tuple[slice, Floats]]:
    """In batches, indexed by element, sample, reference direction and coordinate."""
    gradients = basis(block, samples)[1:].transpose(1, 0, 2)
    for start in range(0, len(block.nodes), _ELEMENTS_AT_ONCE):
        rows = slice(start, start + _ELEMENTS_AT_ONCE)
        nodes = points[block.nodes[rows]]
        yield rows, gradients @ (nodes - nodes[:, :1])[:, None]
