"""Constraints on the state and on integrals of the control, as users state them."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..basics.checks import real_array
from ..errors import InputError
from ..fem.interpolation import FieldData
from ..fem.regions import Where

type Bound = FieldData | Sequence[FieldData | None] | None


@dataclass(frozen=True, eq=False)
class StateBounds:
    """lower ≤ y ≤ upper at the nodes of a region, after each step in time.

    Args:
        lower, upper: A number, a field in any form of a target, a list with one of these or None
            for each component, or None.
        where: A region of any dimension; by default the whole mesh.
    """

    lower: Bound = None
    upper: Bound = None
    where: Where = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("StateBounds needs a lower or an upper bound")


@dataclass(frozen=True, eq=False)
class Budget:
    """lower ≤ ∫ weight · u ≤ upper, over the control's space and time. They may be equal.

    Args:
        lower, upper: Numbers, or None.
        weight: A number, one for each component, or a field or array like the control.
    """

    lower: float | None = None
    upper: float | None = None
    weight: FieldData = 1

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise InputError("Budget needs a lower or an upper limit")
        for name, limit in (("lower", self.lower), ("upper", self.upper)):
            if limit is not None and real_array(limit, name, allow_infinite=True).ndim:
                raise InputError(f"{name} of a Budget must be one number; give several budgets")


type Constraint = StateBounds | Budget
