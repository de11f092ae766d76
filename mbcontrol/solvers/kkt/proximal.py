"""The KKT system of F(v) = −p·v + γ/2 ‖v − u‖², which decouples the points."""

import numpy as np

from ...basics.checks import Array


class Proximal:
    """With it, interior point steps centre the penalty's cone near u, from the control v."""

    def __init__(self, u: Array, p: Array, gamma: float, v: Array) -> None:
        self._gamma, self._v, self.p = gamma, v, p + gamma * (u - v)

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        matrices = np.eye(u.shape[1]) + self._gamma * derivative
        self._dv = np.linalg.solve(matrices, (u - self._v)[:, :, None])[:, :, 0]
        return -self._gamma * self._dv, 0.0, 0

    def move(self, length: float) -> float:
        self._v, self.p = self._v + length * self._dv, self.p - length * self._gamma * self._dv
        return length
