"""What a control gains that may vary freely between its nodes, and whose cost is not lumped."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import mesh as meshes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.classes import Grad

from ..basics.checks import Array
from ..basics.parallel import shared_errors
from ..controls.operators import DirichletControl
from ..fem.measures import dimension_of
from ..fem.regions import Region, as_region
from ..fem.symbolic import contains
from ..fem.terms import Term
from ..linalg.matrices import Owner
from ..models.formulation import Formulation
from ..penalties.base import Penalty
from ..solvers.problem import dots
from ..solvers.record import Record
from .control_points import ControlPoints
from .lagrangian import Lagrangian
from .pointwise import Curvature, proximal_weight, recovered, smooth_part, switching_function
from .slabs import Instant, Slabs


class Recovery(Owner):
    """For a control that is a field. Collective.

    Args:
        curvature: None if the control is to stay as it is.

    Attributes:
        obstacle: Why no pointwise minimum tells the control, so that it stays too; or empty.
    """

    def __init__(
        self,
        record: Record,
        formulation: Formulation,
        lagrangian: Lagrangian,
        curvature: Curvature | None,
    ) -> None:
        super().__init__()
        self._record, self._layout, self._lagrangian = record, record.problem.layout, lagrangian
        self._control, self._spatial = lagrangian.control, self._layout.spatial
        self._is_on_trace = isinstance(formulation.arguments["control"], DirichletControl)
        self.obstacle = "" if curvature is None or self._is_on_trace else self._obstacle()
        self._curvature = None if self.obstacle else curvature
        region, mesh, data = self._spatial.region, self._spatial.space.mesh, lagrangian.data
        if formulation.control is not None and not self._is_on_trace:
            region = _surroundings(region)
        is_shared = mesh is data.mesh and region.dimension == mesh.topology.dim > 1
        Q = data.space(self._spatial.space.shape) if is_shared else None
        self._points = self.keep(ControlPoints(record, formulation, region, Q))

    def _obstacle(self) -> str:
        term, dimension = self._lagrangian.term, self._spatial.region.dimension
        if (slope := term.derivative("control")) is None:
            return ""
        if _has_gradient_of(expand_derivatives(term.form), self._control.u):
            return "the forms hold its gradient"
        kinds = {integral.integral_type() for integral in slope.form.integrals()}
        dimensions = {dimension_of(term.mesh, kind, "F") for kind in kinds}
        if "interior_facet" in kinds or dimensions != {dimension}:
            return "it acts on inner facets, or on both cells and facets"
        if all(_has_gradient_of(slope.form, term.variables[f]) for f in ("state", "adjoint")):
            return "it is a coefficient of the highest derivative"
        return ""

    def gains(self, slabs: Slabs) -> Array:
        """In each owned cell. They include the error of lumping the load p · u."""
        layout, points, values = self._layout, self._points, self._record.values
        costs = layout.split(self._record.problem.penalty.envelope(values))
        gains = np.zeros(len(points.weights))
        for k, instants in enumerate(slabs.rounds()):
            duration, nodal = layout.durations[k], layout.split(values)[k]
            u, q = points.sample(instants[0].control), self._switching(k, instants)
            # The switching function of a Dirichlet control is the model's, and holds the budgets.
            slopes, nodal_slopes = (
                (0 * u, 0 * nodal) if self._is_on_trace else points.budget_slopes(k)
            )
            gain = self._gain(points.penalty(k), u, q - slopes, instants, duration)
            gain += dots(slopes - self._control.is_lumped * q, u)
            if self._control.is_lumped:
                p = _adjoint(instants)[self._spatial.unknowns].reshape(nodal.shape)
                nodal_slopes = nodal_slopes - p / duration
            lumped = points.interpolated(costs[k] + dots(nodal_slopes, nodal))
            gains += duration * (gain - points.inside * lumped)
        return points.by_cell(gains)

    def _gain(
        self, penalty: Penalty, u: Array, q: Array, instants: list[Instant], duration: float
    ) -> Array:
        """The least of g and the smooth part at each point."""
        points, inside, comm = self._points, self._points.inside, self._layout.comm
        moved, curvature, costs = points.held.copy(), np.zeros(u.shape[1]), np.zeros(len(u))
        with shared_errors(comm, "the penalty cannot be evaluated between the nodes"):
            # Between its nodes a control can leave curved bounds, and at fixed nodes it is zero.
            is_feasible = np.isfinite(penalty.envelope(u[inside])).all()
            best = u[inside] if is_feasible else penalty.prox(u[inside], 1e-100)
        if self._curvature is not None:
            curvature = self._curvature(instants, duration)
            gamma = proximal_weight(comm, points.weights[inside], best, q[inside], curvature)
            best = recovered(penalty, gamma, best, q[inside], curvature)
        moved[inside], costs[inside] = best, penalty.envelope(best)
        return costs + smooth_part(moved - u, q, curvature)

    def _switching(self, k: int, instants: list[Instant]) -> Array:
        points, lagrangian = self._points, self._lagrangian
        if self._is_on_trace:
            return points.sample(self._spatial.assemble(self._nodal_switching[k], 0.0)[1])
        if self._curvature is None and not self._control.is_lumped:
            return np.zeros_like(points.held)
        slope = points.slope_of(lagrangian.term, self._control.u)
        sums = np.sum([slope.vector(lagrangian.values(at)) for at in instants], axis=0)
        return -points.density(sums) / self._layout.durations[k]

    @cached_property
    def _nodal_switching(self) -> Array:
        return self._layout.split(switching_function(self._record))

    def lumping_error(self, slabs: Slabs) -> Array | float:
        """What lumping adds to p · R at each unknown of the state.

        On an irregular mesh these terms are large and cancel between neighbours, whereas those of
        the cells are small.
        """
        if not self._control.is_lumped:
            return 0.0
        spatial, u = self._spatial, self._control.u
        form = spatial.region.integral(ufl.inner(u, ufl.TestFunction(spatial.space.V)))
        load = Term(form, spatial.space.mesh, {"control": u}, "the control")
        weights, found = np.zeros((2, spatial.space.size))
        weights[spatial.unknowns] = spatial.place_weights.repeat(spatial.space.block)
        for instants in slabs.rounds():
            nodal = instants[0].control
            found += _adjoint(instants) * (weights * nodal - load.vector({"control": nodal}))
        return found


def _surroundings(region: Region) -> Region:
    """A user's form may hold a Function of degree 1 also beyond the region of its nodes."""
    mesh = region.mesh
    if region.dimension == mesh.topology.dim:
        return as_region(mesh, None, "the mesh")
    outer = meshes.exterior_facet_indices(mesh.topology)
    return Region(mesh, region.dimension, np.union1d(outer, region.held))


def _has_gradient_of(form: ufl.Form, function: ufl.Coefficient) -> bool:
    return any(contains(gradient, function) for gradient in extract_type(form, Grad))


def _adjoint(instants: list[Instant]) -> Array:
    """Its integral over a round."""
    return np.sum([at.weight * at.adjoint for at in instants], axis=0)
