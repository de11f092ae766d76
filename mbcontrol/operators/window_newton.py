"""Newton's method for a window of consecutive steps at once, on the rank that owns the states.

A step does not depend on later ones, so the first steps of a window may be solved while the rest
diverge. They count as solved when their residuals are round-off, and if each has the root that
Newton's method for that step alone finds from the state before it.
"""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..fem.batched import BatchedTerm
from ..fem.components import Mask
from ..fem.paths import Path
from ..fem.terms import Values
from ..linalg.bidiagonal import BidiagonalInverse, times
from .state_solver import BACKWARD_ERROR, HUGE, LEAST, SLOW

_ITERATIONS = 12
_ROUND_OFF = 2e-15  # of a row's terms


class _Roots(NamedTuple):
    """For each step that has converged: its residual, its rows' sizes and its inverse Jacobian."""

    residuals: Array
    scales: Array
    inverses: Array


class WindowNewton:
    """It does not communicate.

    Attributes:
        least: For each unknown, the size below which it is not resolved any further.
    """

    def __init__(self, equation: BatchedTerm, size: int) -> None:
        self._equation, self.least = equation, np.zeros(size)

    def solve(self, path: Path, near: Path | None, rows: range) -> int:
        """Fill in these rows of the states, and return how many of the first are solved."""
        states = path.states[rows.start - 1 : rows.stop]
        trend = np.zeros_like(states) if near is None else near.states[rows.start - 1 : rows.stop]
        with np.errstate(all="ignore"):
            states[1:] = trend[1:] + (states[0] - trend[0])
            if (roots := self._iterate(path, rows)) is None:
                return 0
            values = path.values(rows[: len(roots.residuals)])
            solved = _leading(self._follow_their_starts(values, roots))
        self.least = np.maximum(self.least, LEAST * np.abs(states[: solved + 1]).max(axis=0))
        return solved

    def _iterate(self, path: Path, rows: range) -> _Roots | None:
        errors, inverse, solved = np.full(len(rows), np.inf), None, 0
        for iteration in range(_ITERATIONS + 1):
            values = path.values(rows)
            residuals, own = self._equation.vector(values), self._slope("state", values)
            sizes = np.maximum(np.abs(values["state"]), np.abs(values["previous"]))
            scales = times(np.abs(own), np.maximum(sizes, self.least))
            if not (count := _leading(np.isfinite(residuals + scales).all(axis=1))):
                return None
            rows, residuals, scales = rows[:count], residuals[:count], scales[:count]
            ratios = np.where(residuals == 0, 0, np.abs(residuals) / scales)
            before, errors = errors[:count], np.maximum.accumulate(ratios.max(axis=1))
            # Without a correction, small changes of the control would leave the states as they are.
            if iteration > 0:
                has_stopped = (SLOW * before < errors) & (errors <= BACKWARD_ERROR)
                solved = int(
                    np.flatnonzero((errors <= _ROUND_OFF) | has_stopped).max(initial=-1) + 1
                )
            if solved == count or iteration == _ITERATIONS:
                break
            lower = self._slope("previous", values)
            try:
                inverse = BidiagonalInverse(own[:count], lower[:count], scales)
            except np.linalg.LinAlgError:
                break
            path.states[rows.start : rows.stop] -= inverse.solve(residuals)
        if inverse is None or not solved:
            return None
        return _Roots(residuals[:solved], scales[:solved], inverse.inverses[:solved])

    def _slope(self, variable: str, values: Values) -> Array:
        slope = self._equation.derivative(variable)
        assert isinstance(slope, BatchedTerm)
        return slope.matrix(values).blocks

    def _follow_their_starts(self, values: Values, roots: _Roots) -> Mask:
        """For each step, whether Newton's iterates from the state before it come near its root.

        An iterate is near if a step with the root's Jacobian halves its distance. In a quadratic
        equation, the other root is then the farther one.
        """
        states, iterates = values["state"], values["previous"].copy()
        sizes = np.maximum(times(np.abs(roots.inverses), roots.scales), np.finfo(float).tiny)
        is_near, is_huge = np.zeros((2, len(states)), dtype=bool)
        for iteration in range(_ITERATIONS):
            at = {**values, "state": iterates}
            residuals, errors = self._equation.vector(at), iterates - states
            if (
                iteration == 0
            ):  # a singular matrix gives a state in whose round-off the loads vanish
                is_huge = _norms(states) > HUGE * _norms(iterates)
                is_huge &= _norms(roots.residuals) > 1e-3 * _norms(residuals)
            left = errors - times(roots.inverses, residuals)
            is_near |= _norms(left / sizes) <= _norms(errors / sizes) / 2 + 10 * BACKWARD_ERROR
            if is_near.all():
                break
            slopes = self._slope("state", at)[far := ~is_near]
            try:
                iterates[far] -= np.linalg.solve(slopes, residuals[far, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
        return is_near & ~is_huge


def _norms(rows: Array) -> Array:
    return np.abs(rows).max(axis=1)


def _leading(flags: Mask) -> int:
    """How many are true before the first that is false."""
    return len(flags) if flags.all() else int(flags.argmin())
