"""The lower convex hull of finitely many lifted points (v, c), as a triangulation."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, QhullError

from ..basics.checks import Array
from ..errors import InputError
from .base import row_chunks

_FLAT = 1e-10  # relative thickness below which a set counts as lower-dimensional
_OUTSIDE = 1e-9  # relative distance from the hull that is still put down to round-off


class LowerHull:
    """The convex envelope of the costs: affine on each simplex, infinite outside them.

    Attributes:
        simplices: Rows of sorted indices into the values.
    """

    def __init__(self, values: Array, costs: Array) -> None:
        self._centre = values.mean(axis=0)
        _, singular_values, axes = np.linalg.svd(values - self._centre, full_matrices=False)
        noise = 16 * np.finfo(float).eps * np.abs(values).max() * np.sqrt(len(values))
        self._axes = axes[singular_values > max(_FLAT * singular_values[0], noise)]
        # The triangulation does not change under affine maps, so give Qhull a round set.
        self._extent = np.abs((values - self._centre) @ self._axes.T).max(axis=0)
        self._size = np.abs(values).max()
        points = self._coordinates(values)
        try:
            self.simplices = (
                _chain(values[:, 0], costs)
                if values.shape[1] == len(self._axes) == 1
                else _triangulate(points, costs)
            )
            self._half_spaces = _half_spaces(points)
        except QhullError as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"the admissible values are too close together: {reason}") from None
        corners = np.column_stack([points, np.ones(len(points))])[self.simplices]
        self._to_barycentric = np.linalg.inv(corners)
        self._slopes, self._intercepts = _planes(values, costs, self.simplices)

    def height(self, u: Array) -> Array:
        """The envelope at each row of u."""
        heights = np.empty(len(u))
        for rows in row_chunks(len(u), len(self.simplices) + self._half_spaces.shape[1]):
            points = self._homogeneous(u[rows])
            outside = (self._half_spaces.T @ points.T).max(axis=0, initial=0) > _OUTSIDE
            planes = self._slopes @ u[rows].T + self._intercepts[:, None]
            heights[rows] = np.where(outside, np.inf, planes.max(axis=0))
        if len(self._axes) < u.shape[1]:
            offsets = u - self._centre
            across = offsets - offsets @ self._axes.T @ self._axes
            heights[np.abs(across).max(axis=1) > _OUTSIDE * self._size] = np.inf
        return heights

    def mixture(self, u: Array) -> tuple[NDArray[np.intp], Array]:
        """The cheapest convex combination that gives each row: value indices and their weights."""
        simplex = np.empty(len(u), dtype=np.intp)
        points = self._homogeneous(u)
        for rows in row_chunks(len(u), self.simplices.size):
            simplex[rows] = (points[rows] @ self._to_barycentric).min(axis=2).argmax(axis=0)
        weights = np.einsum("ni,nij->nj", points, self._to_barycentric[simplex])
        weights[weights < _OUTSIDE] = 0
        return self.simplices[simplex], weights / weights.sum(axis=1, keepdims=True)

    def _coordinates(self, u: Array) -> Array:
        return (u - self._centre) @ (self._axes.T / self._extent)

    def _homogeneous(self, u: Array) -> Array:
        return np.column_stack([self._coordinates(u), np.ones(len(u))])


def _planes(values: Array, costs: Array, simplices: NDArray[np.intp]) -> tuple[Array, Array]:
    """Each from its corner nearest to zero, so that large values cost the small ones no digits."""
    order = np.abs(values).max(axis=1)[simplices].argsort(axis=1)
    corners = np.take_along_axis(simplices, order, axis=1)
    first, others = corners[:, 0], corners[:, 1:]
    edges, rises = values[others] - values[first, None], costs[others] - costs[first, None]
    lengths = np.linalg.norm(edges, axis=2)
    slopes = np.einsum("smk,sk->sm", np.linalg.pinv(edges / lengths[..., None]), rises / lengths)
    return slopes, costs[first] - np.einsum("sm,sm->s", slopes, values[first])


def _triangulate(points: Array, costs: Array) -> NDArray[np.intp]:
    size, rank = points.shape
    if rank == 0:
        return np.array([[costs.argmin()]])
    affine = np.column_stack([points, np.ones(size)])
    heights = costs - affine @ np.linalg.lstsq(affine, costs)[0]
    heights /= np.abs(heights).max() or 1.0
    # Cocircular values lift into one plane. Tiny offsets pick one consistent triangulation of it,
    # and a point far above keeps the hull from being flat.
    heights += 1e-11 * np.random.default_rng(0).random(size)
    apex = np.append(np.zeros(rank), 4.0)
    hull = ConvexHull(np.vstack([np.column_stack([points, heights]), apex]))
    lower = (hull.equations[:, rank] < 0) & (hull.simplices < size).all(axis=1)
    simplices = np.sort(hull.simplices[lower], axis=1).astype(np.intp)
    # Values in line on the rim give upright facets, which cover nothing.
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    singular_values = np.linalg.svd(edges, compute_uv=False)
    return simplices[singular_values[:, -1] > _FLAT * singular_values[:, 0]]


def _chain(values: Array, costs: Array) -> NDArray[np.intp]:
    """On a line each kink is judged by its neighbours alone, however far the other values reach."""

    def slope(left: int, right: int) -> float:
        return float((costs[right] - costs[left]) / (values[right] - values[left]))

    order = np.lexsort((costs, values))
    kept: list[int] = []
    for new in order[np.diff(values[order], prepend=-np.inf) > 0].tolist():
        while len(kept) > 1 and slope(*kept[-2:]) >= slope(kept[-1], new):
            kept.pop()
        kept.append(new)
    return np.sort(np.column_stack([kept[:-1], kept[1:]]), axis=1)


def _half_spaces(points: Array) -> Array:
    """Columns (normal, offset) of the half-spaces that bound the points."""
    rank = points.shape[1]
    if rank == 0:
        return np.zeros((1, 0))
    if rank == 1:
        return np.array([[1.0, -1.0], [-points.max(), points.min()]])
    return ConvexHull(points).equations.T
