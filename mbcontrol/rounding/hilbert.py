"""Positions along the Hilbert curve, by Skilling's method."""

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array

_BITS = 20


def hilbert_keys(points: Array) -> NDArray[np.int64]:
    """For the rows of an (n, d) array within the unit cube, d ≤ 3."""
    # The odd offset keeps the nodes of regular meshes off the borders between the curve's cells.
    x = (points.T * (2**_BITS - 1) + 0.3183).astype(np.int64)
    for level in range(_BITS - 1, 0, -1):
        lower = (1 << level) - 1
        for axis in range(len(x)):
            is_high = (x[axis] >> level) & 1 == 1
            swapped = np.where(is_high, 0, (x[0] ^ x[axis]) & lower)
            x[0] ^= np.where(is_high, lower, swapped)
            x[axis] ^= swapped
    gray = np.zeros(len(points), dtype=np.int64)
    for level in range(_BITS - 1, -1, -1):
        for row in x:
            gray = gray << 1 | (row >> level) & 1
    for shift in (1, 2, 4, 8, 16, 32):
        gray ^= gray >> shift
    return gray
