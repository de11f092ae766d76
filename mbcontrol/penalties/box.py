"""What all penalties with bounds share: the bounds may differ by component, and by point."""

import copy
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..basics.checks import Array, positive, real_array
from ..errors import InputError
from .base import Mask, Penalty

# Numbers, or a field: a Function, UFL, a Trajectory, a callable, or an array like the control.
type Bound = ArrayLike | Callable[..., Any] | list[Any] | None


class Boxed(Penalty):
    """A penalty with the weights α ≥ 0, which is infinite outside lower ≤ u ≤ upper.

    Attributes:
        alpha: A number, or an array with one for each component.
        lower, upper: Arrays, or the fields as they were given.
    """

    def __init__(self, alpha: ArrayLike, lower: Bound, upper: Bound) -> None:
        self.alpha, self._fixed_dimension = checked_weights(alpha), self.dimension
        self.lower, self.upper = _kept(lower, "lower", -np.inf), _kept(upper, "upper", np.inf)
        self._bounds: tuple[Array, Array] | None = None
        self._fault = "its bounds are fields, which get their values from the model in a solve"
        if any(callable(b) or isinstance(b, list) for b in (self.lower, self.upper)):
            self.dimension = self._dimension_with()
            return
        try:
            self._set_bounds(self.lower, self.upper)
        except InputError as error:
            # An array may be one rank's part of a field, and only a solve can raise on all ranks.
            is_array = any(isinstance(b, np.ndarray) and b.ndim for b in (lower, upper))
            if not (is_array or max(self.lower.ndim, self.upper.ndim) > 1):
                raise
            self._fault = str(error)

    def given_bounds(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    def with_bounds(self, lower: Array, upper: Array, noise: float) -> Self:
        if noise:
            lower, upper = self._without_round_off(lower, upper, noise)
        placed = copy.copy(self)
        placed._set_bounds(lower, upper)  # noqa: SLF001
        return placed

    def restricted_to(self, rows: NDArray[np.intp]) -> Self:
        if all(bound.ndim < 2 for bound in self._box):
            return self
        lower, upper = (bound[rows] if bound.ndim == 2 else bound for bound in self._box)
        part = copy.copy(self)
        part._bounds = lower, upper  # noqa: SLF001
        return part

    @property
    def _box(self) -> tuple[Array, Array]:
        if self._bounds is None:
            raise InputError(f"{type(self).__name__} cannot be evaluated: {self._fault}")
        return self._bounds

    @property
    def _has_bounds(self) -> bool:
        """The same on all ranks, whatever their points."""
        return self._bounds is None or any(b.ndim == 2 or np.isfinite(b).any() for b in self._box)

    def _inside(self, u: Array) -> Mask:
        lower, upper = self._box
        return ((lower <= u) & (u <= upper)).all(axis=1)

    def _rows(self, points: ArrayLike) -> Array:
        array = super()._rows(points)
        for bound in self._box:
            if bound.ndim == 2 and len(bound) != len(array):
                raise InputError(f"the bounds belong to {len(bound)} points, not to {len(array)}")
        return array

    def _without_round_off(self, lower: Array, upper: Array, noise: float) -> tuple[Array, Array]:
        """Bounds such as 0 and sin(2πx) cross by round-off where they meet."""
        crossed = (upper < lower) & (lower <= upper + noise)
        return lower, np.where(crossed, lower, upper)

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        rows = {len(bound) for bound in (lower, upper) if bound.ndim > 1}
        if len(rows) > 1 or max(lower.ndim, upper.ndim) > 2:
            raise InputError(f"lower and upper have the shapes {lower.shape} and {upper.shape}")
        dimension = self._dimension_with(lower, upper)
        for name, bound in (("lower", lower), ("upper", upper)):
            if np.isnan(bound).any():
                raise InputError(f"{name} must not contain NaN")
        self._check(*np.broadcast_arrays(lower, upper, self.alpha))
        self._bounds, self.dimension = (lower, upper), dimension

    def _check(self, lower: Array, upper: Array, alpha: Array) -> None:
        """The three have one shape."""
        if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            raise InputError(f"no value lies between {_first(empty, lower, upper)}")
        if ((alpha == 0) & (np.isinf(lower) | np.isinf(upper))).any():
            raise InputError(
                f"{type(self).__name__} needs finite lower and upper bounds, or alpha > 0: "
                "otherwise nothing keeps the control bounded, and no function need be the best"
            )

    def _dimension_with(self, *bounds: Array) -> int | None:
        lengths = {np.shape(each)[-1] for each in (self.alpha, *bounds) if np.ndim(each)}
        if len(lengths := lengths | ({self._fixed_dimension or 0} - {0})) > 1:
            raise InputError(
                "alpha, lower and upper must be numbers, or one number for each component, but "
                f"the counts {' and '.join(map(str, sorted(lengths)))} disagree"
            )
        return lengths.pop() if lengths else None


class BoxedAboutZero(Boxed):
    """Each component can be off, so zero lies between its bounds."""

    def _check(self, lower: Array, upper: Array, alpha: Array) -> None:
        super()._check(lower, upper, alpha)
        if (stuck := (lower > 0) | (upper < 0)).any():
            raise InputError(
                f"{type(self).__name__} switches components off, so zero must lie between the "
                f"bounds, but they are {_first(stuck, lower, upper)}"
            )

    def _without_round_off(self, lower: Array, upper: Array, noise: float) -> tuple[Array, Array]:
        return (
            np.where((lower > 0) & (lower <= noise), 0.0, lower),
            np.where((upper < 0) & (upper >= -noise), 0.0, upper),
        )

    def _bound(self, direction: Array) -> Array:
        """The size of each entry's bound on the side that has that sign."""
        lower, upper = self._box
        return np.abs(np.where(direction < 0, lower, upper))

    def _bounds_along_axes(self, components: int) -> Array:
        """Their sizes, with a column for each direction in the order of `along_axes`."""
        lower, upper, _ = np.broadcast_arrays(*self._box, np.zeros(components))
        return np.abs(np.concatenate([upper, lower], axis=-1))

    def _arguments(self) -> list[str]:
        unused = () if self._has_bounds else ("lower", "upper")
        return [name for name in super()._arguments() if name not in unused]


def checked_weights(alpha: Any) -> Any:
    if not (isinstance(alpha, (list, tuple)) or (isinstance(alpha, np.ndarray) and alpha.ndim)):
        return positive(alpha, "alpha", or_zero=True)
    if len(alpha) == 0:
        raise InputError("alpha must be a number, or one number for each component")
    return np.array([positive(entry, "each alpha", or_zero=True) for entry in alpha])


def _kept(bound: Any, name: str, default: float) -> Any:
    if callable(bound):
        return bound
    if isinstance(bound, (list, tuple)) and any(map(callable, bound)):
        if not all(callable(entry) or isinstance(entry, numbers.Real) for entry in bound):
            raise InputError(f"{name} must have a number or a field for each component")
        return list(bound)
    if isinstance(bound, np.ndarray) and bound.dtype.kind == "f":
        return bound.astype(float)
    return real_array(default if bound is None else bound, name, allow_infinite=True)


def _first(faulty: Mask, lower: Array, upper: Array) -> str:
    where = " at some control points" if faulty.ndim == 2 else ""
    return f"lower = {lower[faulty][0]} and upper = {upper[faulty][0]}{where}"
