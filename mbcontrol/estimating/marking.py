"""From an estimate to the next mesh and the next number of steps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..solvers.estimate import Estimate

_SHARE = 0.7  # of the indicators' sum, in the cells that are marked
_GAIN = 0.7  # the part of its indicator that a cell loses when its edges are halved
_MARGIN = 0.85  # of the goal, so that the last refinement seldom falls just short
_LEVELS = 8  # of thresholds, to a factor of 2
_MOST_GROWTH = 4  # of the steps at once


class Plan(NamedTuple):
    """The share of the indicators to refine, and the factor for the steps."""

    share: float
    growth: float


def plan_for(estimate: Estimate, goal: float, order: int) -> Plan:
    """Space and time get half of the goal each, and what the other leaves.

    Neither runs far ahead of the other, so that the coarse meshes have few steps too.

    Args:
        order: That of the scheme in time.
    """
    space, time = estimate.absolute_space, estimate.absolute_time
    in_space, in_time = goal - min(time, goal / 2), goal - min(space, goal / 2)
    share, growth = 0.0, 1.0
    if space > max(in_space, time / 4):
        share = min((1 - _MARGIN * in_space / space) / _GAIN, _SHARE)
    if time > max(in_time, space / 4):
        wanted = _MARGIN * max(in_time, space / 4)
        growth = min((time / wanted) ** (1 / order), _MOST_GROWTH)
    return Plan(share, growth)


def marked_cells(indicators: Array, share: float) -> NDArray[np.int64]:
    """Dörfler's rule: the fewest that hold that share.

    The threshold is rounded down to a fixed scale, so that the round-off of other ranks does not
    decide between cells that are alike.
    """
    ordered = np.sort(indicators)[::-1]
    least = ordered[np.searchsorted(np.cumsum(ordered), share * ordered.sum())]
    threshold = 2 ** (math.floor(_LEVELS * math.log2(least)) / _LEVELS) if least > 0 else 0.0
    return np.flatnonzero(indicators >= threshold)
