"""A mesh as plain simplices, which is all that a picture needs of it."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ...basics.checks import Array
from ..sampling import Grid

type Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Body:
    """
    Attributes:
        points: Three coordinates for each node.
        simplices: Their nodes. Those of a cell follow each other.
        per_cell: How many make a cell.
    """

    points: Array
    simplices: Indices
    per_cell: int = 1

    @classmethod
    def of(cls, grid: Grid) -> Self:
        """This rank's cells, cut up between their nodes."""
        pieces = _subdivision(grid.reference)
        return cls(grid.points, grid.cells[:, pieces].reshape(-1, pieces.shape[1]), len(pieces))

    def gathered(self, comm: MPI.Comm) -> "Body | None":
        """All ranks' cells on rank 0. Collective."""
        parts = comm.gather(self)
        if parts is None:
            return None
        firsts = np.cumsum([0, *(len(part.points) for part in parts)])
        simplices = [part.simplices + first for part, first in zip(parts, firsts, strict=False)]
        points = np.concatenate([part.points for part in parts])
        return Body(points, np.concatenate(simplices), self.per_cell)

    @property
    def dimension(self) -> int:
        return self.simplices.shape[1] - 1

    @cached_property
    def axes(self) -> list[int]:
        """The coordinates along which it extends."""
        lengths = np.ptp(self.points, axis=0)
        return np.flatnonzero(lengths > 1e-9 * lengths.max()).tolist()

    @cached_property
    def volumes(self) -> Array:
        edges = self.points[self.simplices[:, 1:]] - self.points[self.simplices[:, :1]]
        squares = np.linalg.det(edges @ edges.swapaxes(1, 2))
        return np.sqrt(np.abs(squares)) / math.factorial(self.dimension)

    def rows(self, on_cells: bool) -> Indices:
        """For each corner of each simplex, the row of a field that holds its value."""
        if not on_cells:
            return self.simplices
        cells = np.arange(len(self.simplices)) // self.per_cell
        return np.broadcast_to(cells[:, None], self.simplices.shape)

    def weights(self, on_cells: bool) -> Array:
        """The length, area or volume that each row of a field stands for."""
        lumped = np.repeat(self.volumes / (self.dimension + 1), self.dimension + 1)
        return np.bincount(self.rows(on_cells).ravel(), lumped).astype(float)

    def skin(self) -> Array:
        """The corners of the facets that only one simplex has, whichever rank it came from."""
        points, numbers = np.unique(self.points, axis=0, return_inverse=True)
        sides = list(itertools.combinations(range(self.dimension + 1), self.dimension))
        facets = np.sort(numbers.ravel()[self.simplices], axis=1)[:, sides]
        facets, counts = np.unique(facets.reshape(-1, self.dimension), axis=0, return_counts=True)
        return points[facets[counts == 1]]


def _subdivision(reference: Array) -> Indices:
    nodes, dimension = reference.shape
    if nodes == dimension + 1:
        return np.arange(nodes)[None]
    if dimension == 1:
        order = reference[:, 0].argsort()
        return np.column_stack([order[:-1], order[1:]])
    from scipy.spatial import Delaunay  # which takes a while to import

    pieces = Delaunay(reference).simplices.astype(np.intp)
    sizes = np.linalg.det(reference[pieces[:, 1:]] - reference[pieces[:, :1]])
    return pieces[np.abs(sizes) > 1e-9]
