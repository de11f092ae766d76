"""The gradient of a control, for its total variation Σ weightₖ |(∇u)ₖ|."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array


class Stencil(NamedTuple):
    """The gradient of one component, cell by cell.

    Attributes:
        points: The control points that each cell sees, numbered through the ranks in turn.
        coefficients: Of their values, with the axes (cell, direction, point).
    """

    points: NDArray[np.int64]
    coefficients: Array


class Variation(Protocol):
    """A gradient with one row for each of this rank's cells. Its methods are collective."""

    weights: Array
    ids: NDArray[np.int64]  # of the cells, whatever the number of ranks

    def apply(self, u: Array) -> Array: ...

    def adjoint(self, flux: Array) -> Array:
        """With respect to the weights of the cells and those of the control points."""

    def stencil(self) -> Stencil: ...


class Differences:
    """The jumps between consecutive rows of a table, which one rank holds."""

    def __init__(self, point_weights: Array) -> None:
        self._point_weights = point_weights[:, None]
        self.weights = (point_weights[1:] + point_weights[:-1]) / 2
        self.ids = np.arange(len(self.weights))

    def apply(self, u: Array) -> Array:
        return np.diff(u, axis=0) / self.weights[:, None]

    def adjoint(self, flux: Array) -> Array:
        net = np.zeros((len(self._point_weights), flux.shape[1]))
        net[1:] += flux
        net[:-1] -= flux
        return net / self._point_weights

    def stencil(self) -> Stencil:
        points = self.ids[:, None] + np.arange(2)
        return Stencil(points, np.array([-1, 1]) / self.weights[:, None, None])
