"""Stationary problems: a(y, v) = f(v) + (B u)(v)."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from .._checks import Array
from .._exact import ExactMatrix
from .._petsc import Inverse, Matrix, suits_factorisation
from .base import timed
from .cell_gradient import variation_of
from .coercivity import check_definite, check_symmetric_and_held
from .controls import ControlPoints, control_points
from .linear import LinearModel
from .regions import as_region
from .saddle import Saddle
from .space import Space, space_of
from .variation import Variation


class _Balance:
    """A y = b, on arrays of one row. It takes over the matrix, and constrains it."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        self._space, self.exact = space, space.keep(ExactMatrix(matrix, space.block))
        self.matrix = space.constrained(matrix)
        check_symmetric_and_held(space, matrix, "the form a")
        self._inverse = space.keep(Inverse(matrix, space.dimension, direct=False))
        check_definite(space, matrix, self._inverse, "the form a")
        self._latest: dict[bool, Array] = {}  # solutions from which multigrid starts

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        return self._space.free * self.exact.each(y)

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        if rtol is not None:
            return self._inverse.solve(rhs[0], rtol=rtol)[None]
        self._latest[adjoint] = self._inverse.solve(rhs[0], self._latest.get(adjoint))
        return self._latest[adjoint][None].copy()

    @contextmanager
    def factorised(self) -> Iterator[None]:
        if not suits_factorisation(self._space.dimension, self._space.global_size):
            yield
            return
        multigrid = self._inverse
        try:
            with Inverse(self.matrix, self._space.dimension, direct=True) as self._inverse:
                yield
        finally:
            self._inverse = multigrid


class Elliptic(LinearModel[ControlPoints]):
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
    _equation: _Balance
    _quadrature = _load_weights = np.ones(1)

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
        self._target = space.interpolate(target, "the target")[None]
        points = control_points(space, control)
        self._set_control(points, points.components, fields=1)
        self._observation = space.mass(as_region(space.mesh, observation, "the observed region"))
        self._equation = _Balance(space, space.matrix(a, "the form a"))
        self._stiffness = self._equation.exact
        forcing = np.zeros(space.size) if load is None else space.load(load, "the load")()
        self._set_data(forcing[None], space.boundary_values[None])

    def simulate(self) -> Any:
        """The state without control, as a Function."""
        return self._field(self._uncontrolled, "state")

    def _loads(self, u: Array) -> Array:
        return self._control.load(u)[None]

    def _sample(self, adjoint: Array) -> Array:
        return self._control.sample(adjoint[0])

    def _field(self, rows: Array, name: str) -> Any:
        return self._space.function(rows[0], name)

    def _saddle(self) -> Saddle:
        return Saddle(
            self._control, self._equation, self._equation.matrix, self._observation, self._mismatch
        )

    def _factorised(self) -> AbstractContextManager[None]:
        return self._equation.factorised()

    def _variation(self) -> Variation:
        return variation_of(self._control)
