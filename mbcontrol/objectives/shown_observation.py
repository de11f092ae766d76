"""What a result must know of its tracking term to be drawn, also after its model is closed."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..basics.checks import Array
from ..fem.space import Space


@dataclass(frozen=True, eq=False)
class Seen:
    """The owned nodes of a scalar space at which the target counts, as 1 and 0."""

    space: Any
    counts: Array

    @classmethod
    def where(cls, space: Space, diagonal: Array) -> Self | None:
        """From the diagonal of a norm's matrix; None if that is everywhere. Collective."""
        if not space.is_nodal:
            return None
        counts = (diagonal.reshape(-1, space.block) > 0).any(axis=1)
        if not space.comm.allreduce(not counts.all()):
            return None
        return cls(space.scalar, counts.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Readings:
    """The same on all ranks.

    Attributes:
        times: One without time, and only the last if nothing is known of the others.
        achieved, wanted: With the axes (time, sensor, component).
        final: The final target, with the axes (sensor, component).
    """

    names: list[str]
    points: Array
    times: Array
    achieved: Array
    wanted: Array | None
    final: Array | None


@dataclass(frozen=True, eq=False)
class ShownObservation:
    """Where and when the state is compared with the target.

    Attributes:
        final_target: A Function, unless sensors read it.
        is_only_final: Whether there is no other target.
    """

    region: Seen | None = None
    readings: Readings | None = None
    final_target: Any = None
    is_only_final: bool = False
