"""What every solver reports to the driver."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .._checks import Array


@dataclass(frozen=True)
class Stage:
    """The state after one γ, or after a batch of splitting iterations.

    Attributes:
        krylov: The Krylov iterations of each Newton step.
        objective: J of the control; an estimate unless the stage is the last.
        gap: Likewise, and None if the problem is not convex.
        notes: Further numbers for the history.
        is_certified: Whether objective and gap are exact although the stage has not converged.
        memory: Further arrays that a checkpoint needs, each with the ids of its rows.
    """

    gamma: float
    control: Array
    krylov: list[int]
    objective: float
    gap: float | None
    converged: bool
    notes: dict[str, Any] = field(default_factory=dict)
    memory: dict[str, tuple[Any, Array]] = field(default_factory=dict)
    is_certified: bool = False


@dataclass(frozen=True)
class Start:
    """Where a solver begins, if not from scratch. `gamma` is the last one that was solved."""

    control: Array | None = None
    gamma: float | None = None
    iterations: int = 0
    memory: dict[str, Array] = field(default_factory=dict)


# A solver yields stages until one has converged, or raises Breakdown.
type Stages = Iterator[Stage]
