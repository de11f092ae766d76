"""A Function u that gives the state's values on a part of the boundary."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..basics.checks import Array
from ..errors import InputError
from ..fem.conditions import read_conditions
from ..fem.forms import dirichlet
from ..fem.handles import compiled_part
from ..fem.space import Space
from ..fem.supported import is_nodal
from ..fem.terms import ImposedRows
from ..linalg.matrices import Matrix
from .operators import DirichletControl, selection


class Trace:
    """The equations y = u at the state's nodes there, unless `bcs` fix them. Collective.

    Attributes:
        component: The part of the state that u gives, or None for all of it.
        imposed: 1 for those unknowns of the state, and 0 for the others.
        matrix: From the unknowns of u to their values.
    """

    def __init__(self, space: Space, U: Any, control: DirichletControl) -> None:
        self._space, self.region = space, control.region(space.mesh)
        if compiled_part(U.mesh) is not compiled_part(space.mesh) or not _is_continuous(U):
            raise InputError(
                "DirichletControl needs u on the state's mesh, in a continuous Lagrange space or "
                "a real one"
            )
        self.component = _component(space.V, U, control.component)
        condition = dirichlet(space.V, self.region, component=self.component)
        self.imposed = space.free * (1 - read_conditions(space.V, condition)[0])
        part = space.V if self.component is None else space.V.sub(self.component)
        if part.value_shape != U.value_shape or not is_nodal(part):
            raise InputError(
                f"DirichletControl needs a Lagrange state with the shape of u, {U.value_shape}"
            )
        self.matrix = space.keep(self._interpolation(part, U))

    def _interpolation(self, part: Any, U: Any) -> Matrix:
        space, block, nodes = self._space, U.dofmap.index_map_bs, U.dofmap.index_map
        unknowns = part.dofmap.list[..., None] * part.dofmap.bs + np.arange(part.dofmap.bs)
        points = part.element.interpolation_points
        rows = np.flatnonzero(self.imposed)
        first = np.unique(unknowns, return_index=True)
        places = first[1][np.searchsorted(first[0], rows)]
        cell, point, component = np.unravel_index(places, (len(unknowns), len(points), block))
        table = U.ufl_element().basix_element.tabulate(0, points)[0, :, :, 0]
        own = nodes.local_to_global(U.dofmap.list[cell].ravel()).reshape(len(rows), table.shape[1])
        weights, columns = table[point], own * block + component[:, None]
        k, j = np.nonzero(np.abs(weights) > 1e-12)
        shape = space.size, nodes.size_global * block
        entries = sparse.coo_array((weights[k, j], (rows[k], columns[k, j])), shape)
        return Matrix.from_rows(space.comm, entries, nodes.size_local * block)

    def acting(self) -> Array:
        """1 for the unknowns of u that give any value, and 0 for the others."""
        with self.matrix.mapped(np.abs) as sizes:
            return np.sign(sizes.transposed(self.imposed))

    def coupling(self, y: Any, u: Any, test: Any) -> ufl.Form:
        """A form that is zero, and makes room in a residual's derivatives for these equations."""
        state, control, own = (f[(0,) * len(f.ufl_shape)] for f in (y, u, test))
        return self.region.integral(fem.Constant(self._space.mesh, 0.0) * (state - control) * own)

    def rows(self, sizes: Array) -> ImposedRows:
        """With those sizes on the diagonal, which should be like the other rows'."""
        space, sizes = self._space, self.imposed * sizes
        on_control = space.keep(Matrix(self.matrix.mat.copy()))
        on_control.scale_rows(-sizes)
        on_state = space.keep(selection(space, np.arange(space.size, dtype=np.int32), sizes))
        return ImposedRows(1 - self.imposed, {"state": on_state, "control": on_control})


def _is_continuous(U: Any) -> bool:
    return U.ufl_element().is_real or (is_nodal(U) and not U.ufl_element().discontinuous)


def _component(V: Any, U: Any, given: int | None) -> int | None:
    if given is not None or (V.value_shape == U.value_shape and not V.ufl_element().is_mixed):
        return given
    alike = [k for k in range(V.num_sub_spaces) if V.sub(k).value_shape == U.value_shape]
    if len(alike) != 1:
        raise InputError(
            f"{len(alike)} parts of y have the shape of u, {U.value_shape}: give u the shape of "
            "one, and DirichletControl its number as `component`"
        )
    return alike[0]
