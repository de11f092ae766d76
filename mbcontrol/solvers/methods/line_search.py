"""The step length of semismooth Newton, from the slope of the convex dual objective."""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...penalties.abilities import restricted
from ..problem import Problem, blockwise, dots


def _root(slope: Callable[[float], float], initial_slope: float) -> float:
    """A step in (0, 1] at which the slope has nearly vanished, by the Illinois method."""
    enough = -0.1 * initial_slope
    low, at_low, high, at_high = 0.0, initial_slope, 1.0, slope(1.0)
    if at_high <= enough:
        return 1.0
    side = 0
    for _ in range(60):
        step = (low * at_high - high * at_low) / (at_high - at_low)
        value = slope(step)
        if abs(value) <= enough:
            break
        if value < 0:
            low, at_low, at_high = step, value, at_high / (2 if side < 0 else 1)
        else:
            high, at_high, at_low = step, value, at_low / (2 if side > 0 else 1)
        side = -1 if value < 0 else 1
    return step


def dual_step_length(
    problem: Problem,
    gamma: float,
    q: Array,
    u: Array,
    derivative: Array,
    dp: Array,
    decrement: float,
) -> float:
    """Minimise the dual objective along a Newton direction, without solving any equation.

    The dual objective is its Newton model, of slope (t − 1) · decrement, plus what the
    linearisation of h_γ misses. Few points cross a kink, and only those are evaluated again.
    """
    change = blockwise(derivative, dp)
    missed = dots(problem.penalty.yosida(q + dp, gamma) - u - change, dp)
    kinked = np.flatnonzero(np.abs(missed) > 1e-12 * np.abs(dots(change, dp)))
    penalty, weights = restricted(problem.penalty, kinked), problem.model.weights[kinked]
    q, u, dp, change, missed = q[kinked], u[kinked], dp[kinked], change[kinked], missed[kinked]

    def slope(t: float) -> float:
        local = missed if t == 1 else dots(penalty.yosida(q + t * dp, gamma) - u - t * change, dp)
        return (t - 1) * decrement + problem.model.comm.allreduce(float(weights @ local))

    return _root(slope, -decrement)
