"""Quadrature points between a control's nodes, with its penalty and its budgets there."""

from typing import Any

import numpy as np
import ufl
from dolfinx import la

from ..basics.checks import EPSILON, Array
from ..basics.parallel import largest, shared_errors
from ..controls.bounds import bound_at
from ..controls.layout import ControlLayout
from ..controls.nodal import NodalLayout
from ..controls.reading import values_at
from ..fem import symbolic
from ..fem.nodes import nodal_function, owned_cells
from ..fem.regions import Region
from ..fem.submeshes import embedding_of
from ..fem.supported import connect
from ..fem.terms import Term
from ..linalg.matrices import Owner
from ..models.formulation import Formulation
from ..objectives.constraint_rows import IntegralConstraint
from ..objectives.sampling import QuadraturePoints
from ..penalties.abilities import HasBounds
from ..penalties.base import Penalty
from ..penalties.grouped import Grouped
from ..solvers.record import Record

_ON_A_LINE = 12  # few of its cells have a kink, so that their errors do not average out


class _Layout(NodalLayout):
    """Enough of one to read fields at some of a space's points."""

    def __init__(self, space: QuadraturePoints, inside: Any, weights: Array) -> None:
        self.space, self.unknowns = space, np.flatnonzero(np.repeat(inside, space.block))
        ControlLayout.__init__(self, weights=np.abs(weights[inside]), comm=space.comm)


