"""`Stationary` and `Transient` with fixed matrices, which are assembled once."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..controls.loading import Loading
from ..controls.operators import loading_from
from ..errors import InputError
from ..fem.components import Mask
from ..fem.paths import Path
from ..fem.terms import Term
from ..fem.time_grid import TimeGrid
from ..linalg.matrices import Matrix, combination
from ..linalg.options import STATE, user_options
from ..operators.balance import Balance
from ..operators.scaling import Scaling
from ..operators.time_steps import TimeSteps
from .balanced import BalancedModel
from .linear import LinearModel
from .statement import Statement
from .stepped import SteppedModel


class _Affine(LinearModel):
    def _read(self, statement: Statement) -> tuple[Matrix, Loading, Array]:
        """Set the goal, and return A, B and the loads f of A y = f + B u."""
        self._statement, control, observation = statement, statement.control, statement.observation
        space = self._space = statement.space
        self._clock, self._unknowns = statement.clock, statement.unknowns
        self._plain, self._levels = statement.plain, statement.levels
        self.formulation = statement.formulation
        idle = control.spread(0 * control.guess(), control.held)
        self._origin = Path(np.zeros_like(statement.steps.fixed), idle, statement.steps.given)
        assert observation is not None
        self._set_goal(observation.goal)
        for view in observation.views:
            operator = self._matrix(view.term.derivative("state"), "observed")
            self._offset = self._tracking.observe(self._vectors(view.term, "observed"))
            if (sensors := self._tracking.operator) is not None:
                operator = space.keep(Matrix(sensors.mat.matMult(operator.mat)))
            self._tracking = replace(self._tracking, space=space, operator=operator)
        F = statement.residual
        with self._matrix(F.derivative("control"), "F") as slope:
            slope.mat.scale(-1)
            loading = loading_from(space, control.spatial, control.space, control.unknowns, slope)
        if F.derivative("state") is None:  # an ordinary differential equation at each point
            A = space.keep(combination((0, self._matrix(statement.mass, "mass"))))
        else:
            A = self._matrix(F.derivative("state"), "F")
        return A, loading, -self._vectors(F, "F")

    def _matrix(self, term: Term | None, name: str) -> Matrix:
        assert term is not None
        matrix = self._space.keep(term.matrix(self._origin.values(1)))
        if not np.isfinite(matrix.mat.norm()):
            raise InputError(f"{name} has NaN or infinite coefficients")
        return matrix

    def _vectors(self, term: Term, name: str) -> Array:
        """At each time, or the only one."""
        rows = range(self._statement.grid is None, len(self._origin.states))
        if not term.given:
            return np.tile(
                self._space.finite(term.vector(self._origin.values(1)), name), (len(rows), 1)
            )
        return self._space.finite(
            np.array([term.vector(self._origin.values(n)) for n in rows]), name
        )

    def simulate(self) -> Any:
        """The state for the values that u held when the model was built."""
        u = self._statement.control.guess()
        state = self._solve(self._loading.loads(u))
        if not self._statement.levels.is_balanced:
            self._state_check(u, state).refuse_net_flow()
        return self._field(self._uncontrolled + state, "state")

    def _field(self, rows: Array, name: str) -> Any:
        return self._statement.field(rows, name)


def _linear_options(statement: Statement) -> dict[str, Any]:
    return {key: value for key, value in statement.options.items() if not key.startswith("snes_")}


class AffineStationary(_Affine, BalancedModel):
    def __init__(self, statement: Statement) -> None:
        A, self._loading, loads = self._read(statement)
        self._scaling = Scaling(self._space, (1, A))
        with user_options(STATE, options := _linear_options(statement)):
            equation = Balance(self._space, A, "F", options)
            self._set_equation(equation, loads[0] + statement.steps.offsets[1])


class AffineTransient(_Affine, SteppedModel):
    def __init__(self, statement: Statement) -> None:
        A, loading, loads = self._read(statement)
        scheme, steps = statement.scheme, statement.steps
        assert scheme is not None
        grid, thetas, M = scheme.grid, scheme.row_thetas, self._matrix(statement.mass, "mass")
        if statement.imposed is not None:
            thetas = np.where(statement.imposed.kept, thetas, 1.0)
            M.scale_rows(statement.imposed.kept)
        with A, user_options(STATE, _linear_options(statement)):
            self._scaling = Scaling(self._space, (1 / grid.tau, M), (1, A))
            _move_to_the_end(M, A, grid, thetas > grid.theta, scheme.algebraic_unknowns)
            equation = TimeSteps(self._space, A, M, grid)
        loading = loading.over(grid.times, steady=statement.control.layout.times is None)
        forcing = thetas * loads[1:] + (1 - thetas) * loads[:-1] + steps.offsets[1:]
        self._set_equation(grid, equation, loading, forcing, steps.fixed)


def _move_to_the_end(M: Matrix, A: Matrix, grid: TimeGrid, rows: Mask, columns: Mask) -> None:
    """Add so much of these rows and columns of A to M that a step takes them at its end alone."""
    if not M.comm.allreduce(bool(rows.any() or columns.any())):
        return
    for left, right in ((rows, ~columns), (np.ones_like(rows), columns)):
        with combination((1, A)) as part:
            part.scale_rows(left)
            part.scale_columns(right)
            M.mat.axpy(
                (1 - grid.theta) * grid.tau, part.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN
            )
