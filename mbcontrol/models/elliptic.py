"""Stationary problems: a(y, v) = f(v) + (B u)(v)."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..controls.loading import ControlPoints, control_points
from ..controls.nodal_variation import variation_of
from ..controls.variation import Variation
from ..fem.regions import as_region
from ..fem.space import Space, space_of
from ..operators.balance import Balance
from .base import timed
from .linear import LinearModel
from .saddle import Saddle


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
    _equation: Balance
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
        self._equation = Balance(space, space.matrix(a, "the form a"))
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
