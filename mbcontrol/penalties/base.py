"""What a solver needs to know about a pointwise penalty."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..basics.checks import Array, positive
from ..errors import InputError

if TYPE_CHECKING:
    from .modes import Modes

type Labels = NDArray[np.int64]
type Mask = NDArray[np.bool_]

SINGULAR = -1
FREE = -2


class Penalty(ABC):
    """A convex function g on Rᵐ, evaluated on the rows of (n, m) arrays.

    Everything revolves around the regularised inverse of its subdifferential,

        h_γ(q) = argmin_u  g(u) + γ|u|²/2 − q·u.

    A subclass gives `linearise`, `envelope` and `conjugate`; the rest follows from them.

    Attributes:
        dimension: m, or None if the penalty fits any number of components.
    """

    dimension: int | None = None
    _has_kinks = True  # otherwise Newton's method needs no regularisation, and γ may be 0

    @abstractmethod
    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        """h_γ(q) and its Newton derivative: arrays of shape (n, m) and (n, m, m)."""

    @abstractmethod
    def envelope(self, u: Array) -> Array:
        """g(u), the convex envelope of the wanted cost; infinite outside its domain."""

    @abstractmethod
    def conjugate(self, q: Array) -> Array:
        """g*(q) = sup_u q·u − g(u), which must be finite."""

    def yosida(self, q: Array, gamma: float) -> Array:
        """h_γ(q)."""
        return self.linearise(q, gamma)[0]

    def derivative(self, q: Array, gamma: float) -> Array:
        """The Newton derivative of h_γ: symmetric, with eigenvalues in [0, 1/γ]."""
        return self.linearise(q, gamma)[1]

    def prox(self, v: Array, step: float) -> Array:
        """The proximal map of step · g."""
        step = positive(step, "step")
        return self.yosida(self._rows(v) / step, 1 / step)

    def conjugate_prox(self, q: Array, gamma: float) -> Array:
        """The proximal map of γ g*."""
        return self._rows(q) - gamma * self.yosida(q, gamma)

    def classify(self, u: Array) -> Labels:
        """A label for each control value, negative where it lacks the wanted structure."""
        return np.zeros(len(u), dtype=np.int64)

    def active_set(self, q: Array, gamma: float) -> Labels:
        """The label of h_γ(q)."""
        return self.classify(self.yosida(q, gamma))

    def _densities(self, u: Array) -> dict[str, Array]:
        """Pointwise quantities whose integrals the result reports."""
        return {}

    def _modes(self) -> "Modes | None":
        """What a control is rounded to, if anything."""
        return None

    def _restricted(self, rows: NDArray[np.intp]) -> "Penalty":
        """The penalty for some of the control points; it matters only if it varies among them."""
        return self

    def _rows(self, points: ArrayLike) -> Array:
        array = np.asarray(points, dtype=float)
        if array.ndim != 2 or self.dimension not in (None, array.shape[1]):
            raise InputError(
                f"{type(self).__name__} takes arrays of shape (n, {self.dimension or 'm'}), "
                f"not {array.shape}"
            )
        if not np.isfinite(array).all():
            raise InputError(f"{type(self).__name__} was given NaN or infinite points")
        return array


def relaxation_densities(
    original: Array, *, switching: Any, free: Any, singular: Any, bound: Array
) -> dict[str, Array]:
    """What a nonconvex cost reports about its convex envelope, under the names of the result."""
    return {
        "original_objective": original,
        "switching_arc": switching,
        "free_arc": free,
        "singular_arc": singular,
        "suboptimality_bound": bound,
    }


def diagonal_blocks(slopes: Array) -> Array:
    """The (n, m, m) derivative of a map that acts on each component alone."""
    return slopes[:, :, None] * np.eye(slopes.shape[1])


def row_chunks(rows: int, width: int) -> list[slice]:
    """Slices of rows whose work arrays, `width` numbers to a row, stay in the cache."""
    size = max(64, 2**17 // max(width, 1))
    return [slice(start, start + size) for start in range(0, rows, size)]