class ControlPoints(Owner):
    """Arrays have a row for each of this rank's points. Collective.

    Args:
        region: The control's own, and any further part in which its Function acts.
        Q: A quadrature space for it, if there is one already.

    Attributes:
        inside: Whether a point lies in the control's own region.
        held: The control's values where it does not.
    """

    def __init__(self, record: Record, formulation: Formulation, region: Region, Q: Any) -> None:
        super().__init__()
        self._record, self._formulation, layout = record, formulation, record.problem.layout
        self._spatial = spatial = layout.spatial
        own = spatial.space
        degree = _ON_A_LINE if region.dimension == 1 else max(own.V.ufl_element().degree, 1)
        self._space = space = self.keep(
            QuadraturePoints.of(region, degree, own.shape, None)
            if Q is None
            else QuadraturePoints(Q, region, degree)
        )
        self._cells = space.V.dofmap.list[owned_cells(space.mesh)]
        self._samplers: dict[int, Any] = {}
        self._slope: Term | None = None
        self._region = region
        self.weights = self._weights_of(region)
        inside = self.weights if region is spatial.region else self._weights_of(spatial.region)
        self.inside = inside != 0
        self._layout = _Layout(space, self.inside, self.weights)
        self.held = np.zeros((space.nodes, space.block))
        if formulation.control is not None and formulation.control.trace is None:
            self.held = self.sample(formulation.control.held)

    def _weights_of(self, region: Region) -> Array:
        form = region.integral(ufl.TestFunction(self._space.scalar))
        return Term(form, region.mesh, {}, "the control").vector({})

    def density(self, integrals: Array, width: int | None = None) -> Array:
        rows, weights = (
            integrals.reshape(len(self.weights), width or self._space.block),
            self.weights[:, None],
        )
        return np.divide(rows, weights, where=weights != 0, out=np.zeros_like(rows))

    def sample(self, nodal: Array) -> Array:
        """The Function in the control's space with those owned values."""
        return self._sampled(self._spatial.space.V, self._space.V, nodal)

    def interpolated(self, at_places: Array) -> Array:
        """From a number at each of the control's places, and 0 at its other nodes."""
        V, nodal = self._spatial.assemble(at_places[:, None], 0.0)
        return self._sampled(V, self._space.scalar, nodal)[:, 0]

    def _sampled(self, V: Any, Q: Any, nodal: Array) -> Array:
        if id(V) not in self._samplers:
            field = nodal_function(V, np.zeros(0), "field")
            form = self._region.integral(ufl.inner(field, ufl.TestFunction(Q)))
            self._samplers[id(V)] = Term(form, V.mesh, {"field": field}, "the control")
        return self.density(self._samplers[id(V)].vector({"field": nodal}), Q.dofmap.bs)

    def slope_of(self, term: Term, u: Any) -> Term:
        """The derivative of a functional in the control's values at the points."""
        if self._slope is None:
            form = symbolic.derivative(term.form, u, ufl.TestFunction(self._space.V))
            self._slope = Term(form, term.mesh, term.variables, term.name)
        return self._slope

    def by_cell(self, densities: Array) -> Array:
        """Their integral over each owned cell of the state's mesh; a facet counts for one side."""
        mesh, own = self._formulation.space.mesh, self._space.mesh
        sums = (self.weights * densities)[self._cells].sum(axis=1)
        if own is mesh:
            return sums
        top, embedding = mesh.topology.dim, embedding_of(own, mesh, "the control")
        connect(mesh, embedding.dimension)
        links = mesh.topology.connectivity(embedding.dimension, top)
        cells = la.vector(mesh.topology.index_map(top))
        np.add.at(cells.array, links.array[links.offsets[embedding.entities[: len(sums)]]], sums)
        cells.scatter_reverse(la.InsertMode.add)
        return cells.array[: len(owned_cells(mesh))].copy()

    def penalty(self, k: int) -> Penalty:
        """For the points inside, in round k."""
        problem, clock = self._record.problem, self._formulation.clock
        penalty, components = problem.penalty, problem.model.components
        penalty = penalty.penalties[k] if isinstance(penalty, Grouped) else penalty
        if not isinstance(penalty, HasBounds):
            return penalty
        bounds = []
        for given in penalty.given_bounds().values():
            field = given
            if not self._is_stated_everywhere(given):
                field = self._function(bound_at(problem.layout, components, given, "", clock), k)
            bounds.append(bound_at(self._in_round(k), components, field, "a bound", clock))
        sizes = [np.abs(each[np.isfinite(each)]) for each in bounds if each.ndim == 2]
        noise = 8 * EPSILON * largest(self._space.comm, np.concatenate([[0.0], *sizes]))
        with shared_errors(self._space.comm, "the penalty's bounds fail between the nodes"):
            penalty = penalty.with_bounds(bounds[0], bounds[1], noise)
        return penalty

    def budget_slopes(self, k: int) -> tuple[Array, Array]:
        """Σ multiplier · weight over the budgets in round k: at the points, and at the places."""
        problem, multipliers = self._record.problem, self._record.row_multipliers
        layout, components = problem.layout, problem.model.components
        at_points, at_places = np.zeros_like(self.held), layout.split(problem.zero())[k]
        if (constraints := problem.constraints) is None or multipliers is None:
            return at_points, at_places
        for part, multiplier in zip(constraints.parts, constraints.sums(multipliers), strict=True):
            if isinstance(part, IntegralConstraint):
                field = part.stated.weight
                if layout.kind == "coefficients" and layout.stamps[k]:
                    continue  # only the mean is spent
                if not self._is_stated_everywhere(field):
                    field = self._function(part.density, k)
                weights = values_at(self._in_round(k), components, field, "a budget's weight")
                at_points[self.inside] += multiplier * weights
                at_places += multiplier * layout.split(part.density)[k]
        return at_points, at_places

    def _is_stated_everywhere(self, field: Any) -> bool:
        """As numbers and fields are, and arrays like the control are not."""
        is_array = isinstance(field, np.ndarray)
        fits = not is_array or np.shape(field) in ((), (self._space.block,))
        return not self._space.comm.allreduce(not fits)

    def _function(self, rows: Array, k: int) -> Any:
        V, nodal = self._spatial.assemble(self._record.problem.layout.split(rows)[k], 0.0)
        return nodal_function(V, nodal, "field")

    def _in_round(self, k: int) -> ControlLayout:
        layout = self._record.problem.layout
        if layout.kind != "time" or layout.times is None:
            return self._layout
        return self._layout.over(layout.times[k : k + 2])
