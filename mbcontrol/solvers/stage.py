"""What every solver reports to the driver."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ..basics.checks import Array
from .certificate import Certificate


@dataclass(frozen=True)
class Stage:
    """The state after one γ, or after a batch of splitting iterations.

    Attributes:
        krylov: The Krylov iterations of each Newton step.
        objective, estimate: J of the control and its distance from optimality, as the solver
            sees them without solving any equation anew.
        certify: Solves them, if the solve should end here.
        notes: Further numbers for the history.
        memory: Further arrays that a checkpoint needs, each with the ids of its rows.
        dual: The estimate of the residual on which `estimate` rests, if the solver tells it.
    """

    gamma: float
    control: Array
    krylov: list[int]
    objective: float
    estimate: float
    certify: Callable[[], Certificate]
    converged: bool
    notes: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, tuple[Any, Array]] = field(default_factory=dict)
    dual: Array | None = None


@dataclass(frozen=True)
class Start:
    """Where a solver begins, if not from scratch.

    Attributes:
        gamma: The last one that was solved.
        multipliers: A guess of those of the constraints' rows.
    """

    control: Array | None = None
    gamma: float | None = None
    iterations: int = 0
    memory: dict[str, Array] = field(default_factory=dict)
    multipliers: Array | None = None


# A solver yields stages until one has converged, or raises Breakdown.
type Stages = Iterator[Stage]
