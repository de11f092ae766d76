"""A relaxed control as a mixture of modes that hardware can apply."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..basics.checks import Array
from ..errors import InputError
from .base import Penalty
from .fixed_charge import quotient
from .lattice import Lattice
from .triangulated import Triangulated

type Indices = NDArray[np.intp]


class Modes(Protocol):
    """What a control is rounded to, by number.

    Attributes:
        curvature: None if a mode is one value. Otherwise it is a segment, with this α.
        is_separate: Whether each entry of a control has a mode, and not each row. Arrays of modes
            then count the entries, row by row.
        most_on: How many entries of a row may be in the mode 1, if that is limited.
    """

    curvature: Array | float | None = None
    is_separate: bool = False
    most_on: int | None = None

    def parts(self, components: int) -> int:
        """The modes of a row."""
        return components if self.is_separate else 1

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        """For each row a few modes, and how much of each it holds. Admissible rows hold one."""

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        """The control in a mode whose mixture is u, where the negative gradient is p."""

    def nearest(self, u: Array) -> Indices:
        """The mode of the closest admissible control."""

    def usable(self, components: int) -> Indices:
        """The modes that may be chosen, the same on all ranks."""

    def ends(self, modes: Indices, components: int) -> tuple[Array, Array]:
        """The least and the greatest control that each row can have in its mode."""

    def each(self, given: Any, components: int) -> list[Any]:
        """For each mode its entry in a user's list or dict, or None; or that for each part."""


def _listed(given: Any, length: int, what: str) -> list[Any]:
    if isinstance(given, Mapping) or len(given) != length:
        raise InputError(f"dwell_time must be one number, or a list with one for each {what}")
    return list(given)


class Values(Modes):
    """Each mode is an admissible value that lies on the convex envelope."""

    def __init__(self, values: Array, costs: Array, hull: Triangulated | Lattice) -> None:
        self._values, self._hull = values, hull
        on_envelope = costs <= hull.height(values) + 1e-9 * np.abs(costs).max()
        self._usable = np.flatnonzero(on_envelope)
        self._tree = KDTree(values[self._usable])

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        distance, closest = self._tree.query(u)
        between = distance > 0
        corners, weights = self._hull.mixture(u[between])
        modes = np.repeat(self._usable[closest, None], corners.shape[1], axis=1)
        amounts = np.zeros(modes.shape)
        amounts[:, 0] = 1
        modes[between], amounts[between] = corners, weights
        return modes, amounts

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        return self._values[modes]

    def nearest(self, u: Array) -> Indices:
        return self._usable[self._tree.query(u)[1]]

    def usable(self, components: int) -> Indices:
        return self._usable

    def ends(self, modes: Indices, components: int) -> tuple[Array, Array]:
        return self._values[modes], self._values[modes]

    def each(self, given: Any, components: int) -> list[Any]:
        if not isinstance(given, Mapping):
            return _listed(given, len(self._values), "of the penalty's values")
        entries = {tuple(np.ravel(key).tolist()): entry for key, entry in given.items()}
        found = [entries.pop(tuple(value), None) for value in self._values.tolist()]
        if entries:
            raise InputError(
                f"dwell_time names {next(iter(entries))}, which is no admissible value"
            )
        return found


class Corners(Modes):
    """Each component is off or at a bound. A mode has a digit for each, which counts its levels.

    Args:
        levels: The increasing values of a component: the axes are (point or one, level, component).
        off: Which of the levels that is.
    """

    def __init__(self, levels: Array, off: int) -> None:
        self._levels, self._off, self._base = levels, off, levels.shape[1]

    def _places(self, components: int) -> Indices:
        return self._base ** np.arange(components)

    def _digits(self, modes: Indices, components: int) -> Indices:
        return modes[:, None] // self._places(components) % self._base

    def _at(self, digits: Indices) -> Array:
        levels = np.broadcast_to(self._levels, (len(digits), self._base, digits.shape[1]))
        return np.take_along_axis(levels, digits[:, None], axis=1)[:, 0]

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        """The components step up one after another, the nearest to its next level first."""
        below = (u[:, None] > self._levels[:, 1:]).sum(axis=1).clip(max=self._base - 2)
        floor, ceiling = self._at(below), self._at(below + 1)
        weights = quotient(u - floor, ceiling - floor).clip(0, 1)
        order, places = np.argsort(-weights, axis=1, kind="stable"), self._places(u.shape[1])
        modes = np.column_stack([below @ places, places[order]]).cumsum(axis=1)
        return modes, -np.diff(np.take_along_axis(weights, order, axis=1), prepend=1, append=0)

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        return self.ends(modes, u.shape[1])[0]

    def nearest(self, u: Array) -> Indices:
        return np.abs(u[:, None] - self._levels).argmin(axis=1) @ self._places(u.shape[1])

    def usable(self, components: int) -> Indices:
        return np.arange(self._base**components)

    def ends(self, modes: Indices, components: int) -> tuple[Array, Array]:
        return (values := self._at(self._digits(modes, components))), values

    def each(self, given: Any, components: int) -> list[Any]:
        if isinstance(given, Mapping) and set(given) <= {"off", "on"}:
            given = [given.get("off"), given.get("on")]
        off, on = _listed(given, 2, "of off and on")
        is_off = (self._digits(self.usable(components), components) == self._off).all(axis=1)
        return [off if each else on for each in is_off]

    def count(self, components: int) -> int:
        return int(self._base**components)

    def separated(self) -> "Separate":
        """The same controls, without a list of all combinations."""
        return Separate(self._levels, self._off)


