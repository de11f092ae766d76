"""The central path of shares that take turns.

A share x is on for the part λ of the time. Its slacks x, z = λ − x / cap and w = 1 − λ have the
multipliers s₁, s₂ and s₃. With the amplitude r as a variable of its own, nothing is divided by λ:

    α r − value · p = s₁ − s₂ / cap,    ν − α r²/2 = s₂ − s₃,    x = r λ,
    Σ λ + idle − excess = 1.

Without δr, a share's matrix for (δx, δλ) is Σ dᵢ aᵢaᵢᵀ, with the gradients of the three slacks and
a₄ = (1, −r), d₄ = α / λ. Its inverse is Σ dᵢ nᵢnᵢᵀ / det for the normals nᵢ of the aᵢ. So each
share acts as four variables of `Coupled`, and no digits cancel.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.programs import Program
from .chunk import Chunk, Coupled


class PerspectiveChunk(Chunk):
    """`slacks` are all x, z and w, then the idle time and any excess; `free` are ν and all r."""

    def __init__(
        self, program: Program, rows: slice, points: int, size: float, drag: float
    ) -> None:
        self._values = np.array([share.value for share in program.shares])
        self._alpha, caps = program.column("curvature", rows), program.column("cap", rows)
        self._gain = np.sign(caps)  # a share without room has no effect
        caps = np.where(caps > 0, caps, size) + np.zeros(points)
        self._haste = 1 / caps
        spare = [(0.0, 1.0), (program.overlap, -1.0)][: 1 if program.overlap == np.inf else 2]
        self._spare_price, self._spare_load = np.array(spare).T[:, :, None]
        time, r = 1 / (len(caps) + 1), np.minimum(caps / 2, size)
        x, rest = time * r, time * np.arange(len(spare), 0, -1)[:, None] + np.zeros(points)
        slacks = np.vstack([x, time - x * self._haste, np.full_like(x, 1 - time), rest])
        self.drag = drag / slacks**2
        super().__init__(slacks, np.vstack([np.zeros(points), r]))

    def control(self) -> Array:
        return (self._gain * self._parts(self.slacks)[0]).T @ self._values

    def fit_duals(self, p: Array) -> None:
        r, alpha, haste = self.free[1:], self._alpha, self._haste
        surplus = self._gain * (self._values @ p.T) - alpha * r
        wanted = np.maximum(surplus, 0) / np.where(haste > 0, haste, 1 / r)
        worth = alpha / 2 * r**2 + wanted
        dearest = self._spare_price[1, 0] if len(self._spare_price) > 1 else np.inf
        self.free[0] = price = np.minimum(worth.max(axis=0), dearest)
        second = wanted + np.maximum(price - worth, 0)
        spare = self._spare_price + self._spare_load * price
        self.duals = np.maximum(
            np.vstack([second * haste - surplus, second, worth - price, spare]), 0
        )

    def linearise(self, p: Array) -> Array:
        (x, z, _, spare), r, haste = self._parts(self.slacks), self.free[1:], self._haste
        self._time, self._work = z + x * haste, self._gain * (self._values @ p.T)
        d1, d2, d3, spare_weights = self._parts(self.duals / self.slacks + self.drag)
        d4 = self._alpha / self._time
        det = (
            d1 * (d2 + d3 + d4 * r**2) + d2 * (d3 * haste**2 + d4 * (1 - r * haste) ** 2) + d3 * d4
        )
        freedom = np.vstack([d1 / det, d2 / det, d3 / det, d4 / det, 1 / spare_weights])
        zero, one, gain = np.zeros_like(r), np.ones_like(r), self._gain + 0 * r
        gains = np.vstack([zero, gain, gain, gain * r, 0 * spare])
        loads = np.vstack([one, haste, zero, one, self._spare_load + 0 * spare])
        values = np.vstack([*[self._values] * 4, np.zeros((len(spare), self._values.shape[1]))])
        misfit = self._time.sum(axis=0) + (self._spare_load * spare).sum(axis=0) - 1
        self._system = Coupled(values, gains, loads, freedom, np.inf, misfit)
        return self._system.derivative()

    def _aimed(self) -> Array:
        price, r, alpha, haste = self.free[0], self.free[1:], self._alpha, self._haste
        first, second, third, spare = self._parts(self._pushes)
        self._lag = self._parts(self.slacks)[0] / self._time - r
        amplitude = r + self._lag
        on_x = self._work - alpha * amplitude + first - second * haste
        on_time = alpha * r * (amplitude - r / 2) - price + second - third
        on_spare = spare - self._spare_price - self._spare_load * price
        self._pull = np.vstack(
            [on_time, on_x + haste * on_time, on_x, r * on_x + on_time, on_spare]
        )
        return self.control() + self._system.change(self._pull)

    def _changes(self, dp: Array) -> tuple[Array, Array]:
        moves, dprice = self._system.solve(self._pull, dp)
        r, haste = self.free[1:], self._haste
        m1, m2, m3, m4, dspare = np.split(moves, len(r) * np.arange(1, 5))
        dx, dtime = m2 + m3 + r * m4, m1 + haste * m2 + m4
        dz = m1 - haste * m3 + (1 - r * haste) * m4
        dr = ((1 - r * haste) * m2 + m3 - r * m1) / self._time + self._lag
        return np.vstack([dx, dz, -dtime, dspare]), np.vstack([dprice, dr])

    def _parts(self, rows: Array) -> list[Array]:
        return np.split(rows, len(self._values) * np.arange(1, 4))
