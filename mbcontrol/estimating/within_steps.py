"""What a control gains that may vary within its steps."""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import total
from ..penalties.abilities import restricted
from ..penalties.base import SINGULAR, Penalty
from ..solvers.record import Record
from .pointwise import Curvature, proximal_weight, recovered, smooth_part, switching_function
from .slabs import Slabs

_NODES, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(4)) / 2  # from −½ to ½
_ASCENTS = 12


def gain_within_steps(record: Record, slabs: Slabs, curvature_in: Curvature) -> float:
    """On each step, q is taken as linear, with the slope of its neighbours' means. Collective."""
    problem, layout, u = record.problem, record.problem.layout, record.values
    if layout.kind != "time" or layout.rounds < 2:
        return 0.0
    curvature = np.mean([*map(curvature_in, slabs.rounds(), layout.durations)], axis=0)
    q, penalty, comm = switching_function(record), problem.penalty, layout.comm
    change = np.gradient(layout.split(q + curvature * u), axis=0).reshape(u.shape)
    gamma = proximal_weight(comm, layout.weights, u, q, curvature)
    gains, misses = _gains(penalty, gamma, u, q, change, curvature)
    # On a singular arc the tracking term sets the mean on each step. The gain with that mean is the
    # largest over all shifts of q, which a few steps of subgradient ascent find.
    arc = np.flatnonzero(penalty.classify(u) == SINGULAR)
    own, shifted, miss = restricted(penalty, arc), q[arc], misses[arc]
    step = np.abs(change[arc]).max(axis=1, keepdims=True) / 4
    for k in range(_ASCENTS if len(arc) else 0):
        size = np.linalg.norm(miss, axis=1, keepdims=True)
        shifted = shifted - 0.7**k * step * np.divide(miss, size, where=size > 0, out=0 * miss)
        found, miss = _gains(own, gamma, u[arc], shifted, change[arc], curvature)
        gains[arc] = np.maximum(gains[arc], found)
    return total(comm, layout.weights @ gains)[0]


def _gains(
    penalty: Penalty, gamma: float, u: Array, q: Array, change: Array, curvature: Array
) -> tuple[Array, Array]:
    """The means over each step of the gain, which is negative, and of the control's change."""
    gains, means = -penalty.envelope(u), np.zeros_like(u)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        slope = q + node * change
        moved = recovered(penalty, gamma, u, slope, curvature)
        gains += weight * (penalty.envelope(moved) + smooth_part(moved - u, slope, curvature))
        means += weight * (moved - u)
    return gains, means
