"""Any equation in time: m(∂ₜy, v) + F(y, u, t; v) = 0 for all v."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..controls.operators import DirichletControl
from ..fem.conditions import BoundaryConditions
from ..fem.forms import Coefficient
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.time_grid import TimeGrid
from ..objectives.sensors import Sensors
from .affine import AffineTransient
from .formulation import Arguments
from .residual import ResidualModel
from .statement import Statement
from .updating import UpdatableModel


class Transient(ResidualModel, UpdatableModel):
    """Control an equation in time that is given by its UFL residual. Collective.

    The control is constant on each step. With θ = 1 or ½, a step is

        m((yₙ₊₁ − yₙ) / τ, v) + θ F(yₙ₊₁, uₙ, tₙ₊₁; v) + (1 − θ) F(yₙ, uₙ, tₙ; v) = 0,

    where an m that changes is averaged like F. The objective takes the same rule in time, and the
    adjoint is the exact transpose of these steps. An affine equation gives a result with a gap.
    With θ = ½, a part of y that m leaves out, such as a pressure, has one value on each step.

    Args:
        F, u: As for `Stationary`.
        y: The state, a Function in any space. Its values are the initial state.
        final_target: z_T, which adds ½ ∫ |y(T) − z_T|² where the state is observed.
        final_weight: A factor for that term; by default 1.
        end_time, steps: T, and the number of equal steps.
        scheme: "backward-euler" or "crank-nicolson".
        mass: The coefficient of ∂ₜy, as a number or UFL; or the bilinear form m, which can leave
            out a pressure. It may contain y, u and `time`.
        time: A Constant that stands for t in the forms, the target and the Dirichlet values.
        data: For Constants and Functions that may stand wherever `time` may, their values in time:
            a callable of t, or a row for each time; for a Function also a callable of (x, t) or a
            Trajectory.
        steady_control: Whether u is fixed in time, as a material is. Its penalty then counts once.
        target: z, in any form that `Parabolic` takes, with the shape of what is observed.
        bcs: Dirichlet conditions, on the space of y or on parts of it.
        control: A region outside which u keeps its values; by default the whole of its mesh. Or
            `DirichletControl`, with which u gives the state's values on the boundary.
        observed: A UFL expression of y and u that is tracked; by default y.
        observation: A region of cells or facets, or `Sensors`; by default the whole mesh.
        weight: A factor ≥ 0 inside the tracking term, in any form of a scalar target.
        objective: A UFL functional of y and u, beside the tracking term or in its place. It is
            integrated over time.
        final_objective: Likewise, but taken once, of y(T) and the last step's u.
        petsc_options: For the state equation: those of SNES, KSP and PC, without a prefix.
    """

    def __new__(
        cls,
        F: ufl.Form,
        y: fem.Function,
        u: fem.Function,
        *,
        target: FieldData | None = None,
        final_target: FieldData | None = None,
        final_weight: float | None = None,
        end_time: float,
        steps: int,
        scheme: str = "backward-euler",
        mass: Coefficient | ufl.Form = 1.0,
        time: fem.Constant | None = None,
        data: Mapping[Any, FieldData] | None = None,
        steady_control: bool = False,
        bcs: BoundaryConditions = (),
        control: Where | DirichletControl = None,
        observed: ufl.core.expr.Expr | None = None,
        observation: Where | Sensors = None,
        weight: FieldData | None = None,
        objective: ufl.Form | None = None,
        final_objective: ufl.Form | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> Self:
        arguments, began = Arguments(Transient, locals()), perf_counter()
        statement = Statement(arguments, TimeGrid.checked(end_time, steps, scheme))
        return cls._of(statement, AffineTransient, began)

    def _take_up_data(self, initial: Array | None) -> None:
        if initial is not None:
            fixed = self._statement.steps.fixed
            fixed[0] = np.where(self._space.free, initial, fixed[0])
        self._points, self._predicted = [], None


Transient.register(AffineTransient)
