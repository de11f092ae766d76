"""What stands for the penalty None."""

import numpy as np

from ..basics.checks import Array
from ..penalties.base import Penalty, diagonal_blocks


class NoPenalty(Penalty):
    """g = 0. Its conjugate is not finite, so a problem with it has a stationarity and no gap.

    It counts as having kinks, because h_γ needs a positive γ.
    """

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        return q / gamma, diagonal_blocks(np.full(q.shape, 1 / gamma))

    def envelope(self, u: Array) -> Array:
        return np.zeros(len(u))

    def conjugate(self, q: Array) -> Array:
        return np.where(q.any(axis=1), np.inf, 0.0)

    def __repr__(self) -> str:
        return "None"
