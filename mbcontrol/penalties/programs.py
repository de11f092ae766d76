"""A penalty as a small quadratic program at each point, for the interior point method."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..basics.checks import Array


class Variable(NamedTuple):
    """0 ≤ x ≤ upper, which adds x·value to u and cost·x + curvature·x²/2 to the objective.

    `coupling` is its coefficient in the program's coupling row. The cost and the upper bound may
    have an entry for each point, and such a bound may be zero.
    """

    value: Array
    cost: Array | float = 0.0
    curvature: float = 0.0
    upper: Array | float = np.inf
    coupling: float = 0.0


@dataclass(frozen=True)
class Program:
    """g(u) is, up to a constant, the least cost of variables with Σ x·value = u − origin.

    One row couples them, through the further cost penalty_parameter/2 · (Σ coupling·x − level)².
    An infinite parameter makes that an equality constraint, and then all its coefficients must be
    1, as for convex weights. The origin may have a row for each point.

    With an `overlap` it is a perspective reformulation instead, without linear costs or that row.
    Each variable has a weight λ ≤ 1, such that x ≤ λ·upper costs curvature·x²/(2λ). The excess of
    Σ λ over 1 costs `overlap` per unit, which may be infinite.
    """

    variables: list[Variable]
    origin: Array
    penalty_parameter: float = 0.0
    level: float = 0.0
    overlap: float | None = None

    @property
    def width(self) -> int:
        """The unknowns of the Newton system at each point."""
        return len(self.variables) * (1 if self.overlap is None else 4)

    def column(self, name: str, rows: slice) -> Array:
        """That field with a row for each variable: one entry, or one for each such point."""
        entries = [np.asarray(getattr(variable, name), dtype=float) for variable in self.variables]
        return np.array(np.broadcast_arrays(*(e[rows] if e.ndim else e[None] for e in entries)))


def along_axes(components: int, **columns: Array | float) -> list[Variable]:
    """A variable along each axis, then one against each, except those that are bounded by zero.

    The last index of each argument counts these variables.
    """
    variables = []
    for k, value in enumerate(np.vstack([np.eye(components), -np.eye(components)])):
        own: dict[str, Any] = {
            name: np.take(column, k, axis=-1) if np.ndim(column) else column
            for name, column in columns.items()
        }
        variables.append(Variable(value, **own))
    return [variable for variable in variables if np.ndim(variable.upper) or variable.upper > 0]


def along_graph(corners: Iterable[tuple[float, float]]) -> Program:
    """For a scalar penalty whose subdifferential is the polygon through the points (u, q)."""
    u, q = np.array(list(corners)).T
    pieces = zip(q[:-1], np.diff(q), np.diff(u), strict=True)
    variables = [
        Variable(np.ones(1), cost, rise / run, run) for cost, rise, run in pieces if run > 0
    ]
    return Program(variables, u[:1])
