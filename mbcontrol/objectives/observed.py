"""Tracking an expression of the state, such as a velocity, a gradient or a stress."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..fem.derivatives import Block, Derivatives, Part, placed
from ..fem.paths import Fields, Path, Rows
from ..fem.terms import UNKNOWNS, Term
from ..linalg.bidiagonal import BlockDiagonal
from ..linalg.matrices import Matrix, Owner
from .goal import Goal


class View(NamedTuple):
    """The values of what is observed, at one end of some steps.

    Attributes:
        multiplier: The variable that weighs the term in the Hessian.
        steps, rows: Those steps, and the rows of the goal that they give.
        is_pointwise: Whether it is sampled at nodes, and holds nothing of the mesh's geometry.
    """

    term: Term
    multiplier: str
    steps: range
    rows: NDArray[np.intp]
    is_pointwise: bool

    def batches(self) -> Iterator[tuple[Rows, Any]]:
        """The steps that its term evaluates at once, with their rows."""
        return zip(self.term.batches(self.steps), self.term.batches(self.rows), strict=True)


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
            for step, row in view.batches():
                seen[row] = view.term.vector(path.values(step))
        return self.norm.observe(seen) - self.target

    def image(self, path: Path, direction: Fields) -> Array:
        seen = self._own_rows(direction)
        for view, slopes in self._views:
            for step, row in view.batches():
                seen[row] = slopes.apply(path, step, direction)
        return self.norm.observe(seen)

    def loads(self, path: Path, r: Array) -> Fields:
        """The derivative of ⟨r, o⟩."""
        loads, weights = path.zeros(), self.norm.loads(r)
        if not self._views:
            self._own_rows(loads)[:] = weights
        for view, slopes in self._views:
            for step, row in view.batches():
                slopes.add_transposed(path, step, weights[row], loads)
        return loads

    def multipliers(self, path: Path, r: Array) -> dict[str, Array]:
        """The weights of o's curvature in that of ⟨r, o⟩, with a row for each of the states."""
        found = {}
        for view, _ in self._views:
            found[view.multiplier] = np.zeros((len(path.states), self._shape[1]))
            found[view.multiplier][view.steps.start : view.steps.stop] = self.norm.loads(r)[
                view.rows
            ]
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
            for step, row in view.batches():
                for metric, factors in self.norm.matrices:
                    if factors[row].any():
                        matrices = slopes.matrices(path, step)
                        yield from _gauss_newton(path, step, matrices, metric, factors[row])
            yield from slopes.curvature.blocks(path, view.steps)


def _gauss_newton(
    path: Path, step: Rows, slopes: dict[str, Any], metric: Matrix, factor: Any
) -> Iterator[Block]:
    for names in combinations_with_replacement(slopes, 2):
        left, right = (slopes[name] for name in names)
        if isinstance(step, range):
            dense = metric.rows()[:, : right.blocks.shape[1]].toarray()
            blocks = factor[:, None, None] * (left.blocks.mT @ (dense @ right.blocks))
            yield from placed(names, path, step, BlockDiagonal(metric.comm, blocks))
            continue
        first, second = (Part.of(name, path, step) for name in names)
        with (
            Matrix(metric.mat.matMult(right.mat)) as weighted,
            Matrix(left.mat.transposeMatMult(weighted.mat)) as product,
        ):
            yield Block(first, second, product, factor)
