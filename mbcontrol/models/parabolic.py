"""Heat-like equations: m(∂ₜy, v) + a(y, v) = f(v) + (B u)(v)."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._checks import Array, count, one_of, positive
from .._parallel import largest, require, total
from .._petsc import Inverse, Matrix, combination, suits_factorisation
from .base import Solution, timed
from .coercivity import check_symmetric_and_held
from .controls import control_points
from .forms import mass_form
from .impulse import impulse_hessian, is_affordable
from .mesh_model import MeshModel
from .regions import as_region
from .space import Space, space_of
from .timed_controls import TimedControls
from .trajectory import Trajectory, check_clock, load_series, nodal_series

_IMPLICITNESS = {"backward-euler": 1.0, "crank-nicolson": 0.5}


class Parabolic(MeshModel[TimedControls]):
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
        bcs, control, observation: As for `Elliptic`. Dirichlet values do not depend on time.
    """

    @timed
    def __init__(
        self,
        a: Any,
        *,
        target: Any,
        end_time: float,
        steps: int,
        scheme: str = "backward-euler",
        mass: Any = 1.0,
        initial: Any = 0.0,
        source: Any = None,
        time: Any = None,
        bcs: Any = (),
        control: Any = None,
        observation: Any = None,
    ) -> None:
        theta = _IMPLICITNESS[one_of(scheme, _IMPLICITNESS, "scheme")]
        tau = self._tau = positive(end_time, "end_time") / count(steps, "steps")
        space = self._space = Space(space_of(a, "a"), bcs)
        mass = mass_form(space.V, mass)
        check_clock(time, a=a, mass=mass)
        space.check_memory(steps, "time steps")
        times = np.linspace(0, end_time, steps + 1)
        self._times, points = times, control_points(space, control)
        self._set_control(TimedControls(points, times), points.components, fields=steps)
        self._mass = space.mass(as_region(space.mesh, observation, "the observed region"))
        self._quadrature = np.convolve(np.full(steps, tau), [1 - theta, theta])
        self._target = nodal_series(space, target, "the target", times, time)

        with (
            space.matrix(a, "the form a") as A,
            space.matrix(mass, "mass") as M,
        ):
            forcing = np.tile(-(A @ space.boundary_values), (steps, 1))
            implicit = space.keep(combination((1, M), (theta * tau, A)))
            self._explicit = space.keep(combination((1, M), ((theta - 1) * tau, A)))
        self._explicit.constrain(space.free, keep_diagonal=False)
        self._forward, self._backward = self._invert(space.constrained(implicit))
        if source is not None:
            loads = load_series(space, source, "the source", times, time)
            forcing += theta * loads[1:] + (1 - theta) * loads[:-1]
        start = space.free * space.interpolate(initial, "the initial state")
        uncontrolled = self._march(space.free * forcing, start) + space.boundary_values
        self._mismatch = self._target - uncontrolled

    def _invert(self, implicit: Matrix) -> tuple[Inverse, Inverse]:
        space = self._space
        require(
            self.comm,
            (implicit.diagonal() > 0).all(),
            "a time step has no solution: a coefficient of mass or a is zero or negative",
        )
        direct = suits_factorisation(space.dimension, space.global_size)
        symmetric = space.is_symmetric(implicit)
        if symmetric:
            check_symmetric_and_held(space, implicit, "the matrix of a time step")
        forward = space.keep(Inverse(implicit, space.dimension, direct=direct, symmetric=symmetric))
        if symmetric:
            return forward, forward
        transposed = space.constrained(space.keep(Matrix(implicit.mat.copy().transpose())))
        return forward, space.keep(
            Inverse(transposed, space.dimension, direct=direct, symmetric=False)
        )

    def _march(self, loads: Array, start: Array | float = 0.0) -> Array:
        y = np.empty((len(loads) + 1, self._space.size))
        y[0] = start
        for n, load in enumerate(loads):
            y[n + 1] = self._forward.solve(self._explicit @ y[n] + self._tau * load, guess=y[n])
        return y

    def _march_back(self, r: Array) -> Array:
        """The adjoint state on each step."""
        p = np.zeros_like(r)
        for n in range(len(r) - 1, 0, -1):
            pull = self._quadrature[n] * self._space.free * (self._mass @ r[n])
            p[n - 1] = self._backward.solve(self._explicit.transposed(p[n]) - pull, guess=p[n])
        return p[:-1]

    def residual(self, u: Array) -> Array:
        return self.tangent(u, u) - self._mismatch

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._march(self._control.loads(direction))

    def adjoint(self, u: Array, r: Array) -> Array:
        return -self._control.sample(self._march_back(r))

    def inner(self, r: Array, s: Array) -> float:
        return total(self.comm, self._quadrature @ (r * self._mass.each(s)).sum(axis=1))[0]

    def hessian(self, u: Array, direction: Array) -> Array:
        if self._dense_hessian is None:
            return super().hessian(u, direction)
        return (self._dense_hessian @ direction.ravel()).reshape(direction.shape) / self.weights[
            :, None
        ]

    def simulate(self) -> Trajectory:
        """The state without control. It can serve as another model's target."""
        return self._trajectory(self._target - self._mismatch, "state")

    @contextmanager
    def _repeated_solves(self) -> Iterator[None]:
        spatial, steps = self._control.spatial, self._control.steps
        owned = len(spatial.weights) * spatial.components
        columns = self.comm.allreduce(owned)
        observed = int(largest(self.comm, np.count_nonzero(self._mass.diagonal())))

        def respond(column: int) -> Array:
            loads = np.zeros((steps, self._space.size))
            loads[0] = spatial.load(1.0 * (np.arange(owned) == column))
            return self._march(loads)[1:]

        if spatial.nodes is None and is_affordable(steps, columns, observed):
            quadrature = self._quadrature[1:]
            self._dense_hessian = impulse_hessian(
                self.comm, respond, columns, self._mass, quadrature
            )
        try:
            yield
        finally:
            self._dense_hessian = None

    def _trajectory(self, values: Array, name: str) -> Trajectory:
        return Trajectory(self._space.V, self._control.times, values, name)

    def _solution(self, u: Array) -> Solution:
        r = self.residual(u)
        return Solution(
            state=self._trajectory(r + self._target, "state"),
            adjoint=self._trajectory(self._march_back(r), "adjoint"),
            target=self._trajectory(self._target, "target"),
        )
