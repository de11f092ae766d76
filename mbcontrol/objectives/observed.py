"""Tracking an expression of the state, such as a velocity, a gradient or a stress."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..fem.derivatives import Block, Derivatives, Part
from ..fem.paths import Fields, Path
from ..fem.terms import UNKNOWNS, Term
from ..linalg.matrices import Matrix, Owner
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

    def blocks(self, path: Path) -> Iterator[Block]:
        """Its Hessian: Gauss–Newton's part, and the curvature of o."""
        if not self._views:
            yield from self.norm.blocks(len(path.states) - 1)
        for view, slopes in self._views:
            for step, row in zip(view.steps, view.rows, strict=True):
                for metric, factors in self.norm.matrices:
                    if factors[row]:
                        yield from _gauss_newton(slopes.matrices(path, step), metric, factors[row])
            yield from slopes.curvature.blocks(path, view.steps)


def _gauss_newton(
    slopes: list[tuple[Part, Matrix]], metric: Matrix, factor: float
) -> Iterator[Block]:
    for k, (first, left) in enumerate(slopes):
        for second, right in slopes[k:]:
            with (
                Matrix(metric.mat.matMult(right.mat)) as weighted,
                Matrix(left.mat.transposeMatMult(weighted.mat)) as product,
            ):
                yield Block(first, second, product, factor)
