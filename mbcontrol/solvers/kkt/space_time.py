"""The Newton system of all time steps at once, by GMRES.

Its preconditioner is `MatchedSweeps`. The unknowns are scaled to make GMRES's norm the energy of
the Newton step.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...controls.loading import Loading
from ...linalg.krylov import gmres
from ...linalg.matrices import Owner
from ...models.saddle import Evolution
from ...objectives.tracking import Tracking
from ...operators.sweeps import Sweeps
from .. import settings
from ..problem import blockwise
from .full_space import Allowed
from .matched_sweeps import MatchedSweeps


class SpaceTimeSystem(Owner, ABC):
    """A `SaddleSolver`. Its unknowns have a row for each step of the sweeps, which it takes over.

    Args:
        seen: The lumped observation in each step, relative to τ.
    """

    is_rough, budget_rtol = True, settings.ROUGH_BUDGET_RTOL

    def __init__(
        self, control: Loading, tracking: Tracking, sweeps: Sweeps, tau: float, seen: Array
    ) -> None:
        super().__init__()
        self._control, self._tracking, self._space = control, tracking, control.space
        self._matched, self._tau, self._seen = MatchedSweeps(self.keep(sweeps), tau), tau, seen
        with self._space.mass() as mass:
            self._volumes = mass.diagonal()

    @abstractmethod
    def _loads_of(self, residuals: tuple[Array, Array]) -> tuple[Array, Array]:
        """r₁ and r₂, from the residuals of the adjoint and the state equation."""

    @abstractmethod
    def _rows_of(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The unknowns as the model holds a state and an adjoint."""

    @abstractmethod
    def _product(self, y: Array, p: Array) -> tuple[Array, Array]:
        """M y + Aᵀ p and A y − G p."""

    @abstractmethod
    def _observed(self, y: Array) -> Array:
        """M y."""

    def update(self, derivative: Array, barrier: Array | None) -> None:
        control, space, steps = self._control, self._space, len(self._seen)
        self._derivative, diagonal = derivative, np.zeros_like(self._seen)
        lumped = control.diagonal_of(derivative)
        diagonal[: len(lumped)] = lumped
        if control.is_field:
            self._matched.update(self._seen, self._control_block(diagonal))
        sums = total(space.comm, diagonal.sum(), steps * self._volumes.sum())
        floor = settings.UNSEEN**2 * self._volumes
        self._scales = np.sqrt([self._seen + floor, diagonal + (sums[0] / sums[1] or 1.0) * floor])

    def _control_block(self, diagonal: Array) -> Array:
        """The small matrices on G's diagonal: exact for a nodal control, and otherwise lumped."""
        space, layout, nodes = self._space, self._control.layout, self._control.nodes
        blocks = diagonal.reshape(len(diagonal), space.nodes, space.block, 1) * np.eye(space.block)
        if nodes is not None:
            free = space.free.reshape(-1, space.block)[nodes]
            weights = layout.place_weights[:, None, None] * free[:, :, None] * free[:, None]
            blocks[: layout.rounds, nodes] = weights * layout.split(self._derivative)
        return blocks

    def solve(
        self, residuals: tuple[Array, Array], rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, Array, int]:
        scales = self._scales

        def preconditioned(loads: tuple[Array, Array]) -> Array:
            return (scales * self._matched.solve(*loads, self._observed)).ravel()

        scaled, iterations = gmres(
            self._space.comm,
            lambda v: preconditioned(self._product(*v.reshape(scales.shape) / scales)),
            preconditioned(self._loads_of(residuals)),
            rtol,
        )
        return *self._rows_of(*scaled.reshape(scales.shape) / scales), iterations

    def _control_product(self, p: Array) -> Array:
        """G p."""
        return self._control.loads(blockwise(self._derivative, self._control.sample(p)))


class SteppedSystem(SpaceTimeSystem):
    """For an equation that steps through time from an initial state, which is no unknown."""

    def __init__(self, evolution: Evolution) -> None:
        control, tracking, self._steps = evolution.control, evolution.tracking, evolution.equation
        sweeps, tau = self._steps.sweeps(shifted=control.is_field), self._steps.tau
        self._quadrature, self._lumped = (
            tracking.quadrature[1:, None] / tau,
            tracking.lumped_rows()[1:],
        )
        self._barrier: Array | float = 0.0
        super().__init__(control, tracking, sweeps, tau, self._lumped / tau)

    def update(self, derivative: Array, barrier: Array | None) -> None:
        if barrier is not None:
            self._barrier, self._seen = barrier, (self._lumped + barrier) / self._tau
        super().update(derivative, barrier)

    def _observed(self, y: Array) -> Array:
        tracking = self._tracking
        loads = tracking.loads(tracking.observe(np.vstack([np.zeros_like(y[:1]), y])))[1:]
        return self._space.free / self._tau * (loads + self._barrier * y)

    def _loads_of(self, residuals: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._quadrature * residuals[0][1:], residuals[1]

    def _rows_of(self, y: Array, p: Array) -> tuple[Array, Array]:
        return np.vstack([np.zeros_like(y[:1]), y]), p

    def _product(self, y: Array, p: Array) -> tuple[Array, Array]:
        first = self._observed(y) + self._steps.times(p, transposed=True)
        return first, self._steps.times(y) - self._control_product(p)
