"""The wave equation with its coefficient as the control: ∂ₜₜy − div((c + u) ∇y) = f.

Zlotnik's stabilised scheme is linear in time. With C = M + τ²A(u)/4, the sums
sₙ = yₙ₊₁ + 2yₙ + yₙ₋₁ and s₀ = y₁ + y₀ solve

    C sₙ = 4 M yₙ + τ Fₙ,    C s₀ = 2 M y₀ + τ M ∂ₜy(0) + τ F₀,

where F is the time mass matrix applied to the loads. The map from the right-hand sides to the
states is a convolution with symmetric matrices, so its transpose is the same march, backwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from numpy.typing import ArrayLike

from ..basics.checks import Array, check_unmasked, count, positive
from ..basics.parallel import require, shared_errors, total
from ..controls.nodal import NodalLayout
from ..errors import Breakdown, InputError
from ..fem.cell_gradient import CellGradient
from ..fem.clock import Clock
from ..fem.conditions import BoundaryConditions
from ..fem.forms import Coefficient, mass_form
from ..fem.interpolation import FieldData
from ..fem.measures import compiled
from ..fem.regions import Where, as_region
from ..fem.series import Loads, check_steady, initial_values, load_series, nodal_series
from ..fem.space import Space, space_of
from ..fem.trajectory import Trajectory
from ..linalg.inverse import Inverse, suits_factorisation
from ..linalg.matrices import Matrix
from ..meshes.probing import checked_points, point_values
from ..objectives.error_norms import ErrorNorms
from ..objectives.shown_observation import Seen, ShownObservation
from ..operators.scaling import Scaling
from .abilities import Solution
from .base import timed
from .mesh_model import MeshModel
from .verification import Fault, Verdict, residual_fault


class Wave(MeshModel):
    """Fit an observed wave by changing the coefficient on a part of the mesh. Collective.

    The tracking term is ½ ∫∫ |y − z|², with y and z linear in time between the steps.

    Args:
        a: The symmetric form without control, such as `diffusion(V, c)`, on scalar P1 elements.
            The control adds ∫ u ∇y·∇v over its region, and c + u must stay positive.
        velocity: ∂ₜy(0), in any form of `initial`.
        points: The places of point sources.
        signal: A function of t that gives their strength: one number, or one for each.
        bcs: Dirichlet conditions, whose values must be zero.
        target, end_time, steps, mass, initial, source, time, control, observation: As for
            `Parabolic`. The control region consists of cells.
    """

    linear = False
    solvers = ("splitting",)

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData,
        end_time: float,
        steps: int,
        mass: Coefficient | ufl.Form = 1.0,
        initial: FieldData = 0.0,
        velocity: FieldData = 0.0,
        source: FieldData | Loads | None = None,
        points: ArrayLike | None = None,
        signal: Callable[[float], ArrayLike] | None = None,
        time: fem.Constant | None = None,
        bcs: BoundaryConditions = (),
        control: Where = None,
        observation: Where = None,
    ) -> None:
        self._tau = positive(end_time, "end_time") / count(steps, "steps")
        space = self._space = Space(space_of(a, "a"), bcs)
        self.comm = space.comm
        require(self.comm, not space.shape, "Wave needs a scalar space")
        require(self.comm, not space.boundary_values.any(), "Wave needs zero Dirichlet values")
        mass = mass_form(space.V, mass)
        clock = self._clock = Clock.of(time)
        clock.refuse_in(a=a, mass=mass, bcs=bcs)
        check_steady(bcs, "Wave")
        space.check_memory(steps, "time steps")
        times = np.linspace(0, end_time, steps + 1)
        region = as_region(space.mesh, control, "the control region")
        self._gradient = CellGradient(space, region, "Wave")
        # The coefficient matters at fixed nodes too.
        self._layout = NodalLayout(Space(space.V), region)
        self._set_up(self._layout, 1, fields=steps, times=times)
        self._observed = space.mass(as_region(space.mesh, observation, "the observed region"))
        self._target = nodal_series(space, target, "the target", times, clock)
        self._assemble_operators(a, mass, region)

        self._initial = space.free * initial_values(space, initial, "the initial state", clock)
        loads = _point_series(space, points, signal, times, clock)
        if source is not None:
            loads += load_series(space, source, "the source", times, clock)
        self._forcing = self._tau * space.free * self._time_mass(loads)[:-1]
        velocity = initial_values(space, velocity, "the velocity", clock)
        self._forcing[0] += self._tau * (self._mass @ velocity)
        self._cached: tuple[Array, Array] | None = None

    def _assemble_operators(self, a: Any, mass: Any, region: Any) -> None:
        space = self._space
        self._mass = space.matrix(mass, "mass").constrain(space.free, keep_diagonal=True)
        self._background = space.matrix(mass + fem.Constant(space.mesh, self._tau**2 / 4) * a, "a")
        if not self._background.is_symmetric():
            raise InputError("the form a or mass is not symmetric")
        self._coefficient = space.function(np.zeros(space.size), "coefficient")
        y, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        added = region.integral(self._coefficient * ufl.inner(ufl.grad(y), ufl.grad(v)))
        self._added_form = compiled(added, space.mesh, "the control")
        self._step = space.constrained(space.keep(Matrix(self._background.mat.copy())))
        positive_signs = (self._mass.diagonal() > 0) & (
            self._step.diagonal() > self._mass.diagonal()
        )
        require(self.comm, positive_signs.all(), "the coefficients of a and mass must be positive")
        direct = suits_factorisation(space.dimension, space.global_size)
        self._inverse = space.keep(Inverse(self._step, space.dimension, direct=direct))

    def _state(self, u: Array) -> Array:
        """The trajectory for a coefficient; afterwards `_march` uses that coefficient too."""
        known = self._cached is not None and np.array_equal(self._cached[0], u)
        if self.comm.allreduce(not known) or self._cached is None:
            self._cached = None
            values = self._coefficient.x
            values.array[self._layout.nodes] = self._tau**2 / 4 * u[:, 0]
            values.scatter_forward()
            self._background.mat.copy(self._step.mat, structure=True)
            fem_petsc.assemble_matrix(self._step.mat, self._added_form)
            self._step.mat.assemble()
            self._space.constrained(self._step)
            if self.comm.allreduce(bool((self._step.diagonal() <= self._mass.diagonal()).any())):
                raise Breakdown(
                    "model_failed", "the wave's coefficient c + u is no longer positive"
                )
            self._inverse.refresh()
            self._cached = u.copy(), self._march(self._forcing, self._initial)
        return self._cached[1]

    def _march(self, forcing: Array, initial: Array | float = 0.0) -> Array:
        y = np.empty((len(forcing) + 1, self._space.size))
        y[0] = initial
        y[1] = self._inverse.solve(2 * (self._mass @ y[0]) + self._space.free * forcing[0]) - y[0]
        for n, load in enumerate(self._space.free * forcing[1:], 1):
            y[n + 1] = self._inverse.solve(4 * (self._mass @ y[n]) + load) - 2 * y[n] - y[n - 1]
        return y

    def _march_back(self, r: Array) -> Array:
        return self._march(self._observed.each(self._time_mass(r))[:0:-1])[:0:-1]

    def _sums(self, u: Array) -> Array:
        y = self._state(u)
        sums = y[1:] + y[:-1]
        sums[1:] += y[1:-1] + y[:-2]
        return sums

    def _time_mass(self, rows: Array) -> Array:
        product = np.zeros_like(rows)
        product[:-1] += 2 * rows[:-1] + rows[1:]
        product[1:] += rows[:-1] + 2 * rows[1:]
        return self._tau / 6 * product

    def residual(self, u: Array) -> Array:
        return self._state(u) - self._target

    def tangent(self, u: Array, direction: Array) -> Array:
        gradient = self._gradient
        change = gradient.mean(self._layout.assemble(direction, 0.0)[1])[:, None]
        loads = [gradient.divergence_load(change * gradient.of(s)) for s in self._sums(u)]
        return self._march(-(self._tau**2) / 4 * np.array(loads))

    def adjoint(self, u: Array, r: Array) -> Array:
        gradient, sums = self._gradient, self._sums(u)
        products = np.zeros_like(gradient.of(sums[0]))
        for s, p in zip(sums, self._march_back(r), strict=True):
            products += gradient.of(s) * gradient.of(p)
        loads = gradient.load(products.sum(axis=1))[self._layout.nodes]
        return (-(self._tau**2) / 4 * loads / self.weights)[:, None]

    def inner(self, r: Array, s: Array) -> float:
        return total(self.comm, np.vdot(self._time_mass(r), self._observed.each(s)))[0]

    def simulate(self, coefficient: FieldData = 0.0) -> Trajectory:
        """The state for the control u = coefficient, given in any form of `initial`."""
        self.check_open()
        self._clock.refuse_in(coefficient=coefficient)
        nodal = self._space.interpolate(coefficient, "the coefficient")
        return self._trajectory(self._state(nodal[self._layout.nodes, None]).copy(), "state")

    def _trajectory(self, values: Array, name: str) -> Trajectory:
        return Trajectory(self._space.V, self._times, values, name)

    def solution_for(self, u: Array) -> Solution:
        r, seen = self.residual(u), self._observed.diagonal()
        ones = np.ones_like(r)
        return Solution(
            state=self._trajectory(r + self._target, "state"),
            adjoint=self._trajectory(-self._tau * self._march_back(r), "adjoint"),
            target=self._trajectory(self._target, "target"),
            observation=ShownObservation(Seen.where(self._space, seen)),
            misfit=r,
            error_norms=[ErrorNorms(self.comm, 1, self.inner, seen > 0, self.inner(ones, ones))],
            verdict=Verdict(self._state_fault(u)),
        )

    def _state_fault(self, u: Array) -> Fault | None:
        y, space = self._state(u), self._space
        carried = self._mass.each(np.vstack([2 * y[:1], 4 * y[1:-1]]))
        residual = self._step.each(self._sums(u)) - carried - self._forcing
        scales = Scaling(space, (4, self._step)).rows(space.components.largest(y))
        return residual_fault(space, residual, scales)


def _point_series(space: Space, points: Any, signal: Any, times: Array, clock: Clock) -> Array:
    if (points is None) != (signal is None):
        raise InputError("point sources need both points and a signal")
    if points is None:
        return np.zeros((len(times), space.size))
    places = checked_points(space, points)

    def at(t: float) -> Array:
        check_unmasked(values := signal(t), "the signal")
        return np.broadcast_to(values, len(places))

    with shared_errors(space.comm, "the signal must give one number, or one for each point"):
        strengths = clock.ticking(at, times, timed=True).astype(float, casting="same_kind")
    rows = space.finite(strengths, "the signal")[:, : len(places) * (space.comm.rank == 0)]
    with point_values(space, places, "source", overhang=1e-5) as values:
        return np.array([values.transposed(row) for row in rows])
