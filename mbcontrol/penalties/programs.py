"""A penalty as a small quadratic program at each point, for the interior point method."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array


class Share(NamedTuple):
    """A variable 0 ≤ x ≤ cap, which adds x·value to u at the cost price·x + curvature·x²/2."""

    value: Array
    price: float = 0.0
    curvature: float = 0.0
    cap: float = np.inf
    load: float = 0.0


@dataclass(frozen=True)
class Program:
    """g(u) is, up to a constant, the least cost of shares that add up to u − origin.

    The shares are coupled by the further cost stiffness/2 · (Σ load · x − level)². An infinite
    stiffness makes that a constraint, and then all loads must be 1.
    """

    shares: list[Share]
    origin: Array
    stiffness: float = 0.0
    level: float = 0.0


def both_ways(components: int, *shares: dict[str, float]) -> list[Share]:
    """Each of the shares along each axis, in both directions."""
    directions = np.vstack([np.eye(components), -np.eye(components)])
    return [Share(direction, **share) for direction in directions for share in shares]


def along_graph(corners: Iterable[tuple[float, float]]) -> Program:
    """For a scalar penalty whose subdifferential is the polygon through the points (u, q)."""
    u, q = np.array(list(corners)).T
    pieces = zip(q[:-1], np.diff(q), np.diff(u), strict=True)
    shares = [Share(np.ones(1), price, rise / run, run) for price, rise, run in pieces if run > 0]
    return Program(shares, u[:1])
