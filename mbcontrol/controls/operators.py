"""From a model's `control` argument to its loading."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from scipy import sparse

from ..basics.checks import Array
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.regions import Region, Where, as_boundary, as_region
from ..fem.space import Space
from ..fem.time_grid import TimeGrid
from ..linalg.matrices import Matrix
from .layout import ControlLayout
from .loading import Loading
from .nodal import NodalLayout, lumps


class ControlOperator(ABC):
    """A control that is not simply distributed over a region."""

    @abstractmethod
    def loading(self, space: Space) -> Loading:
        """Its operator on a state's space, for a control that does not depend on time."""

    def loading_in_time(
        self, space: Space, grid: TimeGrid, clock: Clock, *, steady: bool
    ) -> Loading:
        return self.loading(space).over(grid.times, steady=steady)


class DirichletControl(ControlOperator):
    """The control gives the state's values on a part of the boundary. Its cost is integrated there.

    Nodes that `bcs` fix stay fixed. In time, a step's value holds at its end.

    Args:
        where: A region, or a marker function of boundary facets; by default the whole boundary.
        component: For `Stationary` and `Transient`: the part of a mixed state, or the component of
            a vector, that u gives. By default it is the only one with the shape of u.
    """

    def __init__(self, where: Where = None, *, component: int | None = None) -> None:
        self._where, self.component = where, component

    def region(self, mesh: Any) -> Region:
        return as_boundary(mesh, self._where, "the control's boundary")

    def __repr__(self) -> str:
        return "<DirichletControl>"

    def loading(self, space: Space) -> Loading:
        if space.V.ufl_element().discontinuous:
            raise InputError("a discontinuous space takes its boundary values weakly, in the form")
        if self.component is not None:
            raise InputError("the component of a DirichletControl needs Stationary or Transient")
        layout = NodalLayout(space, self.region(space.mesh))
        imposed = np.zeros(space.size)
        imposed[layout.unknowns] = space.free[layout.unknowns]
        matrix = space.keep(selection(space, layout.unknowns, imposed[layout.unknowns]))
        return Loading(space, layout, space.block, matrix, imposed=imposed)


def loading_in_time(
    space: Space, control: Where | ControlOperator, grid: TimeGrid, clock: Clock, *, steady: bool
) -> Loading:
    """Collective."""
    if isinstance(control, ControlOperator):
        return control.loading_in_time(space, grid, clock, steady=steady)
    return loading_of(space, control).over(grid.times, steady=steady)


def loading_of(space: Space, control: Where | ControlOperator) -> Loading:
    """The operator for a model's `control` argument. Collective."""
    if isinstance(control, ControlOperator):
        return control.loading(space)
    region = as_region(space.mesh, control, "the control region")
    if not lumps(space, region):
        return _linear_loading(space, region)
    layout = NodalLayout(space, region)
    rows = layout.unknowns
    entries = selection(space, rows, np.repeat(layout.weights, space.block) * space.free[rows])
    return Loading(space, layout, space.block, space.keep(entries), layout.nodes)


def _linear_loading(space: Space, region: Region) -> Loading:
    """A control of degree 1, for a state whose own nodes would have no weight."""
    family = "DG" if space.V.ufl_element().discontinuous else "Lagrange"
    own = space.keep(Space(fem.functionspace(space.mesh, (family, 1, space.shape))))
    layout = NodalLayout(own, region)
    form = region.integral(ufl.inner(ufl.TrialFunction(own.V), ufl.TestFunction(space.V)))
    with space.matrix(form, "the control") as matrix:
        return loading_from(space, layout, own, layout.unknowns, matrix)


def loading_from(
    space: Space, layout: ControlLayout, own: Space, unknowns: NDArray[np.int32], matrix: Matrix
) -> Loading:
    """From a matrix that acts on the control's `own` space, of which some unknowns are places."""
    with selection(own, unknowns, np.ones(len(unknowns))) as chosen:
        product = space.keep(Matrix(matrix.mat.matMult(chosen.mat)))
    product.scale_rows(space.free)
    if product.mat.norm() == 0:
        raise InputError("the control has no effect: it loads no unknown that is free to move")
    return Loading(space, layout, own.block, product)


def selection(space: Space, rows: NDArray[np.int32], entries: Array) -> Matrix:
    """The matrix with one of these entries in each column, in these owned rows."""
    columns = np.arange(len(rows)) + (space.comm.exscan(len(rows)) or 0)
    shape = space.size, space.comm.allreduce(len(rows))
    return Matrix.from_rows(
        space.comm, sparse.coo_array((entries, (rows, columns)), shape), len(rows)
    )
