"""Newton steps on the symmetric system of state and adjoint,

    [ M  Aᵀ ] [δy]   [ M (d − y) − Aᵀ p ]
    [ A  −G ] [δp] = [ B u − A y        ],     G = B D W⁻¹ Bᵀ,

which `StationarySystem` solves one mode after another, and `SpaceTimeSystem` for all time steps.
"""

from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np

from ...basics.checks import Array
from ...linalg.matrices import Owner
from ...models.abilities import HasSaddle
from ...models.saddle import Cycle, Evolution, Saddle
from ..certificate import Certificate, certificate_of
from ..problem import Problem
from .collocated import CollocatedSystem
from .space_time import SteppedSystem
from .stationary import StationarySystem
from .stepped_factor import SteppedFactor

_ROUGH = 1e-6  # the relative error of the first iterate, which the first step corrects


class System(Protocol):
    def solve(
        self, derivative: Array, defects: tuple[Array, Array], rtol: float
    ) -> tuple[Array, Array, int]:
        """δy, δp and the iterations, for the defects of the adjoint and the state equation."""

    def destroy(self) -> None: ...


def whole_system(
    saddle: Saddle | Evolution | Cycle,
    preconditioner: str,
    *,
    direct: bool,
    has_springs: bool = False,
) -> System:
    match saddle:
        case Saddle():
            return StationarySystem(saddle, preconditioner, direct=direct, has_springs=has_springs)
        case Evolution():
            return SteppedFactor(saddle) if direct else SteppedSystem(saddle)
        case Cycle():
            return CollocatedSystem(saddle)


class FullSpaceStep(Owner):
    def __init__(
        self, problem: Problem, start: Array | None, system_for: Callable[[Any], System]
    ) -> None:
        super().__init__()
        model = self._model = cast(HasSaddle, problem.model)
        saddle = model.saddle()
        self._saddle = saddle
        self._y = np.zeros((len(saddle.tracking.quadrature), saddle.control.space.size))
        self._adjoint = saddle.control.loads(problem.zero())
        if start is not None:
            self._y = saddle.equation.solve(saddle.control.loads(start), rtol=_ROUGH)
        if problem.penalty.has_kinks:  # the line search needs an adjoint that fits the state
            adjoint_rhs = saddle.tracking.adjoint_rhs(self._misfit(self._y))
            self._adjoint = saddle.equation.solve(adjoint_rhs, adjoint=True, rtol=_ROUGH)
        self.p = saddle.control.sample(self._adjoint)
        self._problem, self._system = problem, self.keep(system_for(saddle))

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        self._dy, self._dadjoint, iterations = self._system.solve(
            derivative, self._defects(u), rtol
        )
        self._dp = self._saddle.control.sample(self._dadjoint)
        return self._dp, self._curvature(), iterations

    def _curvature(self) -> float:
        return self._saddle.tracking.norm(self._saddle.tracking.observe(self._dy)) ** 2

    def _misfit(self, y: Array) -> Array:
        return self._saddle.tracking.observe(y) - self._saddle.mismatch

    def _defects(self, u: Array, loads: Array | None = None) -> tuple[Array, Array]:
        """Of the adjoint and the state equation. Their accuracy is that of the whole solve."""
        saddle = self._saddle
        misfit = saddle.tracking.adjoint_rhs(self._misfit(self._y), loads)
        return (
            misfit - saddle.equation.apply(self._adjoint, adjoint=True),
            saddle.control.loads(u) - saddle.equation.apply(self._y),
        )

    def move(self, length: float) -> float:
        self._y = self._y + length * self._dy
        self._adjoint = self._adjoint + length * self._dadjoint
        self.p = self.p + length * self._dp
        return length

    def tracking(self) -> float:
        r = self._misfit(self._y)
        return self._problem.model.inner(r, r) / 2

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        y, adjoint = self._y, self._adjoint

        def certify() -> Certificate:
            self._model.suggest(y, adjoint)
            return certificate_of(self._problem, u, rtol, lambda _: self._misfit(y))[0]

        return certify

    def condition_number(self) -> float:
        """Of the last preconditioned Newton system, for its worst mode."""
        return cast(StationarySystem, self._system).worst_condition_number()
