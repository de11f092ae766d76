"""The multibang penalty of Clason, Tameling and Wirth, for any finite set."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..basics.checks import Array, count, positive, real_array
from ..errors import InputError
from .base import SINGULAR, Labels, Penalty, row_chunks
from .lattice import Lattice
from .modes import Values
from .programs import Program
from .triangulated import Triangulated

MOST_VALUES = 2000
MOST_COMPONENTS = 6


class Multibang(Penalty):
    """The convex envelope of α c(v) on the admissible values v, and infinity elsewhere.

    Args:
        values: K numbers, or K vectors with up to six components.
        alpha: The weight α ≥ 0. With zero, the control is free within the values' convex hull.
        costs: c(v) for each value; |v|²/2 by default. A value whose cost lies above the envelope
            of the others is never chosen.

    `classify` gives the index of the value taken, and −1 off the set.
    """

    def __init__(self, values: ArrayLike, alpha: float, *, costs: ArrayLike | None = None) -> None:
        self.alpha = positive(alpha, "alpha", or_zero=True)
        self.values = admissible_values(values)
        self.dimension = self.values.shape[1]
        self.costs = (
            (self.values**2).sum(axis=1) / 2 if costs is None else real_array(costs, "costs")
        )
        if self.costs.shape != (len(self.values),):
            raise InputError(f"costs must be {len(self.values)} numbers, one for each value")
        self.values.flags.writeable = self.costs.flags.writeable = False
        self._weighted_costs = self.alpha * self.costs
        lattice = Lattice.of(self.values, self._weighted_costs) if self.dimension > 3 else None
        self._envelope = lattice or Triangulated(self.values, self._weighted_costs)
        self._tree = KDTree(self.values)

    def yosida(self, q: Array, gamma: float) -> Array:
        return self._envelope.minimise(self._rows(q), positive(gamma, "gamma"))

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        return self._envelope.linearise(self._rows(q), positive(gamma, "gamma"))

    def envelope(self, u: Array) -> Array:
        return self._envelope.height(self._rows(u))

    def conjugate(self, q: Array) -> Array:
        q = self._rows(q)
        maxima = np.empty(len(q))
        for rows in row_chunks(len(q), len(self.values)):
            maxima[rows] = (self.values @ q[rows].T - self._weighted_costs[:, None]).max(axis=0)
        return maxima

    def classify(self, u: Array) -> Labels:
        tolerance = 1e-14 * np.abs(self.values).max()
        distance, nearest = self._tree.query(
            self._rows(u), distance_upper_bound=2 * tolerance + 1e-150
        )
        return np.where(distance <= tolerance, nearest, SINGULAR)

    def quadratic_program(self, components: int) -> Program:
        return self._envelope.program()

    def rounding_modes(self) -> Values:
        if self.alpha == 0:  # all mixtures are free then, and those of neighbours round best
            return Multibang(self.values, 1.0).rounding_modes()
        return Values(self.values, self._weighted_costs, self._envelope)


def admissible_values(values: ArrayLike) -> Array:
    """The values as a checked (K, m) array."""
    array = real_array(values, "the admissible values")
    if array.size == 0:
        raise InputError("the set of admissible values is empty")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] > MOST_COMPONENTS:
        raise InputError(
            "the admissible values must be a list of numbers or of vectors of dimension 1 to "
            f"{MOST_COMPONENTS}, not an array of shape {array.shape}"
        )
    if len(array) > MOST_VALUES:
        raise InputError(f"the set has {len(array)} admissible values; the limit is {MOST_VALUES}")
    return array


def radial_set(phases: int, magnitude: float = 1.0) -> Array:
    """The origin, then `phases` vectors of one magnitude at the angles −π + 2πk/phases.

    Args:
        phases: The number of directions.
        magnitude: The length of each vector.
    """
    if count(phases, "phases") >= MOST_VALUES:
        raise InputError(f"phases is {phases}; the limit is {MOST_VALUES - 1}")
    angles = -np.pi + 2 * np.pi * np.arange(phases) / phases
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    ring[np.abs(ring) < 1e-15] = 0
    return np.vstack([[0.0, 0.0], positive(magnitude, "magnitude") * ring])


def concentric_set() -> Array:
    """The corners (±1, ±1) and (±2, ±2) of two concentric squares."""
    corners = np.array([[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]])
    return np.vstack([corners, 2 * corners])
