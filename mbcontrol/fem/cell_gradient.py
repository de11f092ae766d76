"""The gradient of a piecewise linear function, cell by cell."""

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..errors import InputError
from .nodes import cell_ids
from .regions import Region
from .space import Space


class CellGradient:
    """On the owned cells of a region. It acts on the nodal values of scalar functions."""

    def __init__(self, space: Space, region: Region, purpose: str) -> None:
        mesh, dimension = space.mesh, space.mesh.geometry.dim
        linear = space.V.ufl_element().degree == 1 and not space.V.ufl_element().discontinuous
        if not (linear and mesh.ufl_domain().is_piecewise_linear_simplex_domain()):
            raise InputError(f"{purpose} needs continuous linear elements on straight simplices")
        if region.dimension != space.dimension:
            raise InputError(f"{purpose} needs a control region of cells, not of facets")
        y = ufl.TrialFunction(space.scalar)
        vectors, scalars = (fem.functionspace(mesh, ("DG", 0, s)) for s in ((dimension,), ()))
        slopes = region.integral(ufl.inner(ufl.grad(y), ufl.TestFunction(vectors)))
        self._slopes = space.matrix(slopes, purpose)
        self._sums = space.matrix(region.integral(y * ufl.TestFunction(scalars)), purpose)
        volumes = self._sums @ np.ones(space.nodes)
        self._cells, self._shape = np.flatnonzero(volumes > 0), (len(volumes), dimension)
        self.volumes, self._vertices = volumes[self._cells], space.dimension + 1
        cell_of_row = np.argsort(scalars.dofmap.list[: len(volumes), 0])
        self.ids = cell_ids(mesh)[cell_of_row[self._cells]]

    def of(self, nodal: Array) -> Array:
        return (self._slopes @ nodal).reshape(self._shape)[self._cells] / self.volumes[:, None]

    def stencil(self) -> tuple[Array, Array]:
        """Each cell's vertices as global node numbers, and the gradients of their functions."""
        rows = self._slopes.rows()
        firsts = rows.indptr[:-1].reshape(self._shape)[self._cells]
        entries = firsts[:, :, None] + np.arange(self._vertices)
        return rows.indices[entries[:, 0]], rows.data[entries] / self.volumes[:, None, None]

    def divergence_load(self, flux: Array) -> Array:
        """∫ flux · ∇v for each basis function v."""
        everywhere = np.zeros(self._shape)
        everywhere[self._cells] = flux
        return self._slopes.transposed(everywhere)

    def mean(self, nodal: Array) -> Array:
        return (self._sums @ nodal)[self._cells] / self.volumes

    def load(self, density: Array) -> Array:
        """∫ density · v for each basis function v."""
        everywhere = np.zeros(self._shape[0])
        everywhere[self._cells] = density
        return self._sums.transposed(everywhere)
