"""Tracking an expression of the state, such as a velocity, a gradient or a stress."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..fem.derivatives import Derivatives
from ..fem.paths import Fields, Path
from ..fem.terms import UNKNOWNS, Term
from ..linalg.matrices import Owner
from .goal import Goal


class View(NamedTuple):
    """The values of what is observed, at one end of some steps.

    Attributes:
        multiplier: The variable that weighs the term in the Hessian.
        steps, rows: Those steps, and the rows of the goal that they give.
    """

    term: Term
    multiplier: str
    steps: Sequence[int]
    rows: Sequence[int]


class Observed(Owner):
    """½‖o(y, u) − z‖² along a path. Collective.

    Args:
        views: Empty if o is the state, of which the last rows are then observed.
    """

    def __init__(self, views: Sequence[View], goal: Goal, *, keeps_steps: bool) -> None:
        super().__init__()
        self.norm, self.target = goal.tracking, goal.target
        self._shape = len(self.norm.quadrature), self.norm.space.size
        self._views = [
            (
                view,
                self.keep(
                    Derivatives(view.term, UNKNOWNS, view.multiplier, keeps_steps=keeps_steps)
                ),
            )
            for view in views
        ]

    def _own_rows(self, fields: Fields) -> Array:
        return np.zeros(self._shape) if self._views else fields.states[-self._shape[0] :]

    def misfit(self, path: Path) -> Array:
        seen = self._own_rows(path)
        for view, _ in self._views:
            seen[view.rows] = [view.term.vector(path.values(step)) for step in view.steps]
        return self.norm.observe(seen) - self.target

    def image(self, path: Path, direction: Fields) -> Array:
        seen = self._own_rows(direction)
        for view, slopes in self._views:
            seen[view.rows] = [slopes.apply(path, step, direction) for step in view.steps]
        return self.norm.observe(seen)

    def loads(self, path: Path, r: Array) -> Fields:
        """The derivative of ⟨r, o⟩."""
        loads, weights = path.zeros(), self.norm.loads(r)
        if not self._views:
            self._own_rows(loads)[:] = weights
        for view, slopes in self._views:
            for step, row in zip(view.steps, view.rows, strict=True):
                slopes.add_transposed(path, step, weights[row], loads)
        return loads

    def multipliers(self, path: Path, r: Array) -> dict[str, Array]:
        """The weights of o's curvature in that of ⟨r, o⟩, with a row for each of the states."""
        found = {}
        for view, _ in self._views:
            found[view.multiplier] = np.zeros((len(path.states), self._shape[1]))
            found[view.multiplier][view.steps] = self.norm.loads(r)[view.rows]
        return found

    def hessian_loads(self, path: Path, direction: Fields) -> Fields:
        loads = self.loads(path, self.image(path, direction))
        for view, slopes in self._views:
            slopes.curvature.add(path, view.steps, direction, loads)
        return loads
