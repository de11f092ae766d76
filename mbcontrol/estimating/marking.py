"""From an estimate to the next mesh and the next number of steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..fem.nodes import owned_cells
from ..meshes.adaptive import AdaptiveMesh
from ..solvers.estimate import Estimate

_LARGE = 3000  # cells
_SHARE, _LEAST_SHARE = 0.7, 0.2  # of the indicators' sum, in the cells that are marked
_GAIN = 0.7  # the part of its indicator that a cell loses when its edges are halved
_MARGIN = 0.85  # of the goal, so that the last refinement seldom falls just short
_LEVELS = 8  # of thresholds, to a factor of 2
_MOST_GROWTH = 4  # of the steps at once


class Plan(NamedTuple):
    """The sum of indicators to refine the mesh for, or 0 to keep it; the factor for the steps."""

    in_space: float
    growth: float


def plan_for(estimate: Estimate, goal: float, order: int) -> Plan:
    """Space and time get half of the goal each, and what the other leaves.

    Neither runs far ahead of the other, so that the coarse meshes have few steps too.

    Args:
        order: That of the scheme in time.
    """
    space, time = estimate.absolute_space, estimate.absolute_time
    in_space, in_time = goal - min(time, goal / 2), goal - min(space, goal / 2)
    growth, is_coarse = 1.0, space > max(in_space, time / 4)
    if time > max(in_time, space / 4):
        wanted = _MARGIN * max(in_time, space / 4)
        growth = min((time / wanted) ** (1 / order), _MOST_GROWTH)
    return Plan(_MARGIN * max(in_space, time / 4) * is_coarse, growth)


def markings(
    meshes: AdaptiveMesh, estimate: Estimate, wanted: float, room: float
) -> Iterator[NDArray[np.int64]]:
    """Prepare one or two refinements, and give rank 0 the cells that each has marked. Collective.

    On a large mesh that is far from its goal, predicted indicators save every other solve.

    Args:
        room: The factor by which the vertices may grow.
    """
    mesh, field = meshes.mesh, estimate.indicators
    indicators = meshes.gathered(
        field.x.array[field.function_space.dofmap.list[owned_cells(mesh), 0]]
    )
    for is_first in (True, False):
        marked = np.zeros(0, dtype=np.int64)
        if indicators is not None and is_first:
            marked = _marked(indicators, wanted)
        elif indicators is not None and len(indicators) >= _LARGE:
            parents = meshes.parents()
            shrinkage = np.bincount(parents)[parents] ** (1 + 2 / mesh.topology.dim)
            predicted = indicators[parents] / shrinkage
            marked = _marked(predicted, wanted) if predicted.sum() > wanted / _MARGIN else marked
        if not mesh.comm.bcast(len(marked)) or meshes.prepare(marked) > room:
            return
        yield marked


def _marked(indicators: Array, wanted: float) -> NDArray[np.int64]:
    """Dörfler's rule: the fewest cells that hold a share of the indicators' sum.

    The threshold is rounded down to a fixed scale, so that the round-off of other ranks does not
    decide between cells that are alike.
    """
    ordered = np.sort(indicators)[::-1]
    # Sensors, whose error belongs to no cell, can leave the sum below what is wanted.
    share = np.clip((1 - wanted / (ordered.sum() or wanted)) / _GAIN, _LEAST_SHARE, _SHARE)
    least = ordered[np.searchsorted(np.cumsum(ordered), share * ordered.sum())]
    threshold = 2 ** (math.floor(_LEVELS * math.log2(least)) / _LEVELS) if least > 0 else 0.0
    return np.flatnonzero(indicators >= threshold)
