"""The convex envelope of costs on any finite set."""

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..errors import InputError
from .faces import Faces
from .hull import LowerHull
from .programs import Program, Variable

_MOST_FACES = 10**6  # counted once for each simplex; a table of that size takes some seconds


class Triangulated:
    """`vertices` are the numbers of the values that carry the envelope."""

    def __init__(self, values: Array, costs: Array) -> None:
        self._values, self._costs, self._hull = values, costs, LowerHull(values, costs)
        simplices = self._hull.simplices
        if len(simplices) * 2 ** simplices.shape[1] > _MOST_FACES:
            raise InputError(
                f"the envelope of these {len(values)} values in {values.shape[1]} dimensions has "
                f"{len(simplices):,} pieces, and the limit is {_MOST_FACES >> simplices.shape[1]:,}"
                ": use fewer values, or all combinations of some levels for each component"
            )
        self._faces, self.vertices = Faces(simplices, values, costs), np.unique(simplices)

    def minimise(self, q: Array, gamma: float) -> Array:
        """h_γ(q)."""
        return self._faces.minimise(q, gamma)[0]

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        u, faces = self._faces.minimise(q, gamma)
        return u, self._faces.projectors.take(faces, axis=0) / gamma

    def height(self, u: Array) -> Array:
        return self._hull.height(u)

    def mixture(self, u: Array) -> tuple[NDArray[np.intp], Array]:
        return self._hull.mixture(u)

    def program(self) -> Program:
        weights = [Variable(self._values[k], self._costs[k], coupling=1.0) for k in self.vertices]
        return Program(
            weights, np.zeros(self._values.shape[1]), penalty_parameter=np.inf, level=1.0
        )
