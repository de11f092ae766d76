"""The whole Newton system of a periodic problem whose control has values in time.

Its unknowns are taken to be the state's and the adjoint's means over the control's intervals, in
which G is diagonal, and whatever else the modes hold. Sweeps of backward Euler from rest then stand
for the periodic operator in the preconditioner, while the products are those of the modes.
"""

import numpy as np
from scipy import linalg

from ...basics.checks import Array
from ...models.saddle import Cycle
from .space_time import SpaceTimeSystem


class CollocatedSystem(SpaceTimeSystem):
    def __init__(self, cycle: Cycle) -> None:
        harmonics, layout = cycle.control.harmonics, cycle.control.layout
        tau = harmonics.period / layout.rounds
        lengths = np.sqrt(harmonics.weights / tau)
        means = harmonics.means(np.diag(1 / lengths), layout.rounds)
        frame = np.vstack([means, linalg.null_space(means, rcond=1e-8).T])
        self._to_modes = np.linalg.pinv(frame, rcond=1e-8) / lengths[:, None]
        self._from_modes = self._to_modes.T * lengths**2
        self._equation = cycle.equation
        sweeps = cycle.equation.sweeps(tau, len(frame), shifted=cycle.control.is_field)
        seen = np.tile(cycle.tracking.lumped(), (len(frame), 1))
        super().__init__(cycle.control, cycle.tracking, sweeps, tau, seen)

    def _observed(self, y: Array) -> Array:
        return self._space.free * self._tracking.matrix.each(y)

    def _loads_of(self, residuals: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._from_modes @ residuals[0], self._from_modes @ residuals[1]

    def _rows_of(self, y: Array, p: Array) -> tuple[Array, Array]:
        return self._to_modes @ y, self._to_modes @ p

    def _product(self, y: Array, p: Array) -> tuple[Array, Array]:
        y, p = self._rows_of(y, p)
        first = self._equation.apply(p, adjoint=True) - self._tracking.adjoint_rhs(
            self._tracking.observe(y)
        )
        return self._loads_of((first, self._equation.apply(y) - self._control_product(p)))
