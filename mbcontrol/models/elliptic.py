"""Stationary problems: a(y, v) = f(v) + (B u)(v)."""

import numpy as np
import ufl

from ..controls.operators import ControlOperator, loading_of
from ..fem.conditions import BoundaryConditions
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.series import Loads, check_steady
from ..fem.space import Space, space_of
from ..objectives.goal import Goal
from ..objectives.sensors import Sensors
from ..operators.balance import Balance
from ..operators.scaling import Scaling
from .balanced import BalancedModel
from .base import timed
from .formulation import Arguments, Formulation
from .plain import MatrixEquation


class Elliptic(BalancedModel):
    """Track a target with the solution of a linear, stationary equation. Collective.

    The tracking term is ½ ∫ |y − z|² over the observed region. The model runs on the mesh's
    communicator, and reads all coefficients and data now.

    Args:
        a: The bilinear UFL form, on a scalar or vector Lagrange space. It must be invertible,
            and need be neither symmetric nor coercive.
        target: z, as a Function, a UFL expression, a callable of x or a constant. It is
            interpolated into the space.
        bcs: Dirichlet conditions. Nodes that they fix entirely carry no control and no cost.
        load: A linear UFL form f, or a list of them.
        control: A region of cells or facets, `Actuators`, `Strips` or `DirichletControl`; by
            default the whole mesh.
        observation: A region of cells or facets, or `Sensors`; by default the whole mesh.
        weight: A factor ≥ 0 inside the tracking term, in any form of a scalar target.
    """

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData,
        bcs: BoundaryConditions = (),
        load: Loads | None = None,
        control: Where | ControlOperator = None,
        observation: Where | Sensors = None,
        weight: FieldData | None = None,
    ) -> None:
        arguments = Arguments(Elliptic, locals())
        space = self._space = Space(space_of(a, "a"), bcs)
        check_steady(bcs, "Elliptic")
        self._set_goal(Goal(space, None, target=target, observation=observation, weight=weight))
        self._loading, A = loading_of(space, control), space.matrix(a, "the form a")
        kept = self._loading.impose(A)
        forcing = np.zeros(space.size) if load is None else space.load(load, "the load")()
        self._scaling = Scaling(space, (1, A))
        self._set_equation(Balance(space, A, "the form a"), kept * forcing)
        self._plain = MatrixEquation(self._stiffness, self._loading, kept * forcing)
        self.formulation = Formulation(arguments, space, self._goal)
