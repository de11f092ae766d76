"""What the solvers share that take the Newton system of one mode at a time."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...basics.checks import Array
from ...fem.fourier import Mode
from ...linalg.hierarchy import Hierarchy, Levels
from ...linalg.matrices import Matrix, Owner, combination
from ...models.saddle import Saddle
from .. import settings
from .full_space import Allowed


class Observation(Owner):
    """The block M + Σ, with its Dirichlet rows zero. Collective.

    Attributes:
        lumped, barrier: The diagonal that can stand for M, and that of Σ.
        is_like_a_mass: Whether the first does so on all scales.
    """

    def __init__(self, saddle: Saddle, has_barrier: bool) -> None:
        super().__init__()
        tracking, self._space = saddle.tracking, saddle.control.space
        factor = tracking.row_factors[0] / tracking.quadrature[0]
        room = [(0, saddle.stiffness)] * has_barrier
        self.matrix = self.keep(combination((factor, tracking.matrix), *room))
        self._plain = self.matrix.constrain(self._space.free, keep_diagonal=False).diagonal()
        self.is_like_a_mass = tracking.operator is None and not tracking.of_gradient
        self.lumped = factor * self._space.free * tracking.lumped()
        self.barrier, self._coarse = 0 * self.lumped, self.keep(Owner())

    def set_barrier(self, barrier: Array) -> None:
        self.barrier = self._space.free * barrier
        self.matrix.set_diagonal(self._plain + self.barrier)
        self._coarse.destroy()

    def levels(self, hierarchy: Hierarchy) -> Levels:
        """For a preconditioner, so lumped if possible. They last until the barrier changes."""
        if self._coarse.is_destroyed:
            comm, diagonal = self._space.comm, self.lumped + self.barrier
            if self.is_like_a_mass:
                finest = Matrix.of_diagonal(comm, diagonal, self._space.block)
            else:
                finest = self.matrix.without_zeros(self._space.block)
            self._levels = self._coarse.keep(hierarchy.coarsened(self._coarse.keep(finest)))
        return self._levels


class ModalSystem(Owner, ABC):
    """A `SaddleSolver`. A derivative here has the shape (rows of the mode, points, m, m)."""

    is_rough, budget_rtol = False, settings.BUDGET_RTOL

    def __init__(self, saddle: Saddle, has_barrier: bool) -> None:
        super().__init__()
        self._saddle, self._space = saddle, saddle.control.space
        self._observation = self.keep(Observation(saddle, has_barrier))
        self._prepared: Mode | None = None

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        return self.keep(self._saddle.hierarchy())

    def update(self, derivative: Array, barrier: Array | None) -> None:
        self._derivative, self._prepared = self._saddle.control.layout.split(derivative), None
        if barrier is not None:
            self._observation.set_barrier(barrier[0])

    def solve(
        self, residuals: tuple[Array, Array], rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, Array, int]:
        """The iterations are those of the slowest mode."""
        (dy, dp), most = np.empty_like(residuals), 0
        for mode in self._saddle.modes:
            if mode is not self._prepared:
                self.prepare(mode, self._derivative[mode.rows])
            rhs = np.vstack([residual[mode.rows] for residual in residuals])
            solution, iterations = self.solve_mode(rhs, rtol, allowed)
            dy[mode.rows], dp[mode.rows] = np.split(solution, 2)
            self._prepared, most = mode, max(most, iterations)
        return dy, dp, most

    @abstractmethod
    def prepare(self, mode: Mode, derivative: Array) -> None: ...

    @abstractmethod
    def solve_mode(
        self, rhs: Array, rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, int]:
        """For the adjoint equation's rows and then the state equation's: δy above δp."""
