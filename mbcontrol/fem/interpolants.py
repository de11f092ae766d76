"""Functions that remember the formulas from which they were interpolated."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..basics.checks import Array
from .nodes import node_coordinates, zero_vector
from .regions import Region
from .supported import connect

type Formula = Callable[[Array, float], Array]  # of x and t, with a row for each component


class Interpolant(fem.Function):
    """It is zero outside the regions of its pieces. The estimate of the error reads them anew."""

    def __init__(self, V: Any, pieces: Sequence[tuple[Region, Formula]]) -> None:
        super().__init__(V, zero_vector(V))
        self.pieces = pieces

    def sampler(self, V: Any) -> Callable[[float], Array]:
        """The function of t that gives its formulas' owned values in another space. Collective."""
        x, owned, places = node_coordinates(V), V.dofmap.index_map.size_local, []
        for region, _ in self.pieces:
            connect(V.mesh, region.dimension)
            nodes = fem.locate_dofs_topological(V, region.dimension, region.held)
            places.append(nodes[nodes < owned])
        formulas = [formula for _, formula in self.pieces]

        def sample(t: float) -> Array:
            values = np.zeros((owned, V.dofmap.index_map_bs))
            for nodes, formula in zip(places, formulas, strict=True):
                values[nodes] = formula(x[nodes].T, t).T
            return values.ravel()

        return sample