class Separate(Modes):
    """Each component has a mode of its own, which counts its levels.

    Args:
        levels, off: As for `Corners`.
        signs: Factors of each component's levels.
    """

    is_separate = True

    def __init__(
        self, levels: Array, off: int, signs: Array | float = 1.0, most_on: int | None = None
    ) -> None:
        self._levels, self._off, self._signs, self.most_on = levels, off, signs, most_on

    def _scalar(self, rows: int, components: int) -> Corners:
        """For all entries in one column."""
        count = self._levels.shape[1]
        levels = np.broadcast_to(self._levels, (rows, count, components))
        return Corners(levels.swapaxes(1, 2).reshape(-1, count, 1), self._off)

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        return self._scalar(*u.shape).mixture((self._signs * u).reshape(-1, 1))

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        return self.ends(modes, u.shape[1])[0]

    def nearest(self, u: Array) -> Indices:
        modes = self._scalar(*u.shape).nearest((self._signs * u).reshape(-1, 1))
        if self.most_on is None:
            return modes
        order = np.argsort(-self._signs * u / self._levels[:, 1], axis=1, kind="stable")
        return modes * (np.argsort(order, axis=1) < self.most_on).ravel()

    def usable(self, components: int) -> Indices:
        return np.arange(self._levels.shape[1])

    def ends(self, modes: Indices, components: int) -> tuple[Array, Array]:
        sizes = self._scalar(len(modes) // components, components).ends(modes, 1)[0]
        return (values := self._signs * sizes.reshape(-1, components) + 0.0), values

    def each(self, given: Any, components: int) -> list[Any]:
        if isinstance(given, Mapping):
            return Corners(self._levels, self._off).each(given, 1)
        return [[each] * self._levels.shape[1] for each in _listed(given, components, "actuator")]


class OneComponent(Modes):
    """In mode j only the j-th component acts, at its amplitude in the perspective reformulation.

    Args:
        bound: Gives the largest size that each entry may have with its sign.
        amplitudes: Gives them for a control. With one α and no bounds, each is |u|₁.
        within: Gives the penalty on the amplitudes alone, between bounds for each point.
    """

    def __init__(
        self,
        alpha: Array | float,
        bound: Callable[[Array], Array],
        amplitudes: Callable[[Array], Array],
        within: Callable[[Array, Array], Penalty],
    ) -> None:
        self._alpha, self._bound, self._amplitudes, self.within = alpha, bound, amplitudes, within
        self.curvature = alpha

    def mixture(self, u: Array) -> tuple[Indices, Array]:
        # The convex weights, times |u|₁.
        amounts = np.abs(u) * quotient(np.abs(u).sum(axis=1, keepdims=True), self._amplitudes(u))
        return np.broadcast_to(np.arange(u.shape[1]), u.shape), amounts

    def value(self, u: Array, p: Array, modes: Indices) -> Array:
        strength = np.abs(u).sum(axis=1, keepdims=True)
        own = np.where(np.abs(u) == strength, u, np.sign(u) * self._amplitudes(u))
        # A component that is forced on takes the amplitude that would be best for it alone.
        forced = np.sign(p) * np.minimum(quotient(np.abs(p), self._alpha, np.inf), strength)
        control = np.where(u != 0, own, forced)
        control = np.sign(control) * np.minimum(np.abs(control), self._bound(control)) + 0.0
        return np.where(np.arange(u.shape[1]) == modes[:, None], control, 0.0)

    def nearest(self, u: Array) -> Indices:
        return np.abs(u).argmax(axis=1)

    def usable(self, components: int) -> Indices:
        return np.arange(components)

    def ends(self, modes: Indices, components: int) -> tuple[Array, Array]:
        is_on = np.arange(components) == modes[:, None]
        lower, upper = (
            np.where(is_on, s * self._bound(s * np.ones(is_on.shape)), 0.0) for s in (-1, 1)
        )
        return lower + 0.0, upper

    def each(self, given: Any, components: int) -> list[Any]:
        return _listed(given, components, "actuator")
