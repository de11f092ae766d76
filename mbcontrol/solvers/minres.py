"""Newton steps on the symmetric system of state and adjoint,

    [ M  Aᵀ ] [δy]   [ M (d − y) − Aᵀ p ]
    [ A  −G ] [δp] = [ B u − A y        ],     G = B D W⁻¹ Bᵀ,

one mode after another.
"""

from typing import cast

import numpy as np

from .._checks import Array
from .._parallel import total
from .._petsc import Owner
from ..models.saddle import Mode, SaddleModel
from .newton_system import NewtonSystem
from .problem import Certificate, Problem


class MinresStep(Owner):
    def __init__(self, problem: Problem, start: Array | None, preconditioner: str) -> None:
        super().__init__()
        model = cast(SaddleModel, problem.model)
        saddle = model._saddle()
        self._problem, self._saddle = problem, saddle
        self._system = self.keep(NewtonSystem(saddle, preconditioner))
        self._y = np.zeros_like(saddle.mismatch)
        self._adjoint = np.zeros_like(saddle.mismatch)
        if start is not None:
            self._y[:] = problem.model.tangent(start, start)
        if problem.penalty._has_kinks:  # the line search needs an adjoint that fits the state
            self._adjoint[:] = model._costate(self._y - saddle.mismatch)
        self.p = saddle.control.sample_each(self._adjoint)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        saddle = self._saddle
        rows, points = len(self._y), len(saddle.control.weights)
        u = u.reshape(rows, points, *u.shape[1:])
        derivative = derivative.reshape(rows, points, *derivative.shape[1:])
        self._derivative = derivative
        self._dy, self._dadjoint = np.empty_like(self._y), np.empty_like(self._y)
        curvature, most = 0.0, 0
        for mode in saddle.modes:
            rhs = self._residual(mode, u[mode.rows])
            solution, iterations = self._system.solve(mode, derivative[mode.rows], rhs, rtol)
            self._dy[mode.rows], self._dadjoint[mode.rows] = np.split(solution, 2)
            dy = self._dy[mode.rows]
            curvature += mode.weight * np.vdot(dy, saddle.observation.each(dy))
            most = max(most, iterations)
        self._dp = saddle.control.sample_each(self._dadjoint)
        return self._dp, max(total(self._problem.model.comm, curvature)[0], 0.0), most

    def _residual(self, mode: Mode, u: Array) -> Array:
        saddle = self._saddle
        y, adjoint = self._y[mode.rows], self._adjoint[mode.rows]
        misfit = saddle.observation.each(saddle.mismatch[mode.rows] - y)
        loads = saddle.control.matrix.each(u)
        return saddle.control.space.free * np.vstack(
            [misfit - self._apply(adjoint, -mode.frequency), loads - self._apply(y, mode.frequency)]
        )

    def _apply(self, x: Array, frequency: float) -> Array:
        image = self._saddle.stiffness.each(x)
        if len(x) == 2 and self._saddle.coupling is not None:
            image[0] += frequency * (self._saddle.coupling @ x[1])
            image[1] -= frequency * (self._saddle.coupling @ x[0])
        return image

    def move(self, length: float) -> None:
        self._y += length * self._dy
        self._adjoint += length * self._dadjoint
        self.p = self.p + length * self._dp

    def tracking(self) -> float:
        r = self._y - self._saddle.mismatch
        return self._problem.model.inner(r, r) / 2

    def certify(self, u: Array) -> Certificate:
        cast(SaddleModel, self._problem.model)._suggest(self._y, self._adjoint)
        return self._problem.certify(u, self._y - self._saddle.mismatch)

    def condition_number(self) -> float:
        """Of the last preconditioned Newton system, for its worst mode."""
        modes = self._saddle.modes
        return max(self._system.condition_number(m, self._derivative[m.rows]) for m in modes)
