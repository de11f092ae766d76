"""What only some penalties can do. Others ask with `isinstance`."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from .base import Penalty
from .modes import Modes
from .programs import Program


@runtime_checkable
class Roundable(Protocol):
    def rounding_modes(self) -> Modes:
        """What a control is rounded to."""


@runtime_checkable
class Relaxation(Protocol):
    """The convex envelope of a cost whose own value is of interest."""

    def relaxation_densities(self, u: Array) -> dict[str, Array]:
        """Pointwise quantities whose integrals the result reports; see `named_densities`."""


@runtime_checkable
class HasProgram(Protocol):
    """It is a small convex program at each point, so an interior point method applies."""

    def quadratic_program(self, components: int) -> Program: ...


@runtime_checkable
class MayBeQuadratic(Protocol):
    def quadratic_weights(self) -> Any:
        """The α with which it is Σⱼ αⱼ uⱼ²/2 everywhere, or None."""


@runtime_checkable
class HasBounds(Protocol):
    """Its bounds may be fields, which have values only at a model's control points."""

    def given_bounds(self) -> dict[str, Any]:
        """`lower` and `upper`."""

    def with_bounds(self, lower: Array, upper: Array, noise: float) -> Penalty:
        """A copy with their values: one, one for each component, or a row for each point.

        `noise` is the round-off that the values of a field may have.
        """


def restricted(penalty: Penalty, rows: NDArray[np.intp]) -> Penalty:
    """The penalty for those of this rank's points alone, if it differs from point to point."""
    # Unlike isinstance, this sees through the stand-in for a user's class in a parallel solve.
    restrict = getattr(penalty, "restricted_to", None)
    return penalty if restrict is None else restrict(rows)


def named_densities(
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
