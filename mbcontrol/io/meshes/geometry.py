"""Sizes of elements, computed with Basix alone so that reading a mesh compiles no form."""

import basix
import numpy as np

from ...errors import InputError
from .contents import Block, Floats

# All file formats space the nodes of an element evenly.
NODE_SPACING = basix.LagrangeVariant.equispaced
_ELEMENTS_AT_ONCE = 20_000


def check_finite(points: Floats) -> None:
    faulty = points[~np.isfinite(points).all(axis=1)]
    if len(faulty):
        raise InputError(f"a node has coordinates that are not finite: {place(faulty[0])}")


def place(point: Floats) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def extent(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())


def coincidence_distance(points: Floats) -> float:
    """The distance below which two points differ by a mesher's rounding only."""
    return 1e-10 * extent(points) + 1e-15 * float(np.abs(points).max())


def diameters(points: Floats, block: Block) -> Floats:
    """The longest side of each element's bounding box."""
    return np.max([np.ptp(axis[block.corners], axis=1) for axis in points.T], axis=0)


def measures(points: Floats, block: Block) -> Floats:
    """Each element's length, area or volume; 1 for a point, and 0 for a cell that folds over."""
    if block.dimension == 0:
        return np.ones(len(block.nodes))
    shape = basix.CellType[block.shape]
    affine = block.nodes.shape[1] == block.dimension + 1
    samples, weights = basix.make_quadrature(shape, 0 if affine else 3 * block.degree + 1)
    element = basix.create_element(basix.ElementFamily.P, shape, block.degree, NODE_SPACING)
    gradients = element.tabulate(1, samples)[1:, :, :, 0].transpose(1, 0, 2)
    sizes = np.empty(len(block.nodes))
    for start in range(0, len(sizes), _ELEMENTS_AT_ONCE):
        rows = slice(start, start + _ELEMENTS_AT_ONCE)
        nodes = points[block.nodes[rows]]
        # Indexed by element, sample, reference direction and coordinate.
        tangents = gradients @ (nodes - nodes[:, :1])[:, None]
        if block.dimension == points.shape[1]:
            scales = np.linalg.det(tangents)
            unfolded = (scales > 0).all(axis=1) | (scales < 0).all(axis=1)
            scales = np.abs(scales) * unfolded[:, None]
        else:
            scales = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))
        sizes[rows] = scales @ weights
    return sizes
