"""The central path of a perspective reformulation.

A variable x has the convex weight λ. Its slacks x, z = λ − x / upper and w = 1 − λ have the
multipliers s₁, s₂ and s₃. With the amplitude r as a variable of its own, nothing is divided by λ:

    α r − value · p = s₁ − s₂ / upper,    ν − α r²/2 = s₂ − s₃,    x = r λ,
    Σ λ + deficit − excess = 1.

Without δr, the Hessian for (δx, δλ) is Σ dᵢ aᵢaᵢᵀ, with the gradients of the three slacks and
a₄ = (1, −r), d₄ = α / λ. Its inverse is Σ dᵢ nᵢnᵢᵀ / det for the normals nᵢ of the aᵢ. So each
pair (x, λ) acts as four variables of a `CoupledSystem`, and no digits cancel.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.programs import Program
from .chunk import Chunk, CoupledSystem


class PerspectiveChunk(Chunk):
    """`slacks` are all x, z and w, then those of the coupling row: the deficit and any excess.

    `free` are ν and all r.
    """

    def __init__(
        self, program: Program, rows: slice, points: int, size: float, regularisation: float
    ) -> None:
        super().__init__(program, rows)
        upper = np.where(self._upper > 0, self._upper, size) + np.zeros(points)
        self._inverse_upper = 1 / upper
        terms = [(0.0, 1.0), (program.overlap, -1.0)][: 1 if program.overlap == np.inf else 2]
        self._row_cost, self._row_sign = np.array(terms).T[:, :, None]
        weight, r = 1 / (len(upper) + 1), np.minimum(upper / 2, size)
        x, row = weight * r, weight * np.arange(len(terms), 0, -1)[:, None] + np.zeros(points)
        slacks = np.vstack([x, weight - x * self._inverse_upper, np.full_like(x, 1 - weight), row])
        self.regularisation = regularisation / slacks**2
        self._start_at(slacks, np.vstack([np.zeros(points), r]))

    def fit_duals(self, p: Array) -> None:
        r, alpha, c = self.free[1:], self._curvature, self._inverse_upper
        descent = self._pairing(p) - alpha * r
        least_s2 = np.maximum(descent, 0) / np.where(c > 0, c, 1 / r)
        break_even = alpha / 2 * r**2 + least_s2  # the ν at which s₃ vanishes
        overlap = self._row_cost[1, 0] if len(self._row_cost) > 1 else np.inf
        self.free[0] = nu = np.minimum(break_even.max(axis=0), overlap)
        s2 = least_s2 + np.maximum(nu - break_even, 0)
        row = self._row_cost + self._row_sign * nu
        self.duals = np.maximum(np.vstack([s2 * c - descent, s2, break_even - nu, row]), 0)

    def linearise(self, p: Array) -> Array:
        (x, z, _, row), r, c = self._parts(self.slacks), self.free[1:], self._inverse_upper
        self._weight, self._paired = z + x * c, self._pairing(p)
        d1, d2, d3, d_row = self._parts(self.duals / self.slacks + self.regularisation)
        d4 = self._curvature / self._weight
        det = d1 * (d2 + d3 + d4 * r**2) + d2 * (d3 * c**2 + d4 * (1 - r * c) ** 2) + d3 * d4
        inverse_hessian = np.vstack([d1 / det, d2 / det, d3 / det, d4 / det, 1 / d_row])
        zero, one, mask = np.zeros_like(r), np.ones_like(r), self._mask + 0 * r
        scale = np.vstack([zero, mask, mask, mask * r, 0 * row])
        coupling = np.vstack([one, c, zero, one, self._row_sign + 0 * row])
        values = np.vstack([*[self._values] * 4, np.zeros((len(row), self._values.shape[1]))])
        residual = self._weight.sum(axis=0) + (self._row_sign * row).sum(axis=0) - 1
        self._system = CoupledSystem(values, scale, coupling, inverse_hessian, np.inf, residual)
        return self._system.derivative()

    def _right_hand_side(self) -> Array:
        nu, r, alpha, c = self.free[0], self.free[1:], self._curvature, self._inverse_upper
        first, second, third, row = self._parts(self._centring)
        self._amplitude_residual = self._x / self._weight - r
        amplitude = r + self._amplitude_residual
        on_x = self._paired - alpha * amplitude + first - second * c
        on_weight = alpha * r * (amplitude - r / 2) - nu + second - third
        on_row = row - self._row_cost - self._row_sign * nu
        return np.vstack([on_weight, on_x + c * on_weight, on_x, r * on_x + on_weight, on_row])

    def _changes(self, step: Array) -> tuple[Array, Array]:
        r, c = self.free[1:], self._inverse_upper
        m1, m2, m3, m4, drow = np.split(step, len(r) * np.arange(1, 5))
        dx, dweight = m2 + m3 + r * m4, m1 + c * m2 + m4
        dz = m1 - c * m3 + (1 - r * c) * m4
        dr = ((1 - r * c) * m2 + m3 - r * m1) / self._weight + self._amplitude_residual
        return np.vstack([dx, dz, -dweight, drow]), dr

    def _parts(self, rows: Array) -> list[Array]:
        return np.split(rows, len(self._values) * np.arange(1, 4))
