"""The error of a polygon in place of a curved boundary, by the Lagrangian's shape derivative."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..basics.parallel import shared_errors, total
from ..controls.nodal import NodalLayout
from ..fem.fourier import Harmonics
from ..fem.nodes import nodal_function
from ..fem.regions import boundary
from ..fem.space import Space
from ..fem.terms import Term
from ..meshes.curvature import Projection, projected
from ..solvers.record import Record
from .in_space import Shares
from .lagrangian import Lagrangian
from .slabs import Slabs


def boundary_error(
    record: Record, lagrangian: Lagrangian, slabs: Slabs, projection: Projection
) -> Array:
    """For each owned cell, by a quadratic displacement onto the boundary. Collective."""
    term, layout = lagrangian.term, record.problem.layout
    mesh, dimension = term.mesh, term.mesh.geometry.dim
    element = basix.ufl.element("P", mesh.basix_cell(), 2, shape=(dimension,))
    space, outer = Space(fem.functionspace(mesh, element)), boundary(mesh)
    nodes = fem.locate_dofs_topological(space.V, outer.dimension, outer.held)
    nodes, shift = nodes[nodes < space.nodes], np.zeros((space.nodes, dimension))
    with shared_errors(mesh.comm, "boundary cannot be evaluated"):
        x = space.coordinates[nodes, :dimension]
        shift[nodes] = projected(projection, x) - x

    def slope_of(form: ufl.Form, variables: Mapping[str, Any]) -> Term:
        moved = ufl.derivative(form, ufl.SpatialCoordinate(mesh), ufl.TestFunction(space.V))
        return Term(moved, mesh, variables, "the shape derivative")

    form = term.form
    if lagrangian.loads is not None and not isinstance(slabs.time, Harmonics):
        (test,) = lagrangian.loads.arguments()
        form -= ufl.replace(lagrangian.loads, {test: term.variables["adjoint"]})
    slope = slope_of(form, term.variables)
    instants = (at for slab in slabs for row in slab.rows for at in row)
    sums = sum(slope.vector(lagrangian.values(at)) for at in instants)
    spatial = lagrangian.control.spatial
    if isinstance(spatial, NodalLayout) and spatial.space.mesh is mesh:
        problem = record.problem
        costs = layout.durations @ layout.split(problem.penalty.envelope(record.values))
        # In the continuous problem, the fixed nodes on the boundary pay the least cost.
        least = problem.least_cost / total(mesh.comm, layout.place_weights.sum())[0]
        cost = nodal_function(*spatial.assemble(costs[:, None], least), "cost")
        sums += slope_of(spatial.region.integral(cost), {}).vector({})
    return Shares(space)(sums * shift.ravel())
