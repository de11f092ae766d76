"""What the Newton methods ask of a KKT system.

Semismooth Newton and the interior point method both linearise each term of the problem to

    value + δvalue = aim + D δdual,

and the system sees nothing else of it. The penalty's value is u, and its dual is p = −∇F.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ...basics.checks import Array
from ..certificate import Certificate


@dataclass
class Term:
    """A term beside the penalty. The method sets `derivative` and `aim`, and the system the rest.

    Attributes:
        dual, change: Its multipliers, and their part of the last direction.
    """

    dual: Array
    derivative: Array = field(init=False)
    aim: Array = field(init=False)
    change: Array = field(init=False)


class KKTSystem(Protocol):
    """Keeps the iterate's state and adjoint. Collective."""

    p: Array

    def direction(self, u: Array, derivative: Array, rtol: float) -> tuple[Array, float, int]:
        """For the penalty's aim u and its D: δp, ‖δy‖² and the Krylov iterations."""

    def move(self, length: float) -> float:
        """Add that multiple of the last direction, or less if the model asks; returns which."""


class ModelSystem(KKTSystem, Protocol):
    """That of a model, which can tell how good its iterate is."""

    def tracking(self) -> float:
        """F at the iterate's state."""

    def certifier(self, u: Array, rtol: float) -> Callable[[], Certificate]:
        """A function for the certificate that the present duals give for u.

        If they have not moved by then, the call may also rid p of the errors that it has gathered.
        """


class Standing(NamedTuple):
    """A control, its objective and the error in its optimality conditions, but for constraints."""

    control: Array
    objective: float
    error: float


class TermSystem(ModelSystem, Protocol):
    """One that also takes the terms "rows", of the constraints, and "flux", of total variation.

    Attributes:
        is_rough: Whether its solves gain only a few digits, and need regularisation for that.
    """

    terms: dict[str, Term]
    is_rough: bool

    def start(self, duals: dict[str, Array]) -> None:
        """With these for the terms, and the adjoint that fits them."""

    def values(self, u: Array) -> dict[str, Array]:
        """Of each term, for the iterate's state and for the control that belongs to it."""

    def ranges(self, u: Array) -> Array:
        """See `ConstraintRows.ranges`."""

    def standing(self, u: Array) -> Standing:
        """Of the iterate, where the penalty's cone has the control u."""

    def destroy(self) -> None: ...
