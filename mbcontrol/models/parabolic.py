"""Heat-like equations: m(∂ₜy, v) + a(y, v) = f(v) + (B u)(v)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array, count, one_of, positive
from ..basics.parallel import largest
from ..controls.loading import ControlOperator, loading_of
from ..fem.conditions import BoundaryConditions
from ..fem.forms import Coefficient, mass_form
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.series import Loads, check_clock, initial_values, load_series, nodal_series
from ..fem.space import Space, space_of
from ..fem.trajectory import Trajectory
from ..linalg.matrices import Owner
from ..objectives.tracking import Tracking
from ..operators.impulse import impulse_hessian, is_affordable
from ..operators.sweeps import suits_factors
from ..operators.time_steps import TimeSteps
from .base import timed
from .linear import LinearModel
from .saddle import Evolution, Surrogate

_IMPLICITNESS = {"backward-euler": 1.0, "crank-nicolson": 0.5}


class Parabolic(LinearModel):
    """Track a target over the time interval (0, T). Collective.

    The control is constant on each step. With θ = 1 or ½, a step is

        (M + θτA) yₙ₊₁ = (M − (1 − θ)τA) yₙ + τ (θ fₙ₊₁ + (1 − θ) fₙ + B uₙ),

    and ½ ∫∫ |y − z|² takes the matching rule in time: right end points, or trapezoids. The adjoint
    is the exact transpose of these steps.

    Args:
        a: A bilinear UFL form, which need not be symmetric.
        target: z, as a callable of (x, t), UFL that may contain `time`, the result of `simulate`,
            or anything that `Elliptic` takes.
        end_time, steps: T, and the number of equal steps.
        scheme: "backward-euler" or "crank-nicolson".
        mass: The coefficient of ∂ₜy, as a number or UFL expression; or the bilinear form m.
        initial: y(0), as any target of `Elliptic`.
        source: f, as a field like the target, or as linear UFL forms that may contain `time`.
        time: A Constant that stands for t in the target and the source.
        bcs: Dirichlet conditions, whose values do not depend on time.
        control: A region of cells or facets, `Actuators` or `Strips`; by default the whole mesh.
        observation: A region of cells or facets; by default the whole mesh.
    """

    solvers = ("reduced", "splitting", "minres")
    _equation: TimeSteps
    _dense_hessian: Array | None = None

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData,
        end_time: float,
        steps: int,
        scheme: str = "backward-euler",
        mass: Coefficient | ufl.Form = 1.0,
        initial: FieldData = 0.0,
        source: FieldData | Loads | None = None,
        time: fem.Constant | None = None,
        bcs: BoundaryConditions = (),
        control: Where | ControlOperator = None,
        observation: Where = None,
    ) -> None:
        theta = _IMPLICITNESS[one_of(scheme, _IMPLICITNESS, "scheme")]
        tau = positive(end_time, "end_time") / count(steps, "steps")
        space = self._space = Space(space_of(a, "a"), bcs)
        mass = mass_form(space.V, mass)
        check_clock(time, a=a, mass=mass, bcs=bcs, control=control)
        space.check_memory(steps, "time steps")
        times = np.linspace(0, end_time, steps + 1)
        spatial = loading_of(space, control)
        self._loading = replace(spatial, layout=spatial.layout.over(times))
        self._set_up(self._loading.layout, spatial.components, fields=steps, times=times)
        self._target = nodal_series(space, target, "the target", times, time)

        with space.matrix(a, "the form a") as A:
            scheme_steps = TimeSteps(space, A, space.matrix(mass, "mass"), theta, tau, steps)
        self._equation, self._stiffness = scheme_steps, scheme_steps.exact
        self._tracking = Tracking.over(space, observation, scheme_steps.quadrature)
        self._load_weights = np.full(steps, tau)
        if self._loading.is_matched_by(self._tracking.lumped()):
            self.favoured_solvers = ("minres", "reduced")
        forcing = np.zeros((steps, space.size))
        if source is not None:
            loads = load_series(space, source, "the source", times, time)
            forcing += theta * loads[1:] + (1 - theta) * loads[:-1]
        start = space.free * initial_values(space, initial, "the initial state", time)
        self._set_data(forcing, np.tile(start + space.boundary_values, (steps + 1, 1)))

    def hessian(self, u: Array, direction: Array) -> Array:
        if self._dense_hessian is None:
            return super().hessian(u, direction)
        return (self._dense_hessian @ direction.ravel()).reshape(direction.shape) / self.weights[
            :, None
        ]

    def saddle(self) -> Evolution:
        return Evolution(self._loading, self._equation, self._tracking, self._mismatch)

    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        if self._loading.nodes is None or not suits_factors(self._space, self._fields):
            return None
        sweeps = owner.keep(self._equation.sweeps(shifted=True, exact=True))
        return Surrogate(self._loading, self._tracking, sweeps, self._equation.tau)

    def weighted_hessian_matrix(self) -> Array | None:
        return self._dense_hessian

    def simulate(self) -> Trajectory:
        """The state without control. It can serve as another model's target."""
        return self._field(self._uncontrolled.copy(), "state")

    @contextmanager
    def _factorised(self) -> Iterator[None]:
        loading, steps, norm = self._loading, self._loading.layout.rounds, self._tracking.matrix
        columns = loading.layout.places * self.components
        observed = int(largest(self.comm, np.count_nonzero(norm.diagonal())))

        def respond(column: int) -> Array:
            impulse = np.zeros((len(self.weights), self.components))
            impulse.ravel()[column : column + 1] = 1
            return self.tangent(impulse, impulse)[1:]

        if loading.layout.is_table and is_affordable(steps, columns, observed):
            quadrature = self._tracking.quadrature[1:]
            self._dense_hessian = impulse_hessian(self.comm, respond, columns, norm, quadrature)
        try:
            yield
        finally:
            self._dense_hessian = None

    def _field(self, rows: Array, name: str) -> Trajectory:
        return Trajectory(self._space.V, self._times, rows, name)
