"""A preconditioner for [[M, Aᵀ], [A, −G]], where A steps through time or has a single step.

With the lumped W of M, let s = √(G/W) and Q = sW, node by node. The preconditioner is the system
with G + As + sAᵀ in place of G, which has the matching Schur complement of Pearson, Stoll and
Wathen, but needs no inverse of M. One sweep forwards and one backwards apply its inverse:

    (A + Q) h = r₂ + s r₁,    (A + Q)ᵀ δp = r₁ − M h,    δy = h + s δp.
"""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...linalg.blocks import square_roots
from ...operators.sweeps import Sweeps


class MatchedSweeps:
    """Its arrays have a row for each step. Collective.

    Args:
        sweeps: Through τ A.
    """

    def __init__(self, sweeps: Sweeps, tau: float = 1.0) -> None:
        self._sweeps, self._tau = sweeps, tau
        self._s: Array | None = None

    def update(self, lumped: Array, control_block: Array) -> None:
        """With W, and the small matrices on G's diagonal, whose axes are (step, node, i, j)."""
        W = lumped.reshape(control_block.shape[:3])[..., None]
        heights = W.max(axis=2, keepdims=True)
        self._s = square_roots(control_block) / np.sqrt(np.where(heights > 0, heights, np.inf))
        self._sweeps.shift(self._tau * W * self._s)

    def solve(self, first: Array, second: Array, M: Callable[[Array], Array]) -> Array:
        """δy and δp."""
        h = self._sweeps.forward(self._tau * (second + self._times_s(first)))
        p = self._sweeps.backward(self._tau * (first - M(h)))
        return np.array([h + self._times_s(p), p])

    def _times_s(self, rows: Array) -> Array | float:
        if self._s is None:
            return 0.0
        nodal = rows.reshape(self._s.shape[:3])
        return np.einsum("tnij,tnj->tni", self._s, nodal).reshape(rows.shape)
