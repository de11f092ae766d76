"""Stationary problems: a(y, v) = f(v) + (B u)(v)."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._checks import Array
from .._parallel import total
from .._petsc import Inverse, suits_factorisation
from .base import Solution, timed
from .cell_gradient import variation_of
from .coercivity import check_definite, check_symmetric_and_held
from .controls import ControlPoints, control_points
from .mesh_model import MeshModel
from .regions import as_region
from .saddle import Saddle
from .space import Space, space_of
from .variation import Variation


class Elliptic(MeshModel[ControlPoints]):
    """Track a target with the solution of a symmetric, coercive equation. Collective.

    The tracking term is ½ ∫ |y − z|² over the observed region. The model runs on the mesh's
    communicator, and reads all coefficients and data now.

    Args:
        a: The bilinear UFL form, on a scalar or vector Lagrange space.
        target: z, as a Function, a UFL expression, a callable of x or a constant. It is
            interpolated into the space.
        bcs: Dirichlet conditions. Nodes that they fix entirely carry no control and no cost.
        load: A linear UFL form f, or a list of them.
        control: A region of cells or facets, `Actuators` or `Strips`; by default the whole mesh.
        observation: A region of cells or facets; by default the whole mesh.
    """

    solvers = ("minres", "reduced", "splitting")

    @timed
    def __init__(
        self,
        a: Any,
        *,
        target: Any,
        bcs: Any = (),
        load: Any = None,
        control: Any = None,
        observation: Any = None,
    ) -> None:
        space = self._space = Space(space_of(a, "a"), bcs)
        self._target = space.interpolate(target, "the target")
        points = control_points(space, control)
        self._set_control(points, points.components, fields=1)
        self._mass = space.mass(as_region(space.mesh, observation, "the observed region"))

        operator = space.matrix(a, "the form a")
        forcing = -(operator @ space.boundary_values)
        if load is not None:
            forcing += space.load(load, "the load")()
        self._operator = space.constrained(operator)
        check_symmetric_and_held(space, operator, "the form a")
        self._inverse = space.keep(Inverse(operator, space.dimension, direct=False))
        check_definite(space, operator, self._inverse, "the form a")
        # The part of the target that is left for the control to produce.
        uncontrolled = space.boundary_values + self._inverse.solve(space.free * forcing)
        self._mismatch = self._target - uncontrolled
        # The latest solutions, from which the iterative solver starts.
        self._state, self._adjoint = np.zeros((2, space.size))

    def residual(self, u: Array) -> Array:
        self._state = self._inverse.solve(self._control.load(u), self._state)
        return self._state - self._mismatch

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._inverse.solve(self._control.load(direction))

    def adjoint(self, u: Array, r: Array) -> Array:
        return -self._control.sample(self._costate(r))

    def inner(self, r: Array, s: Array) -> float:
        return total(self.comm, r.ravel() @ (self._mass @ s))[0]

    def simulate(self) -> Any:
        """The state without control, as a Function."""
        return self._space.function(self._target - self._mismatch, "state")

    def _saddle(self) -> Saddle:
        return Saddle(self._control, self._operator, self._mass, self._mismatch[None])

    def _costate(self, r: Array) -> Array:
        self._adjoint = self._inverse.solve(-self._space.free * (self._mass @ r), self._adjoint)
        return self._adjoint

    def _suggest(self, state: Array, adjoint: Array) -> None:
        self._state, self._adjoint = state.copy(), adjoint.copy()

    @contextmanager
    def _repeated_solves(self) -> Iterator[None]:
        if not suits_factorisation(self._space.dimension, self._space.global_size):
            yield
            return
        multigrid = self._inverse
        try:
            with Inverse(self._operator, self._space.dimension, direct=True) as self._inverse:
                yield
        finally:
            self._inverse = multigrid

    def _solution(self, u: Array) -> Solution:
        r = self.residual(u)
        return Solution(
            state=self._space.function(r + self._target, "state"),
            adjoint=self._space.function(self._costate(r), "adjoint"),
            target=self._space.function(self._target, "target"),
        )

    def _variation(self) -> Variation:
        return variation_of(self._control)
