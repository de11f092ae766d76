"""The central path of a quadratic program.

The shares x, with the room z = cap − x and the multipliers s, t and ν, follow

    price + curvature · x + load · ν − value · p = s − t,    x s = z t = μ,
    Σ load · x − level = ν / stiffness.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.programs import Program
from .chunk import Chunk, Coupled


class PolyhedralChunk(Chunk):
    """`slacks` are x, then z for the shares that have a cap; `duals` are s, then t.

    All points have the same variables. A share without room at a point has no effect there, and
    where it has no cap, its z stays put.
    """

    def __init__(
        self, program: Program, rows: slice, points: int, size: float, drag: float
    ) -> None:
        self._program, self._values = program, np.array([share.value for share in program.shares])
        self._origin = program.origin[rows] if program.origin.ndim == 2 else program.origin
        price, self._curvature, caps, load = (
            program.column(name, rows) for name in ("price", "curvature", "cap", "load")
        )
        self._gain = np.sign(caps)
        self._price, self._load = price * self._gain, load * self._gain
        caps = np.where(caps > 0, caps, 2 * size)
        self._shares = len(caps)
        has_cap = [np.ndim(s.cap) > 0 or bool(s.cap < np.inf) for s in program.shares]
        self._capped = np.flatnonzero(has_cap)
        self._tied = np.isfinite(caps[self._capped])
        x = np.minimum(caps / 2, size)
        if program.stiffness == np.inf:
            x[:] = program.level / len(x)
        self.drag = drag / x**2
        slacks = np.vstack([x, np.where(self._tied, (caps - x)[self._capped], size)])
        super().__init__(slacks + np.zeros(points), np.zeros((1, points)))
        if program.stiffness < np.inf:
            self.free += program.stiffness * self._stretch()

    def control(self) -> Array:
        return self._origin + (self._gain * self.slacks[: self._shares]).T @ self._values

    def fit_duals(self, p: Array) -> None:
        if self._program.stiffness == np.inf:
            self.free -= self._slopes(p).min(axis=0)
        slopes = self._slopes(p)
        self.duals = np.maximum(np.vstack([slopes, -slopes[self._capped] * self._tied]), 0)

    def linearise(self, p: Array) -> Array:
        self._descent, stiffness = -self._slopes(p), self._program.stiffness
        freedom = 1 / (self._curvature + self.drag + self._on_shares(self.duals / self.slacks, 1))
        misfit = self._stretch() - self.free[0] / stiffness if stiffness else np.zeros(len(p))
        self._system = Coupled(self._values, self._gain, self._load, freedom, stiffness, misfit)
        return self._system.derivative()

    def _aimed(self) -> Array:
        self._pull = self._descent + self._on_shares(self._pushes, -1)
        return self.control() + self._system.change(self._pull)

    def _changes(self, dp: Array) -> tuple[Array, Array]:
        dx, dcoupling = self._system.solve(self._pull, dp)
        return np.vstack([dx, -dx[self._capped] * self._tied]), dcoupling[None]

    def _slopes(self, p: Array) -> Array:
        x, work = self.slacks[: self._shares], self._gain * (self._values @ p.T)
        return self._price + self._curvature * x + self._load * self.free - work

    def _stretch(self) -> Array:
        return (self._load * self.slacks[: self._shares]).sum(axis=0) - self._program.level

    def _on_shares(self, rows: Array, sign: int) -> Array:
        """For each share, the row of its lower bound plus sign times that of its cap."""
        sums = rows[: self._shares].copy()
        sums[self._capped] += sign * self._tied * rows[self._shares :]
        return sums
