"""The total variation of a control that is constant on each cell: its jumps across the facets."""

from typing import Any

import basix
import numpy as np
from dolfinx import la
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from scipy import sparse

from ..basics.checks import Array
from ..fem.space import Space
from ..fem.supported import connect
from ..linalg.matrices import Matrix
from .variation import Stencil


class Jumps:
    """A `Variation` with a row for each facet between two cells of the control. Collective.

    Each cell adds its own value to its facets, so the mesh needs no ghost cells.

    Args:
        nodes, volumes: Those of the control's cells, in the space of constants.
    """

    def __init__(self, space: Space, nodes: NDArray[np.int32], volumes: Array) -> None:
        mesh, top = space.mesh, space.dimension
        connect(mesh, top - 1)
        facets = mesh.topology.index_map(top - 1)
        cells = np.argsort(space.V.dofmap.list[: space.nodes, 0])[nodes]
        sides = mesh.topology.connectivity(top, top - 1).array.reshape(-1, _facets_of_a_cell(mesh))
        sides = sides[cells]
        columns = facets.local_to_global(sides.ravel())
        places = np.repeat(np.arange(len(cells)), sides.shape[1]), columns

        def incidence(entries: Array) -> Matrix:
            rows = sparse.coo_array((entries, places), shape=(len(cells), facets.size_global))
            return Matrix.from_rows(space.comm, rows, facets.size_local)

        # Each facet tells the sum of its cells' numbers, and the higher one counts positive.
        ids = space.node_ids[nodes].astype(float)
        with incidence(np.ones(sides.size)) as plain:
            counts, sums, around = map(plain.transposed, (np.ones(len(ids)), ids, volumes))
            self._numbers = (space.comm.exscan(len(ids)) or 0) + np.arange(len(ids), dtype=float)
            self._number_sums = plain.transposed(self._numbers)
        told = _with_ghosts(facets, sums)[sides]
        self._signed = space.keep(incidence(np.sign(2 * ids[:, None] - told).ravel()))
        self._inner, self._facets = np.flatnonzero(counts == 2), facets.size_local
        spreads = self._signed.transposed(ids)[self._inner].astype(np.int64)
        higher = (sums[self._inner].astype(np.int64) + spreads) // 2
        self.ids = higher * (higher + 1) // 2 + spreads
        self.weights, self._volumes = around[self._inner] / 2, volumes[:, None]
        self._areas = _areas(mesh, self._inner.astype(np.int32))[:, None]

    def apply(self, u: Array) -> Array:
        jumps = np.column_stack([self._signed.transposed(column) for column in u.T])
        return jumps[self._inner] * self._areas / self.weights[:, None]

    def adjoint(self, flux: Array) -> Array:
        everywhere = np.zeros((self._facets, flux.shape[1]))
        everywhere[self._inner] = flux * self._areas
        return np.column_stack([self._signed @ column for column in everywhere.T]) / self._volumes

    def stencil(self) -> Stencil:
        sums, spreads = self._number_sums, self._signed.transposed(self._numbers)
        points = (
            np.column_stack([sums - spreads, sums + spreads])[self._inner].astype(np.int64) // 2
        )
        return Stencil(points, np.array([-1, 1]) * (self._areas / self.weights[:, None])[:, None])


def _facets_of_a_cell(mesh: Any) -> int:
    return len(basix.topology(mesh.basix_cell())[-2])


def _with_ghosts(index_map: Any, owned: Array) -> Array:
    vector = la.vector(index_map)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array.copy()


def _areas(mesh: Any, facets: NDArray[np.int32]) -> Array:
    """As if they were flat."""
    dimension = mesh.topology.dim - 1
    if dimension == 0 or len(facets) == 0:
        return np.ones(len(facets))
    x = mesh.geometry.x[meshes.entities_to_geometry(mesh, dimension, facets)]
    if dimension == 1:
        return np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    last = 2 if mesh.topology.cell_name() == "tetrahedron" else 3
    return np.linalg.norm(np.cross(x[:, last] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2
