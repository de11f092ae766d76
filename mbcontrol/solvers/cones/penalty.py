"""The penalty's cone: at each point, the variables of its program follow a central path.

Linearised, that gives δu = D δp + a constant, as a semismooth Newton step does.
"""

import numpy as np

from ...basics.checks import Array
from ...penalties.base import Penalty, row_chunks
from ...penalties.programs import Program
from .. import settings
from ..problem import blockwise
from .perspective import PerspectiveChunk
from .polyhedral import PolyhedralChunk


class PenaltyCone:
    """A `Cone` for this rank's points, in chunks that stay in the cache.

    Args:
        size: That of a typical control, at which variables without an upper bound start.
        regularisation: The cost of moving a variable by its first value in one step. It bounds D.
    """

    def __init__(
        self, program: Program, weights: Array, size: float, regularisation: float = 0.0
    ) -> None:
        self._rows, self._weights = row_chunks(max(len(weights), 1), 4 * program.width), weights
        kind = PolyhedralChunk if program.overlap is None else PerspectiveChunk
        self._runs = [
            kind(program, at, len(weights[at]), size, regularisation) for at in self._rows
        ]
        self._bounds = len(self._runs[0].slacks)
        self.degree = self._bounds * float(weights.sum())

    def control(self) -> Array:
        return np.concatenate([run.control() for run in self._runs])

    def complementarity(self, length: float = 0.0) -> float:
        return float(
            self._weights @ np.concatenate([run.complementarity(length) for run in self._runs])
        )

    def state(self) -> Array:
        return np.vstack([np.vstack([run.slacks, run.duals, run.free]).T for run in self._runs])

    def restore(self, state: Array) -> None:
        for run, rows in zip(self._runs, self._rows, strict=True):
            run.slacks, run.duals, run.free = np.split(
                state[rows].T.copy(), [self._bounds, 2 * self._bounds]
            )

    def start(self, p: Array, mu: float) -> None:
        """Take the least multipliers that suit p, and raise each product by μ."""
        for run, rows in zip(self._runs, self._rows, strict=True):
            run.fit_duals(p[rows])
            run.duals += mu / run.slacks

    def ease(self) -> None:
        """Lessen the regularisation, which slows the control where the objective is nearly flat."""
        for run in self._runs:
            run.regularisation = run.regularisation / settings.EASING

    def linearise(self, dual: Array) -> Array:
        """D, which is the covariance of the values, weighted by the inverse barrier Hessian."""
        pairs = zip(self._runs, self._rows, strict=True)
        return np.concatenate([run.linearise(dual[rows]) for run, rows in pairs])

    def aim(self, mu: float | None) -> Array:
        return np.concatenate([run.aim(mu) for run in self._runs])

    def recentre(self, mu: float, length: float) -> Array:
        return np.concatenate([run.recentre(mu, length) for run in self._runs])

    def move(self, change: Array) -> float:
        return max(run.move(change[rows]) for run, rows in zip(self._runs, self._rows, strict=True))

    def advance(self, length: float) -> None:
        for run in self._runs:
            run.advance(length)


class NoCone:
    """In its place for a penalty without kinks, so that the steps are Newton's.

    Args:
        gamma: A proximal regularisation, for a penalty that has no curvature.
    """

    degree = 0.0

    def __init__(self, penalty: Penalty, u: Array, gamma: float) -> None:
        self._penalty, self._u, self._gamma = penalty, u, gamma
        self._least = gamma / settings.EASING**6

    def control(self) -> Array:
        return self._u

    state = control

    def restore(self, state: Array) -> None:
        self._u = state

    def complementarity(self, length: float = 0.0) -> float:
        return 0.0

    def start(self, p: Array, mu: float) -> None:
        pass

    def ease(self) -> None:
        self._gamma = max(self._gamma / settings.EASING, self._least)

    def linearise(self, dual: Array) -> Array:
        self._aim, self._derivative = self._penalty.linearise(
            dual + self._gamma * self._u, self._gamma
        )
        return self._derivative

    def aim(self, mu: float | None) -> Array:
        return self._aim

    def recentre(self, mu: float, length: float) -> Array:
        return self._aim

    def move(self, change: Array) -> float:
        self._du = self._aim + blockwise(self._derivative, change) - self._u
        return 0.0

    def advance(self, length: float) -> None:
        self._u = self._u + length * self._du
