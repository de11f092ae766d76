"""Heat-like equations: m(∂ₜy, v) + a(y, v) = f(v) + (B u)(v)."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..controls.operators import ControlOperator, loading_in_time
from ..fem.clock import Clock
from ..fem.conditions import BoundaryConditions
from ..fem.forms import Coefficient, mass_form
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.series import Loads, boundary_series, initial_values, load_series
from ..fem.space import Space, space_of
from ..fem.time_grid import TimeGrid
from ..objectives.goal import Goal
from ..objectives.sensors import Sensors
from ..operators.scaling import Scaling
from ..operators.time_steps import TimeSteps
from .base import timed
from .formulation import Arguments, Formulation
from .plain import MatrixEquation
from .stepped import SteppedModel


class Parabolic(SteppedModel):
    """Track a target over the time interval (0, T). Collective.

    The control is constant on each step. With θ = 1 or ½, a step is

        (M + θτA) yₙ₊₁ = (M − (1 − θ)τA) yₙ + τ (θ fₙ₊₁ + (1 − θ) fₙ + B uₙ),

    and ½ ∫∫ |y − z|² takes the matching rule in time: right end points, or trapezoids. The adjoint
    is the exact transpose of these steps.

    Args:
        a: A bilinear UFL form, which need not be symmetric.
        target: z, as a callable of (x, t), UFL that may contain `time`, the result of `simulate`,
            or anything that `Elliptic` takes.
        final_target: z_T, which adds ½ ∫ |y(T) − z_T|² where the state is observed.
        final_weight: A factor for that term; by default 1.
        end_time, steps: T, and the number of equal steps.
        scheme: "backward-euler" or "crank-nicolson".
        mass: The coefficient of ∂ₜy, as a number or UFL expression; or the bilinear form m.
        initial: y(0), as any target of `Elliptic`.
        source: f, as a field like the target, or as linear UFL forms that may contain `time`.
        time: A Constant that stands for t in the target, the source, the weight, the profiles and
            the Dirichlet values.
        bcs: Dirichlet conditions. Those from `dirichlet` may depend on time.
        control: A region of cells or facets, `Actuators`, `Strips` or `DirichletControl`; by
            default the whole mesh.
        observation: A region of cells or facets, or `Sensors`; by default the whole mesh.
        weight: A factor ≥ 0 inside the tracking term, in any form of a scalar target.
        steady_control: Whether the control is fixed in time. Its penalty then counts once.
    """

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData | None = None,
        final_target: FieldData | None = None,
        final_weight: float | None = None,
        end_time: float,
        steps: int,
        scheme: str = "backward-euler",
        mass: Coefficient | ufl.Form = 1.0,
        initial: FieldData = 0.0,
        source: FieldData | Loads | None = None,
        time: fem.Constant | None = None,
        bcs: BoundaryConditions = (),
        control: Where | ControlOperator = None,
        observation: Where | Sensors = None,
        weight: FieldData | None = None,
        steady_control: bool = False,
    ) -> None:
        arguments = Arguments(Parabolic, locals())
        grid = TimeGrid.checked(end_time, steps, scheme)
        space = self._space = Space(space_of(a, "a"), bcs)
        mass = mass_form(space.V, mass)
        clock = self._clock = Clock.of(time)
        clock.refuse_in(a=a, mass=mass)
        space.check_memory(steps, "time steps")
        times = grid.times
        loading = loading_in_time(space, control, grid, clock, steady=bool(steady_control))
        final: dict[str, Any] = {
            "final_target": final_target,
            "final_weight": final_weight,
            "clock": clock,
        }
        self._set_goal(
            Goal(space, grid, target=target, observation=observation, weight=weight, **final)
        )
        with space.matrix(a, "the form a") as A:
            M = space.matrix(mass, "mass")
            kept = loading.impose(A, M, (1 - grid.theta) * grid.tau)
            self._scaling = Scaling(space, (1 / grid.tau, M), (1, A))
            equation = TimeSteps(space, A, M, grid)
        loads = np.zeros((len(times), space.size))
        if source is not None:
            loads = load_series(space, source, "the source", times, clock)
        fixed = boundary_series(space, bcs, times, clock)
        fixed[0] += space.free * initial_values(space, initial, "the initial state", clock)
        loads *= kept
        forcing = grid.theta * loads[1:] + (1 - grid.theta) * loads[:-1]
        self._set_equation(grid, equation, loading, forcing, fixed)
        self._plain = MatrixEquation(self._stiffness, loading, forcing, M, grid)
        self.formulation = Formulation(arguments, space, self._goal, grid, clock)
