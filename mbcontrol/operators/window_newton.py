"""Newton's method for a window of consecutive steps at once, on the rank that owns the states.

A step does not depend on later ones, so the first steps of a window may be solved while the rest
diverge. They count as solved when their residuals are round-off, and if each has the root that
lies near the guess of a march.
"""

import numpy as np

from ..basics.checks import Array
from ..fem.batched import BatchedTerm
from ..fem.components import Mask
from ..fem.paths import Path
from ..fem.terms import Values
from ..linalg.bidiagonal import BidiagonalInverse, times

_ITERATIONS = 12
_ROUND_OFF = 2e-15  # of a row's terms
_BACKWARD_ERROR = 1e-12  # which will do once it has stopped falling
_SLOW = 0.3  # the contraction at which it counts as having stopped
_LEAST = 1e-4  # of a component's largest size so far: a smaller one is measured against this
_HUGE = 1e6  # the growth of a state from which its residual must have fallen too


class WindowNewton:
    """It does not communicate.

    Attributes:
        least: For each unknown, the size below which it is not resolved any further.
    """

    def __init__(self, equation: BatchedTerm, size: int) -> None:
        self._equation, self.least = equation, np.zeros(size)

    def solve(self, path: Path, near: Path | None, rows: range) -> int:
        """Fill in these rows of the states, and return how many of the first are solved."""
        states, (first, stop) = path.states, (rows.start, rows.stop)
        trend = np.zeros_like(states) if near is None else near.states
        states[first:stop] = trend[first:stop] + (states[first - 1] - trend[first - 1])
        with np.errstate(all="ignore"):
            solved = self._iterate(path, rows)
            if solved:
                changes = np.diff(trend[first - 1 : first + solved], axis=0)
                solved = _leading(self._is_nearest_root(path.values(rows[:solved]), changes))
        self.least = np.maximum(
            self.least, _LEAST * np.abs(states[first - 1 : first + solved]).max(0)
        )
        return solved

    def _iterate(self, path: Path, rows: range) -> int:
        errors = np.full(len(rows), np.inf)
        for iteration in range(_ITERATIONS + 1):
            values = path.values(rows)
            residuals, own = self._equation.vector(values), self._slope("state", values)
            sizes = np.maximum(np.abs(values["state"]), np.abs(values["previous"]))
            scales = times(np.abs(own), np.maximum(sizes, self.least))
            if not (count := _leading(np.isfinite(residuals + scales).all(axis=1))):
                return 0
            rows, own, residuals, scales = (
                rows[:count],
                own[:count],
                residuals[:count],
                scales[:count],
            )
            self._residuals, self._scales = residuals, scales
            ratios = np.where(residuals == 0, 0, np.abs(residuals) / scales)
            before, errors = errors[:count], np.maximum.accumulate(ratios.max(axis=1))
            has_stopped = (_SLOW * before < errors) & (errors <= _BACKWARD_ERROR)
            # Without a correction, small changes of the control would leave the states as they are.
            is_solved = ((errors <= _ROUND_OFF) | has_stopped) & (iteration > 0)
            solved = int(np.flatnonzero(is_solved).max(initial=-1)) + 1
            if solved == count or iteration == _ITERATIONS:
                break
            try:
                self._inverse = BidiagonalInverse(
                    own, self._slope("previous", values)[:count], scales
                )
            except np.linalg.LinAlgError:
                break
            path.states[rows.start : rows.stop] -= self._inverse.solve(residuals)
        return solved

    def _slope(self, variable: str, values: Values) -> Array:
        slope = self._equation.derivative(variable)
        assert isinstance(slope, BatchedTerm)
        return slope.matrix(values).blocks

    def _is_nearest_root(self, values: Values, changes: Array) -> Mask:
        """Whether a simplified Newton step from each guess halves its distance to the solution.

        For a quadratic equation that says that the other root is farther from the guess. As in a
        march, a state so huge that the loads vanish in its round-off is no solution.
        """
        states, guesses, count = values["state"], values["previous"] + changes, len(changes)
        loads = self._equation.vector({**values, "state": guesses})
        inverses = self._inverse.inverses[:count]
        sizes = np.maximum(times(np.abs(inverses), self._scales[:count]), np.finfo(float).tiny)
        before, after = (
            (np.abs(each - states) / sizes).max(axis=1)
            for each in (guesses, guesses - times(inverses, loads))
        )
        state, guess, left, load = (
            np.abs(each).max(axis=1) for each in (states, guesses, self._residuals[:count], loads)
        )
        has_blown_up = (state > _HUGE * guess) & (left > 1e-3 * load)
        return (after <= before / 2 + 10 * _BACKWARD_ERROR) & ~has_blown_up


def _leading(flags: Mask) -> int:
    """How many are true before the first that is false."""
    return len(flags) if flags.all() else int(flags.argmin())
