"""The convex envelope of a fixed-charge cost: zero at s = 0, and charge + α s²/2 for 0 < s ≤ bound.

The envelope is linear up to the knot min(√(2 charge / α), bound), and equals the cost beyond. So
a size s below the knot is a convex combination of zero and the knot, with the weight s / knot.
All functions act on each entry alone, and q ≥ 0.
"""

import numpy as np

from ..basics.checks import Array

type Numbers = Array | float


def quotient(top: Numbers, bottom: Numbers, otherwise: float = 0.0) -> Array:
    """`otherwise` stands where the bottom is zero."""
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))


def quadratic_conjugate(q: Array, alpha: Numbers, bound: Array) -> Array:
    """The maximum of q s − α s²/2 for 0 ≤ s ≤ bound."""
    size = np.minimum(quotient(q, alpha, np.inf), bound)
    return size * (q - alpha / 2 * size)


def linear_piece(charge: Numbers, alpha: Numbers, bound: Array) -> tuple[Array, Array]:
    """The knot, and the envelope's slope up to it."""
    knot = np.minimum(np.sqrt(quotient(2 * charge, alpha, np.inf)), bound)
    return knot, alpha / 2 * knot + quotient(charge, knot)


def convex_weight(size: Array, charge: float, alpha: Numbers, bound: Array) -> Array:
    return np.minimum(quotient(size, linear_piece(charge, alpha, bound)[0]), 1)


def envelope(size: Array, charge: float, alpha: Numbers, bound: Array) -> Array:
    knot, slope = linear_piece(charge, alpha, bound)
    return np.where((size < knot) | (size == 0), slope * size, alpha / 2 * size**2 + charge)


def linearise(
    q: Array, gamma: float, charge: float, alpha: Numbers, bound: Array
) -> tuple[Array, Array]:
    """h_γ and its slope."""
    on_line = np.maximum(q - linear_piece(charge, alpha, bound)[1], 0) / gamma
    on_parabola = q / (alpha + gamma)
    size = np.minimum(np.minimum(on_line, on_parabola), bound)
    slopes = np.where(on_parabola < on_line, 1 / (alpha + gamma), (on_line > 0) / gamma)
    return size, slopes * (size < bound)
