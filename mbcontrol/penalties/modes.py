"""A relaxed control as a mixture of modes that hardware can apply."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..basics.checks import Array
from .hull import LowerHull

type Indices = NDArray[np.intp]


class Modes(Protocol):
    def mixture(self, u: Array) -> tuple[Indices, Array]:
        """For each row a few modes, and how much of each it holds. Admissible rows hold one."""

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        """The control in a mode whose mixture is u, where the negative gradient is p."""

    def nearest(self, u: Array) -> Array:
        """The closest admissible control."""


class Values:
    """Each mode is an admissible value that lies on the convex envelope."""

    def __init__(self, values: Array, prices: Array, hull: LowerHull) -> None:
        self._values, self._hull = values, hull
        on_envelope = prices <= hull.height(values) + 1e-9 * np.abs(prices).max()
        self._usable = np.flatnonzero(on_envelope)
        self._tree = KDTree(values[self._usable])

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        distance, closest = self._tree.query(u)
        modes = np.repeat(self._usable[closest, None], self._hull.simplices.shape[1], axis=1)
        amounts = np.zeros(modes.shape)
        amounts[:, 0] = 1
        between = distance > 0
        modes[between], amounts[between] = self._hull.mixture(u[between])
        return modes, amounts

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        return self._values[modes]

    def nearest(self, u: Array) -> Array:
        return self._values[self._usable[self._tree.query(u)[1]]]


class OneComponent:
    """In mode j only the j-th component acts, with the strength |u|₁ of them all."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        return np.broadcast_to(np.arange(u.shape[1]), u.shape), np.abs(u)

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        rows, strength = np.arange(len(u)), np.abs(u).sum(axis=1)
        own = u[rows, modes]
        # A component that is forced on takes the amplitude that would be best for it alone.
        forced = np.clip(p[rows, modes] / self._alpha, -strength, strength)
        control = np.zeros_like(u)
        control[rows, modes] = np.where(own != 0, np.sign(own) * strength, forced)
        return control

    def nearest(self, u: Array) -> Array:
        return np.where(np.arange(u.shape[1]) == np.abs(u).argmax(axis=1)[:, None], u, 0.0)
