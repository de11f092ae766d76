"""Iterative refinement: solves to any accuracy that the data allows, with their errors."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..basics.checks import EPSILON, Array

_MOST_ROUNDS = 16
ROUGH = 3e-2  # the relative error of a correction that only has to show its size


class Equation(Protocol):
    """A linear operator on arrays with a row for each field. Its methods are collective.

    Its adjoint is taken with respect to the rows' weights in time.
    """

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        """The operator, without loss of digits, in the rows of the free unknowns."""

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        """The solution with zero Dirichlet and initial values.

        `rtol` is the relative error that will do; by default the solver's own.
        """


class Refined(NamedTuple):
    """A solution, and its last correction, which estimates its error from above."""

    values: Array
    correction: Array


def refine(
    equation: Equation,
    rhs: Array,
    start: Array,
    *,
    size: Callable[[Array], float],
    goal: Callable[[Array], float],
    adjoint: bool = False,
    rtol: float = 1e-10,
) -> Refined:
    """Correct `start` until a correction's size is below goal(solution), or stops falling.

    `rtol` is the accuracy of the first correction.
    """
    y, before = start, np.inf
    for _ in range(_MOST_ROUNDS):
        correction = equation.solve(
            rhs - equation.apply(y, adjoint=adjoint), adjoint=adjoint, rtol=rtol
        )
        y = y + correction
        change, enough = size(correction), max(goal(y), 2 * EPSILON * size(y))
        if change <= enough or change > before / 2:
            break
        # Unless what is left is small enough already, the next correction must make it so.
        left = rtol * change
        rtol = ROUGH if left <= 3 * enough else float(np.clip(enough / left / 3, 1e-10, ROUGH))
        before = change
    return Refined(y, correction)
