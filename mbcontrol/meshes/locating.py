"""Finding points in the cells of a file, on one rank.

DOLFINx's search has absolute tolerances, and picks wrong cells in a mesh that is small. Here all
lengths are differences within one cell, and the only tolerance is the caller's.
"""

from typing import NamedTuple

import basix
import numpy as np

from .boxes import Boxes
from .checks import Domain
from .contents import Block, Floats, Indices
from .geometry import basis, corner_weights, diameters

_NEWTON_STEPS = 20
_LEBESGUE = 3.1  # no cell bulges by more than this multiple of what its nodes do


class Locations(NamedTuple):
    """Points by their number, each with a cell, its reference coordinates and its distance."""

    points: Indices
    cells: Indices
    reference: Floats
    distances: Floats


def locate(domain: Domain, points: Floats, tolerance: float, overhang: float) -> Locations:
    """The nearest cell of each point, in their order; the distance is infinite if none is near."""
    count, near = len(points), cells_around(domain, points, tolerance, overhang)
    reference = np.zeros((count, domain.cells.dimension))
    found = Locations(
        np.arange(count), np.zeros(count, np.int64), reference, np.full(count, np.inf)
    )
    order = np.lexsort((near.distances, near.points))
    best = order[np.unique(near.points[order], return_index=True)[1]]
    for column, candidates in zip(found, near, strict=True):
        column[near.points[best]] = candidates[best]
    return found


def cells_around(domain: Domain, points: Floats, tolerance: float, overhang: float) -> Locations:
    """All cells that hold a point; or, if none does, those within `overhang` times their size."""
    none = np.zeros(0, dtype=np.int64)
    found = [Locations(none, none, np.zeros((0, domain.cells.dimension)), np.zeros(0))]
    lower, upper = _bounds(domain)
    sizes, pending = diameters(domain.points, domain.cells), np.arange(len(points))
    # Nearly all points lie in a cell. Only the others need the wider and more exact search.
    for fraction in (0, overhang):
        if not len(pending):
            break
        margin = tolerance + fraction * sizes
        boxes = Boxes(lower - margin[:, None], upper + margin[:, None])
        for batch, cells in boxes.around(points[pending]):
            rows, block = pending[batch], domain.cells.select(cells)
            offsets = domain.points[block.nodes] - points[rows, None]
            reference = _pull_back(block, offsets)
            nearby = (
                _nearest(block, offsets, reference) if fraction else [_clipped(block, reference)]
            )
            distances = np.minimum.reduce([_distances(block, offsets, each) for each in nearby])
            near = np.flatnonzero(distances <= margin[cells])
            found.append(Locations(rows[near], cells[near], reference[near], distances[near]))
        pending = np.setdiff1d(pending, np.concatenate([each.points for each in found]))
    return Locations(*map(np.concatenate, zip(*found, strict=True)))


def evaluate(block: Block, nodal: Floats, reference: Floats) -> Floats:
    """The interpolant of each cell's nodal values at one point, continued linearly outside."""
    inside = _clipped(block, reference)
    table = basis(block, inside)
    weights = table[0] + np.einsum("dcn,cd->cn", table[1:], reference - inside)
    return nodal[:, 0] + np.einsum("cn,cnk->ck", weights, nodal - nodal[:, :1])


def _bounds(domain: Domain) -> tuple[Floats, Floats]:
    cells, weights = domain.cells, corner_weights(domain.cells)
    lower, upper = [], []
    for axis in domain.points.T:
        corners = axis[cells.corners]
        bulge = _LEBESGUE * np.abs(axis[cells.nodes] - corners @ weights.T).max(axis=1)
        lower.append(corners.min(axis=1) - bulge)
        upper.append(corners.max(axis=1) + bulge)
    return np.transpose(lower), np.transpose(upper)


def _clipped(block: Block, reference: Floats) -> Floats:
    """A point of the reference cell near each given one."""
    inside = reference.clip(0, 1)
    if block.corners.shape[1] == block.dimension + 1:
        inside /= inside.sum(axis=1, keepdims=True).clip(min=1)
    return inside


def _jacobians(block: Block, offsets: Floats, inside: Floats) -> Floats:
    """Taken a little towards the centre, since a valid cell may be singular at a corner."""
    centre = basix.geometry(basix.CellType[block.shape]).mean(axis=0)
    gradients = basis(block, inside + 1e-9 * (centre - inside))[1:]
    return offsets.swapaxes(1, 2) @ gradients.transpose(1, 2, 0)


def _pull_back(block: Block, offsets: Floats) -> Floats:
    """Newton's method for the reference point at which the nodes' offsets interpolate to zero."""
    centre = basix.geometry(basix.CellType[block.shape]).mean(axis=0)
    reference, moving = np.tile(centre, (len(offsets), 1)), np.arange(len(offsets))
    for _ in range(1 if block.is_affine else _NEWTON_STEPS):
        inside, nodes = _clipped(block, reference[moving]), offsets[moving]
        residuals = evaluate(block, nodes, inside)
        jacobians = _jacobians(block, nodes, inside)
        if jacobians.shape[1] > block.dimension:  # a surface or a line in space
            steps = (np.linalg.pinv(jacobians) @ residuals[..., None])[..., 0]
        else:
            steps = np.linalg.solve(jacobians, residuals[..., None])[..., 0]
        changes = np.abs(inside - steps - reference[moving]).max(axis=1)
        reference[moving] = inside - steps
        if not len(moving := moving[changes > 1e-10]):
            break
    return reference


def _nearest(block: Block, offsets: Floats, reference: Floats) -> list[Floats]:
    """The projections on each vertex, edge and face; in a skewed cell, clipping lands far off."""
    shape, inside = basix.CellType[block.shape], _clipped(block, reference)
    corners, jacobians = basix.geometry(shape), _jacobians(block, offsets, inside)
    projections = [inside, *(np.broadcast_to(corner, inside.shape) for corner in corners)]
    for dimension in range(1, block.dimension):
        for origin, *others in basix.topology(shape)[dimension]:
            directions = corners[others[:dimension]] - corners[origin]
            towards = jacobians @ (reference - corners[origin])[..., None]
            along = (np.linalg.pinv(jacobians @ directions.T) @ towards)[..., 0]
            projections.append(_clipped(block, corners[origin] + along @ directions))
    return projections


def _distances(block: Block, offsets: Floats, inside: Floats) -> Floats:
    return np.linalg.norm(evaluate(block, offsets, inside), axis=1)
