"""Control operators: how the values at the control points load the state equation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from ..basics.checks import Array
from ..basics.parallel import total
from ..errors import InputError
from ..fem.nodes import nodal_function
from ..fem.regions import Region, as_region
from ..fem.space import Space
from ..linalg.matrices import Matrix
from ..models.base import Axis, Layout


@dataclass(frozen=True)
class ControlPoints:
    """A control operator B on one space. Its rows at Dirichlet unknowns are zero.

    Either each point is a node of the mesh (`nodes`), or there are few and rank 0 holds them all
    (`axis`).
    """

    space: Space
    weights: Array
    components: int
    matrix: Matrix
    nodes: NDArray[np.int32] | None = None
    region: Region | None = None
    axis: Axis | None = None

    def load(self, u: Array) -> Array:
        return self.matrix @ u

    def sample(self, p: Array) -> Array:
        """The adjoint of `load` with respect to the weights."""
        return self.matrix.transposed(p).reshape(-1, self.components) / self.weights[:, None]

    def sample_each(self, rows: Array) -> Array:
        """The samples of several fields, one below the other."""
        return np.concatenate([self.sample(row) for row in rows])

    def ids(self) -> NDArray[np.int64]:
        if self.nodes is None:
            return np.arange(len(self.weights))
        return self.space.node_ids[self.nodes]

    def layout(self) -> Layout:
        if self.axis is not None:
            return Layout(self.axis.coordinates[: len(self.weights), None])
        return Layout(self.space.coordinates[self.nodes, : self.space.mesh.geometry.dim])

    def spread(self, values: Array, fill: float) -> tuple[Any, Array]:
        """A function space for values (..., points, columns), and its owned nodal values."""
        *leading, _, columns = values.shape
        nodal = np.full((*leading, self.space.nodes, columns), fill, dtype=float)
        nodal[..., self.nodes, :] = values
        V = self.space.V if columns == self.space.block else self.space.scalar
        return V, nodal.reshape(*leading, self.space.nodes * columns)

    def present(self, values: Array, name: str, fill: float) -> Any:
        if self.nodes is None:
            return self.space.comm.bcast(values.copy())
        return nodal_function(*self.spread(values, fill), name)


class ControlOperator(ABC):
    """A control that is not simply distributed over a region."""

    _profiles: list[Any]

    @abstractmethod
    def _bind(self, space: Space) -> ControlPoints: ...


def control_points(space: Space, control: Any) -> ControlPoints:
    """The operator for a model's `control` argument: Actuators, Strips or a region. Collective."""
    if isinstance(control, ControlOperator):
        return control._bind(space)
    return _distributed(space, as_region(space.mesh, control, "the control region"))


def lumped_weights(space: Space, region: Region) -> tuple[NDArray[np.int32], Array]:
    """The owned nodes of a region, and the integral of each one's basis function over it."""
    _check_lumping(space, region)
    ones = fem.Constant(space.mesh, np.ones(space.shape))
    form = region.integral(ufl.inner(ones, ufl.TestFunction(space.V)))
    integrals = space.load(form, "the control's weights")()[:: space.block]
    nodes = fem.locate_dofs_topological(space.V, region.dimension, region._held)
    nodes = nodes[nodes < space.nodes]
    return nodes, integrals[nodes]


def _distributed(space: Space, region: Region) -> ControlPoints:
    nodes, weights = lumped_weights(space, region)
    free = space.free.reshape(-1, space.block)[nodes]
    movable = free.any(axis=1)
    nodes, weights, free = nodes[movable], weights[movable], free[movable]
    points, weightless = total(space.comm, len(nodes), (weights <= 0).sum())
    if points == 0:
        raise InputError("there is no control point: every node of the control region is fixed")
    if weightless:
        raise InputError(
            f"{weightless:,.0f} nodes of the control region have no positive weight: its cells are "
            "flat or too distorted, or its measure's quadrature is too coarse"
        )
    owned = free.size
    rows = (nodes[:, None] * space.block + np.arange(space.block)).ravel()
    columns = np.arange(owned) + (space.comm.exscan(owned) or 0)
    entries = sparse.coo_array(
        ((weights[:, None] * free).ravel(), (rows, columns)),
        shape=(space.size, space.comm.allreduce(owned)),
    )
    matrix = space.keep(Matrix.from_rows(space.comm, entries, owned))
    return ControlPoints(space, weights, space.block, matrix, nodes=nodes, region=region)


def _check_lumping(space: Space, region: Region) -> None:
    element = space.V.ufl_element()
    if element.discontinuous and region.dimension < space.dimension:
        raise InputError("a discontinuous space has no nodes on facets: use Actuators or Strips")
    shape = basix.cell.subentity_types(element.cell_type)[region.dimension][0]
    if shape == basix.CellType.point:
        return
    on_region = basix.create_element(
        basix.ElementFamily.P,
        shape,
        element.degree,
        element.lagrange_variant,
        discontinuous=element.discontinuous,
    )
    points, weights = basix.make_quadrature(shape, element.degree)
    if (weights @ on_region.tabulate(0, points)[0, :, :, 0]).min() < 1e-12:
        raise InputError(
            f"mass lumping does not suit Lagrange elements of degree {element.degree} on a "
            f"{shape.name}: some nodes would get a zero or negative weight, so the control would "
            "have no cost there. Use degree 1"
        )
