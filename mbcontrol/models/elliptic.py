"""Stationary problems: a(y, v) = f(v) + (B u)(v)."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..controls.loading import ControlOperator, loading_of
from ..fem.conditions import BoundaryConditions
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.series import Loads
from ..fem.space import Space, space_of
from ..linalg.matrices import Owner
from ..objectives.tracking import Tracking
from ..operators.balance import Balance
from ..operators.sweeps import Sweeps, suits_factors
from .base import timed
from .linear import LinearModel
from .saddle import Saddle, Surrogate


class Elliptic(LinearModel):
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
    _load_weights = np.ones(1)

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData,
        bcs: BoundaryConditions = (),
        load: Loads | None = None,
        control: Where | ControlOperator = None,
        observation: Where = None,
    ) -> None:
        space = self._space = Space(space_of(a, "a"), bcs)
        self._target = space.interpolate(target, "the target")[None]
        self._loading = loading_of(space, control)
        self._set_up(self._loading.layout, self._loading.components, fields=1)
        self._tracking = Tracking.over(space, observation, np.ones(1))
        self._equation = Balance(space, space.matrix(a, "the form a"))
        self._stiffness = self._equation.exact
        self._choose_stationary_solvers(parts=1)
        forcing = np.zeros(space.size) if load is None else space.load(load, "the load")()
        self._set_data(forcing[None], space.boundary_values[None])

    def simulate(self) -> fem.Function:
        """The state without control, as a Function."""
        return self._field(self._uncontrolled, "state")

    def _field(self, rows: Array, name: str) -> Any:
        return self._space.function(rows[0], name)

    def saddle(self) -> Saddle:
        equation = self._equation
        return Saddle(
            self._loading,
            equation,
            equation.matrix,
            self._tracking,
            self._mismatch,
            resists_multigrid=equation.give_up_weak_multigrid,
        )

    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        if self._loading.nodes is None or not suits_factors(self._space, 1):
            return None
        K = self._equation.matrix
        sweeps = Sweeps(self._space, K, K, 1, "factor", symmetric=True, shifted=True)
        return Surrogate(self._loading, self._tracking, owner.keep(sweeps), 1.0)

    def _factorised(self) -> AbstractContextManager[None]:
        return self._equation.factorised()
