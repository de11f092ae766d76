"""The pointwise half of an interior point step.

At each point the variables of the penalty's program follow a central path; see `pointwise`.
Linearised, it gives δu = D δp + a constant, as a semismooth Newton step does.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.base import row_chunks
from ...penalties.programs import Program
from .perspective import PerspectiveChunk
from .polyhedral import PolyhedralChunk

_EASING = 30


class PenaltyCone:
    """This rank's points, in runs that stay in the cache. Nothing communicates.

    Args:
        size: That of a typical control, at which shares without a cap start.
        drag: The cost of moving a share by its first value in one step, which bounds D.
    """

    def __init__(self, program: Program, points: int, size: float, drag: float = 0.0) -> None:
        self._rows = row_chunks(max(points, 1), 4 * program.width)
        run = PolyhedralChunk if program.overlap is None else PerspectiveChunk
        self._runs = [run(program, at, len(range(points)[at]), size, drag) for at in self._rows]
        self.bounds = len(self._runs[0].slacks)

    def control(self) -> Array:
        return np.concatenate([run.control() for run in self._runs])

    def products(self, length: float = 0.0) -> Array:
        """At each point Σ x s + z t, its part of the gap, after that much of the last move."""
        return np.concatenate([run.products(length) for run in self._runs])

    def state(self) -> Array:
        """All variables, with a row for each point."""
        return np.vstack([np.vstack([run.slacks, run.duals, run.free]).T for run in self._runs])

    def restore(self, state: Array) -> None:
        for run, rows in zip(self._runs, self._rows, strict=True):
            run.slacks, run.duals, run.free = np.split(
                state[rows].T.copy(), [self.bounds, 2 * self.bounds]
            )

    def fit_duals(self, p: Array) -> None:
        """Take the least multipliers that suit p, of which some are zero."""
        for run, rows in zip(self._runs, self._rows, strict=True):
            run.fit_duals(p[rows])

    def raise_products(self, mu: float) -> None:
        for run in self._runs:
            run.duals += mu / run.slacks

    def ease(self) -> None:
        """Lessen the drag, which holds the control back where the objective is nearly flat."""
        for run in self._runs:
            run.drag = run.drag / _EASING

    def linearise(self, p: Array) -> Array:
        """D, which is the covariance of the values, weighted by how freely their shares move."""
        pairs = zip(self._runs, self._rows, strict=True)
        return np.concatenate([run.linearise(p[rows]) for run, rows in pairs])

    def aim(self, mu: float | None) -> Array:
        """Aim at products of zero, or at μ less the last move's second-order term.

        Returns the control that a full step would give if p did not change.
        """
        return np.concatenate([run.aim(mu) for run in self._runs])

    def recentre(self, mu: float, length: float) -> Array:
        """Amend the aim so that a move that long leaves no product far from μ; for 0, undo that."""
        return np.concatenate([run.recentre(mu, length) for run in self._runs])

    def move(self, dp: Array) -> float:
        """Find the step, and return 1 / the length at which a slack or a dual would reach zero."""
        return max(run.move(dp[rows]) for run, rows in zip(self._runs, self._rows, strict=True))

    def advance(self, length: float) -> None:
        for run in self._runs:
            run.advance(length)
