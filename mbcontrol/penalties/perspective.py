"""The convex envelope of Σ αⱼ uⱼ²/2 with one component on, in a box: a perspective reformulation.

If component j has the convex weight λⱼ and the amplitude |uⱼ| / λⱼ, then

    g(u) = min Σ αⱼ uⱼ² / (2λⱼ)    subject to    Σ λⱼ ≤ 1,  |uⱼ| ≤ λⱼ boundⱼ.

The multiplier of Σ λⱼ ≤ 1 acts as a fixed charge, and separates the problem into those of
`fixed_charge`. Unless √αⱼ boundⱼ is the same for all, g is not piecewise quadratic.
"""

import numpy as np

from ..basics.checks import EPSILON, Array
from .base import diagonal_blocks
from .fixed_charge import Numbers, linear_piece, quotient

_MOST_STEPS = 100


def amplitudes(size: Array, alpha: Numbers, bound: Array) -> Array:
    """The optimal |uⱼ| / λⱼ: √αⱼ times each is one common level, as far as its bound allows."""
    root = np.sqrt(quotient(alpha, np.max(alpha))) + np.zeros_like(size)
    order = np.argsort(root * bound, axis=1)
    scaled = np.take_along_axis(root * size, order, axis=1)
    least_weights = np.take_along_axis(quotient(size, bound), order, axis=1)
    # With the first k at their bounds, the others divide the weight that is left.
    left = np.ones_like(size)
    left[:, 1:] -= least_weights[:, :-1].cumsum(axis=1)
    levels = scaled[:, ::-1].cumsum(axis=1)[:, ::-1] / np.maximum(left, EPSILON)
    return np.minimum(quotient(levels.max(axis=1, keepdims=True), root, np.inf), bound)


def linearise(q: Array, gamma: float, alpha: Numbers, bound: Array) -> tuple[Array, Array]:
    """h_γ(q) and its derivative."""
    abs_q, rows = np.abs(q), np.arange(len(q))
    alone = np.minimum(abs_q / (alpha + gamma), bound)
    # Up to this multiplier a component has the weight 1.
    full = alone * np.where(alone < bound, 0, np.maximum(abs_q - (alpha + gamma) * alone, 0))
    full += alpha / 2 * alone**2
    dominant, multiplier = full.argmax(axis=1), full.max(axis=1, keepdims=True)
    weights = _convex_weights(abs_q, gamma, multiplier, alpha, bound)[0]
    is_positive = multiplier[:, 0] > 0
    weights[rows[is_positive], dominant[is_positive]] = 1
    on = weights > 0
    mixed = np.flatnonzero(np.where(is_positive, on.sum(axis=1), weights.sum(axis=1)) > 1)
    size = alone * on
    on[rows, dominant] = True  # q = 0 borders on every region
    derivative = diagonal_blocks(on * (alone < bound) / (alpha + gamma))
    size[mixed], blocks = _mixed(abs_q[mixed], gamma, multiplier[mixed], alpha, bound[mixed])
    signs = np.sign(q)
    derivative[mixed] = blocks * signs[mixed, :, None] * signs[mixed, None, :]
    return signs * size + 0.0, derivative


def _convex_weights(
    abs_q: Array, gamma: float, multiplier: Array, alpha: Numbers, bound: Array
) -> tuple[Array, Array, Array]:
    """λ for a multiplier, the rate at which the multiplier lowers it, and the amplitudes."""
    knot, slope = linear_piece(multiplier, alpha, bound)
    weights = quotient(np.maximum(abs_q - slope, 0) / gamma, knot)
    rates = 1 / gamma + quotient(weights * (knot < bound), alpha)
    return weights, quotient(rates * (abs_q >= slope), knot**2), knot


def _mixed(
    abs_q: Array, gamma: float, multiplier: Array, alpha: Numbers, bound: Array
) -> tuple[Array, Array]:
    """Σ λ is convex and falls with the multiplier, so Newton's method for Σ λ = 1 is monotone."""
    weights, rates, knot = _convex_weights(abs_q, gamma, multiplier, alpha, bound)
    active = np.arange(len(abs_q))
    for _ in range(_MOST_STEPS):
        step = quotient(weights[active].sum(axis=1) - 1, rates[active].sum(axis=1))
        goes_on = step > 4 * EPSILON * multiplier[active, 0]
        active, step = active[goes_on], step[goes_on]
        if len(active) == 0:
            break
        multiplier[active, 0] += step
        found = _convex_weights(abs_q[active], gamma, multiplier[active], alpha, bound[active])
        # Round-off can carry a step past the last component that is on.
        active = active[is_on := found[1].any(axis=1)]
        weights[active], rates[active], knot[active] = (each[is_on] for each in found)
    # At a tiny γ the multiplier has too few digits for the last step, so apply that to λ.
    excess = weights.sum(axis=1, keepdims=True) - 1
    weights = np.maximum(weights - excess * quotient(rates, rates.sum(axis=1, keepdims=True)), 0)
    weights[~weights.any(axis=1)] = (bound > 0)[~weights.any(axis=1)]
    weights /= weights.sum(axis=1, keepdims=True)
    on = np.sign(weights)
    normal = quotient(on, knot)
    squared = (normal**2).sum(axis=1)[:, None, None]
    curvature = quotient(weights * (knot < bound) * normal**2, alpha).sum(axis=1)[:, None, None]
    along = normal[:, :, None] * normal[:, None, :] / squared
    across = diagonal_blocks(on) - along
    return weights * knot, across / gamma + along * (curvature / (squared + gamma * curvature))
