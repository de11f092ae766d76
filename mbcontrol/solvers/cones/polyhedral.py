"""The central path of a quadratic program.

The variables x, with the slacks z = upper − x and the multipliers s, t and ν, follow

    cost + curvature · x + coupling · ν − value · p = s − t,    x s = z t = μ,
    Σ coupling · x − level = ν / penalty_parameter.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.programs import Program
from .chunk import Chunk, CoupledSystem


class PolyhedralChunk(Chunk):
    """`slacks` are x, then z for the variables with an upper bound; `duals` are s, then t.

    At a point where such a bound is infinite, z stays constant.
    """

    def __init__(
        self, program: Program, rows: slice, points: int, size: float, regularisation: float
    ) -> None:
        super().__init__(program, rows)
        self._penalty_parameter, self._level = program.penalty_parameter, program.level
        self._cost = program.column("cost", rows) * self._mask
        self._coupling = program.column("coupling", rows) * self._mask
        upper = np.where(self._upper > 0, self._upper, 2 * size)
        has_bound = [np.ndim(v.upper) > 0 or bool(v.upper < np.inf) for v in program.variables]
        self._bounded = np.flatnonzero(has_bound)
        self._is_finite = np.isfinite(upper[self._bounded])
        x = np.minimum(upper / 2, size)
        if self._penalty_parameter == np.inf:
            x[:] = self._level / len(x)
        self.regularisation = regularisation / x**2
        slacks = np.vstack([x, np.where(self._is_finite, (upper - x)[self._bounded], size)])
        self._start_at(slacks + np.zeros(points), np.zeros((1, points)))
        if self._penalty_parameter < np.inf:
            self.free += self._penalty_parameter * self._coupling_row()

    def fit_duals(self, p: Array) -> None:
        if self._penalty_parameter == np.inf:
            self.free -= self._gradient(p).min(axis=0)
        gradient = self._gradient(p)
        self.duals = np.maximum(np.vstack([gradient, self._on_upper_slacks(gradient)]), 0)

    def linearise(self, p: Array) -> Array:
        self._descent, parameter = -self._gradient(p), self._penalty_parameter
        barrier = self._on_variables(self.duals / self.slacks, 1)
        hessian = self._curvature + self.regularisation + barrier
        residual = (
            self._coupling_row() - self.free[0] / parameter if parameter else np.zeros(len(p))
        )
        self._system = CoupledSystem(
            self._values, self._mask, self._coupling, 1 / hessian, parameter, residual
        )
        return self._system.derivative()

    def _right_hand_side(self) -> Array:
        return self._descent + self._on_variables(self._centring, -1)

    def _changes(self, step: Array) -> tuple[Array, Array]:
        return np.vstack([step, self._on_upper_slacks(step)]), step[:0]

    def _gradient(self, p: Array) -> Array:
        """That of the Lagrangian, without the bounds' multipliers."""
        own = self._cost + self._curvature * self._x
        return own + self._coupling * self.free - self._pairing(p)

    def _coupling_row(self) -> Array:
        return (self._coupling * self._x).sum(axis=0) - self._level

    def _on_upper_slacks(self, rows: Array) -> Array:
        """Times ∂z/∂x."""
        return -rows[self._bounded] * self._is_finite

    def _on_variables(self, rows: Array, sign: int) -> Array:
        """For each variable, the row of its lower bound plus sign times that of its upper one."""
        sums = rows[: len(self._values)].copy()
        sums[self._bounded] += sign * self._is_finite * rows[len(self._values) :]
        return sums
