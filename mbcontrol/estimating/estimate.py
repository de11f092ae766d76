"""From a record to its estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import has_type

from ..basics import activity
from ..basics.checks import Array
from ..basics.parallel import total
from ..basics.runtime import one_blas_thread
from ..controls.nodal import NodalLayout
from ..errors import InputError
from ..fem.fourier import Harmonics
from ..fem.nodes import nodal_function, owned_cells
from ..fem.quadrature import quadrature_element_in
from ..fem.series import initial_values
from ..fem.time_grid import TimeGrid
from ..linalg.matrices import Owner
from ..meshes.curvature import Projection, has_curved_boundary
from ..models.abilities import HasFormulation
from ..models.base import layout_of
from ..models.formulation import Formulation
from ..operators.pressure import pin
from ..solvers.estimate import Estimate
from ..solvers.record import FAULT, Record
from .between_nodes import Recovery
from .boundary import Boundary, fixed_parts
from .enrichment import Enrichment
from .geometry import boundary_error
from .in_modes import truncation_error
from .in_space import SpaceError, SpaceSweep
from .in_steps import TimeSweep
from .lagrangian import Lagrangian
from .pointwise import Curvature
from .slabs import Slabs
from .within_steps import gain_within_steps

_COMPARE = "solve on a finer mesh, and compare"
_CANCELLATION = 7  # the sum of the shares' sizes is usually 1 to 3 times the error
_COARSE = 0.1  # of the objective, or of the state's range: larger errors are not asymptotic
_NEXT_ORDER = 0.1  # of a step's share, as measured on heat equations
_CELL_SIZES = (
    *(ufl.classes.CellDiameter, ufl.classes.Circumradius, ufl.classes.CellVolume),
    *(ufl.classes.MinCellEdgeLength, ufl.classes.MaxCellEdgeLength, ufl.classes.FacetArea),
    *(ufl.classes.MinFacetEdgeLength, ufl.classes.MaxFacetEdgeLength),
)
_SECONDS = {1: 1e-5, 2: 2e-5, 3: 2e-4}  # for each unknown and step, by the mesh's dimension


def expected_seconds(record: Record) -> float:
    """About how long an estimate takes. Raises InputError if there is none."""
    formulation = _formulation(record)
    space, time = formulation.space, formulation.time
    rows = len(time.labels) if isinstance(time, Harmonics) else 1 + formulation.steps / 2
    return rows * (0.005 + _SECONDS[space.dimension] * space.global_size / space.comm.size)


def estimate_record(record: Record, boundary: Projection | None = None) -> Estimate:
    """Collective."""
    formulation = _formulation(record)
    activity.begin("estimating the error")
    with formulation.arguments.as_given(formulation.clock), one_blas_thread(), Owner() as owner:
        return _Estimator(record, formulation, owner).estimate(boundary)


def _formulation(record: Record) -> Formulation:
    problem, model = record.problem, record.problem.model
    if not isinstance(model, HasFormulation):
        raise InputError(
            f"the error of {type(model).__name__} cannot be estimated, since it has no UFL forms "
            "to derive that from: solve with more steps or cells, and compare"
        )
    layout_of(model)  # which refuses a model that has been closed
    if problem.revision != model.revision:
        raise InputError("the model has been updated since this result: solve it again")
    if FAULT in record.details:
        raise InputError("this result has failed the final check, so it has no error to estimate")
    if problem.beta and isinstance(problem.layout, NodalLayout):
        raise InputError(f"the error of a field's total variation cannot be estimated: {_COMPARE}")
    for name, given in model.formulation.arguments.items():
        for part in given if isinstance(given, (list, tuple)) else [given]:
            if isinstance(part, (ufl.Form, ufl.core.expr.Expr)) and quadrature_element_in(part):
                raise InputError(
                    f"the error cannot be estimated, because {name} holds a Function in a "
                    f"quadrature space, which has no values between its points: {_COMPARE}"
                )
    F, V = model.formulation.arguments["F"], model.formulation.space.V
    F = model.formulation.arguments["a"] if F is None else F
    if V.ufl_element().embedded_superdegree == 0 and F.integrals_by_type("interior_facet"):
        raise InputError(f"the error of finite volumes cannot be estimated: {_COMPARE}")
    return model.formulation


class _Estimator:
    def __init__(self, record: Record, formulation: Formulation, owner: Owner) -> None:
        self._record, self._formulation, self._owner = record, formulation, owner
        is_given = record.relaxed is not None or record.status == "evaluated"
        self._is_optimal = not (is_given or record.problem.beta)
        self._spaces = spaces = owner.keep(Enrichment(formulation.space.V))
        self._lagrangian = owner.keep(Lagrangian(formulation, record.problem.layout, spaces))
        parts, data = fixed_parts(formulation), self._lagrangian.data
        self._boundaries = [Boundary(each, parts, data) for each in (spaces.coarse, spaces.fine)]
        self._slabs = Slabs(record, formulation, spaces.coarse.free)
        if formulation.levels is not None:
            for constant in formulation.levels.constants:
                pin(spaces.coarse, constant)
                pin(spaces.fine, np.rint(spaces.embedding @ constant))
        self._curvature, self._obstacle = None, ""
        if self._is_optimal:
            self._curvature = Curvature(formulation, self._lagrangian, len(record.values.T))
        elif not is_given:
            self._obstacle = "that has total variation"

    def estimate(self, boundary: Projection | None) -> Estimate:
        mesh, record = self._spaces.fine.mesh, self._record
        found = self._in_space(boundary)
        time, absolute_time, doubts = self._in_time()
        sizes = np.abs(found.consistency) + found.residuals
        cells = self._lagrangian.objective.cells
        values = np.zeros(len(sizes))
        values[cells.dofmap.list[owned_cells(mesh), 0]] = sizes
        space = found.error
        absolute = max(total(mesh.comm, sizes.sum())[0], abs(space)), absolute_time
        doubts += self._doubts(found, abs(space + time), sum(absolute))
        if boundary is None and not self._spaces.is_trivial and has_curved_boundary(mesh):
            doubts.append(
                "the boundary seems to be curved, and this is the error on the polygon of the mesh"
            )
        figures = space + time, space, time, record.objective + space + time, *absolute
        return Estimate(*figures, tuple(doubts), nodal_function(cells, values, "error_indicator"))

    def _in_space(self, boundary: Projection | None) -> SpaceError:
        lagrangian, slabs, mesh = self._lagrangian, self._slabs, self._spaces.fine.mesh
        if self._spaces.is_trivial:
            none = np.zeros(len(owned_cells(mesh)))
            return SpaceError(none, none)
        gains: Any = 0.0
        lumping: Any = 0.0
        spatial = self._record.problem.layout.spatial
        if isinstance(spatial, NodalLayout) and spatial.region.dimension > 0:
            with Recovery(self._record, self._formulation, lagrangian, self._curvature) as recovery:
                gains, lumping = recovery.gains(slabs), recovery.lumping_error(slabs)
                self._obstacle = recovery.obstacle
        if boundary is not None:
            gains = gains + boundary_error(self._record, lagrangian, slabs, boundary)
        sweep = SpaceSweep(lagrangian, self._boundaries[1], slabs, is_optimal=self._is_optimal)
        found = self._owner.keep(sweep).run(self._initial_error(), lumping)
        found.consistency += gains
        found.error += total(mesh.comm, np.sum(gains))[0]
        return found

    def _initial_error(self) -> Array | None:
        """The initial state of `Transient` is a Function in its space, and so has none."""
        given, spaces, data = self._formulation.arguments, self._spaces, self._lagrangian.data
        if given["initial"] is None or not spaces.fine.is_nodal:
            return None
        data.show(0.0)
        field = data.with_formulas(given["initial"], at_nodes=True)
        exact = initial_values(spaces.fine, field, "the initial state", data.clock)
        return spaces.fine.free * (exact - spaces.embedding @ self._slabs.states[0])

    def _in_time(self) -> tuple[float, float, list[str]]:
        """The error, its size without cancellation, and any doubt."""
        formulation, is_optimal = self._formulation, self._is_optimal
        if isinstance(grid := formulation.time, TimeGrid):
            sweep = TimeSweep(self._lagrangian, self._boundaries[0], grid, is_optimal=is_optimal)
            shares, gain = self._owner.keep(sweep).run(self._slabs), 0.0
            if self._curvature is not None:
                gain = gain_within_steps(self._record, self._slabs, self._curvature)
            # Equal steps are refined together, so what cancels between them goes on cancelling.
            # What is left then is of the next order, which the estimate does not hold.
            error, unseen = float(shares.sum()), _NEXT_ORDER * float(np.abs(shares).mean())
            return error + gain, abs(error) + abs(gain) + unseen, []
        if grid is None:
            return 0.0, 0.0, []
        if (rest := truncation_error(self._record, formulation, is_optimal=is_optimal)) is None:
            why = "it holds only the target's higher modes, and not what a control could do there"
            return formulation.truncated, formulation.truncated, [why]
        return rest, abs(rest), []

    def _doubts(self, found: SpaceError, error: float, absolute: float) -> Iterator[str]:
        record, problem = self._record, self._record.problem
        if absolute <= 1e-12 * abs(record.objective):
            return
        if names := list(dict.fromkeys(self._lagrangian.data.unresolved)):
            yield f"the mesh does not resolve {' and '.join(names)}"
        elif found.surplus > _COARSE:
            yield "the mesh does not resolve the state"
        elif error > _COARSE * abs(record.objective):
            yield "it is too large a part of the objective to be accurate"
        if absolute > _CANCELLATION * error:
            yield f"errors of {absolute:.1e} in all nearly cancel"
        tracking = record.objective - problem.control_terms(record.values)
        is_checked = not self._spaces.is_trivial
        if is_checked and abs(found.discrete - tracking) > absolute / 2:
            yield "the objective's data do not give its value; have they changed since the solve?"
        if self._is_optimal and (record.status != "converged" or (record.gap or 0) > absolute / 5):
            yield "the solve itself is not more accurate than that"
        if self._obstacle:
            yield f"it leaves out the control's own error, because {self._obstacle}"
        if _has_cell_size(self._lagrangian.term.form):
            yield "the forms hold the size of the cells, whose own effect it does not see"


def _has_cell_size(form: Any) -> bool:
    return any(has_type(form, kind) for kind in _CELL_SIZES)
