"""A control that is a finite element function, with a place at each node of a region."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import total
from ..errors import InputError
from ..fem.cell_gradient import CellGradient
from ..fem.nodes import nodal_function
from ..fem.regions import Region
from ..fem.space import Space
from ..fem.trajectory import Trajectory
from .jumps import Jumps
from .layout import NOT_LUMPED, ControlLayout
from .variation import Stencil, Variation


class NodalLayout(ControlLayout):
    """The places are those nodes of a region that are not fixed entirely. Collective.

    Args:
        any_degree: Whether to take elements that mass lumping does not suit.

    Attributes:
        space: That of the control, which need not be the state's.
        nodes, unknowns: The places, among the owned nodes and unknowns of that space.
    """

    def __init__(self, space: Space, region: Region, *, any_degree: bool = False) -> None:
        self.is_lumped = lumps(space, region)
        if not (self.is_lumped or any_degree):
            raise InputError(f"{NOT_LUMPED}. Use degree 1, or DG0")
        nodes, weights = _weights(space, region, is_lumped=self.is_lumped)
        movable = space.free.reshape(-1, space.block)[nodes].any(axis=1)
        self.space, self.region, self.nodes = space, region, nodes[movable]
        self.unknowns = (self.nodes[:, None] * space.block + np.arange(space.block)).ravel()
        places, weightless = total(space.comm, movable.sum(), (weights[movable] <= 0).sum())
        if places == 0:
            raise InputError("there is no control point: every node of the control region is fixed")
        if weightless:
            raise InputError(
                f"{weightless:,.0f} nodes of the control region have no positive weight: its cells "
                "are flat or too distorted, or its measure's quadrature is too coarse"
            )
        points = space.coordinates[self.nodes, : space.mesh.geometry.dim]
        super().__init__(points=points, weights=weights[movable], comm=space.comm)

    @property
    def is_table(self) -> bool:
        return False

    def place_ids(self) -> NDArray[np.int64]:
        return self.space.node_ids[self.nodes]

    def assemble(self, values: Array, fill: float) -> tuple[Any, Array]:
        *leading, _, columns = values.shape
        nodal = np.full((*leading, self.space.nodes, columns), fill, dtype=float)
        nodal[..., self.nodes, :] = values
        V = self.space.V if columns == self.space.block else self.space.scalar
        return V, nodal.reshape(*leading, self.space.nodes * columns)

    def present(self, values: Array, name: str, fill: float = 0.0) -> Any:
        V, rows = self.assemble(self.split(values), fill)
        if self.times is None:
            return nodal_function(V, rows[0], name)
        return Trajectory(V, self.times, rows, name)

    def variation(self) -> Variation:
        if self.times is not None:
            raise InputError(
                "total variation needs a control that depends on space alone or on time alone"
            )
        if self.space.V.ufl_element().degree == 0:
            return Jumps(self.space, self.nodes, self.weights)
        return _NodalVariation(self, CellGradient(self.space, self.region, "total variation"))


class _NodalVariation:
    """Over the cells whose vertices are all control points, so that fixed nodes add no jump."""

    def __init__(self, layout: NodalLayout, gradient: CellGradient) -> None:
        self._layout, self._gradient = layout, gradient
        inside = gradient.mean(layout.assemble(np.ones((len(layout.weights), 1)), 0.0)[1])
        self._inside = np.flatnonzero(inside > 1 - 1e-9)
        self.weights, self.ids = gradient.volumes[self._inside], gradient.ids[self._inside]

    def apply(self, u: Array) -> Array:
        nodal = [self._layout.assemble(column[:, None], 0.0)[1] for column in u.T]
        return np.hstack([self._gradient.of(values)[self._inside] for values in nodal])

    def adjoint(self, flux: Array) -> Array:
        layout = self._layout
        everywhere = np.zeros((len(self._gradient.volumes), flux.shape[1]))
        everywhere[self._inside] = flux
        parts = np.hsplit(everywhere, layout.space.block)
        loads = np.column_stack([self._gradient.divergence_load(part) for part in parts])
        return loads[layout.nodes] / layout.weights[:, None]

    def stencil(self) -> Stencil:
        layout, (nodes, coefficients) = self._layout, self._gradient.stencil()
        is_point = np.isin(np.arange(layout.space.nodes), layout.nodes)
        numbers = np.concatenate(layout.comm.allgather(is_point)).cumsum() - 1
        return Stencil(numbers[nodes[self._inside]], coefficients[self._inside])


def _weights(space: Space, region: Region, *, is_lumped: bool) -> tuple[NDArray[np.int32], Array]:
    """The owned nodes of a region, and the integral of each one's basis function, or its square."""
    test = ufl.TestFunction(space.V)
    if is_lumped:
        form = region.integral(ufl.inner(fem.Constant(space.mesh, np.ones(space.shape)), test))
        integrals = space.load(form, "the control's weights")()[:: space.block]
    else:
        form = region.integral(ufl.inner(ufl.TrialFunction(space.V), test))
        integrals = space.matrix(form, "the control's weights").diagonal()[:: space.block]
    nodes = fem.locate_dofs_topological(space.V, region.dimension, region.held)
    nodes = nodes[nodes < space.nodes]
    return nodes, integrals[nodes]


def lumps(space: Space, region: Region) -> bool:
    """Whether each basis function has a positive integral over the region's entities."""
    element = space.V.ufl_element()
    if element.discontinuous and region.dimension < space.dimension:
        raise InputError("a discontinuous space has no nodes on facets: use Actuators or Strips")
    shape = basix.cell.subentity_types(element.cell_type)[region.dimension][0]
    if shape == basix.CellType.point:
        return True
    on_region = basix.create_element(
        basix.ElementFamily.P,
        shape,
        element.degree,
        element.lagrange_variant,
        discontinuous=element.discontinuous,
    )
    points, weights = basix.make_quadrature(shape, element.degree)
    return bool((weights @ on_region.tabulate(0, points)[0, :, :, 0]).min() >= 1e-12)
