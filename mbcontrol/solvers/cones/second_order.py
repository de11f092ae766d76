"""The central path of the total variation β Σ weight · |g|, where g = ∇u.

Each cell has s = (t, g) and z = (β, −ψ) in the second-order cone, with s ∘ z = (μ, 0) in its Jordan
product. The scaling is Nesterov and Todd's, in the formulas of Vandenberghe, "The CVXOPT linear and
quadratic cone program solvers".
"""

import numpy as np

from ...basics.checks import Array
from ..problem import dots
from .chunk import towards_centre


class SecondOrderCone:
    """This rank's cells; see `Cone`. Its derivative is the inverse one, of ψ with respect to g."""

    def __init__(self, beta: float, weights: Array) -> None:
        self._beta, self._weights, self.degree = beta, weights, float(weights.sum())

    def start(self, value: Array, mu: float) -> Array:
        margin = mu / self._beta
        heights = (margin + np.sqrt(margin**2 + 4 * dots(value, value))) / 2
        self._s = np.column_stack([heights, value])
        self._z = self._beta * _reflected(self._s) / heights[:, None]
        return -self._z[:, 1:]

    def state(self) -> Array:
        return np.hstack([self._s, self._z])

    def restore(self, state: Array) -> Array:
        self._s, self._z = np.hsplit(state, 2)
        return -self._z[:, 1:]

    def complementarity(self, length: float = 0.0) -> float:
        if length == 0:
            return float(self._weights @ dots(self._s, self._z))
        return float(self._weights @ dots(self._s + length * self._ds, self._z + length * self._dz))

    def linearise(self, dual: Array) -> Array:
        norms = _norm(self._s), _norm(self._z)
        s, z = self._s / norms[0], self._z / norms[1]
        gamma = np.sqrt((1 + dots(s, z)) / 2)[:, None]
        self._w, self._eta = (s + _reflected(z)) / (2 * gamma), np.sqrt(norms[0] / norms[1])
        # λ = W z, in a form that does not cancel near the cone's boundary.
        mixed = ((gamma + z[:, :1]) * s + (gamma + s[:, :1]) * z) / (s + z + 2 * gamma)[:, :1]
        self._size = np.sqrt(norms[0] * norms[1])
        self._point = self._size * np.hstack([gamma, mixed[:, 1:]])
        w = self._w[:, 1:]
        squares = dots(w, w)[:, None, None]
        along = w[:, :, None] * w[:, None] / np.where(squares > 0, squares, 1)
        return (np.eye(w.shape[1]) - along + along / (1 + 2 * squares)) / self._eta[:, None] ** 2

    def aim(self, mu: float | None) -> Array:
        self._drift = -self._s
        if mu is not None:
            wanted = -_product(*self._scaled_move())
            wanted[:, 0] += mu
            self._drift += self._push(wanted)
        return (self._s + self._drift)[:, 1:]

    def recentre(self, mu: float, length: float) -> Array:
        """Gondzio's correction acts on the two eigenvalues of the Jordan product."""
        if length > 0:
            trial = _product(*(self._point + length * move for move in self._scaled_move()))
            radii = np.linalg.norm(trial[:, 1:], axis=1, keepdims=True)
            high, low = (towards_centre(trial[:, :1] + sign * radii, mu) for sign in (1, -1))
            axes = trial[:, 1:] / np.where(radii > 0, radii, 1)
            self._amendment = self._push(np.hstack([high + low, (high - low) * axes]) / 2)
        else:
            self._amendment = -self._amendment
        self._drift = self._drift + self._amendment
        return (self._s + self._drift)[:, 1:]

    def move(self, change: Array) -> float:
        self._dz, w = np.column_stack([np.zeros(len(change)), -change]), self._w
        squared = 2 * w * dots(w, self._dz)[:, None] - _reflected(self._dz)
        self._ds = self._drift - self._eta**2 * squared
        return max(_steepness(self._s, self._ds), _steepness(self._z, self._dz))

    def advance(self, length: float) -> None:
        self._s, self._z = self._s + length * self._ds, self._z + length * self._dz

    def _scaled_move(self) -> tuple[Array, Array]:
        """W⁻¹ δs and W δz."""
        w, eta = self._w, self._eta
        return _rotated(_reflected(w), self._ds) / eta, eta * _rotated(w, self._dz)

    def _push(self, v: Array) -> Array:
        """W x for λ ∘ x = v: the δs that changes the scaled product by v."""
        point = self._point
        first = dots(_reflected(point), v)[:, None] / self._size**2
        x = np.hstack([first, (v - first * point)[:, 1:] / point[:, :1]])
        return self._eta * _rotated(self._w, x)


def _reflected(v: Array) -> Array:
    return np.hstack([v[:, :1], -v[:, 1:]])


def _norm(v: Array) -> Array:
    """√(v₀² − |v₁|²), which round-off must not make zero."""
    radii = np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
    return np.sqrt(np.maximum(v[:, :1] - radii, 1e-16 * radii) * (v[:, :1] + radii))


def _product(a: Array, b: Array) -> Array:
    return np.column_stack([dots(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]])


def _rotated(w: Array, v: Array) -> Array:
    """By the hyperbolic rotation that takes (1, 0) to w."""
    inner = dots(w[:, 1:], v[:, 1:])[:, None]
    rest = v[:, 1:] + (v[:, :1] + inner / (1 + w[:, :1])) * w[:, 1:]
    return np.hstack([w[:, :1] * v[:, :1] + inner, rest])


def _steepness(v: Array, dv: Array) -> float:
    """1 / the length at which v + length · dv would leave the cone."""
    norm = _norm(v)
    relative = _rotated(_reflected(v) / norm, dv) / norm
    return float(np.max(np.linalg.norm(relative[:, 1:], axis=1) - relative[:, 0], initial=0))
