"""The steps of a system of ODEs, solved and differentiated all at once."""

from collections.abc import Iterator

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..errors import Breakdown
from ..fem.batched import BatchedTerm
from ..fem.derivatives import Block, Derivatives, placed
from ..fem.paths import Fields, Path
from ..fem.space import Space
from ..fem.terms import UNKNOWNS
from ..linalg.bidiagonal import BidiagonalInverse, times
from .residual_steps import ResidualSteps, StepData
from .scaling import block_scales
from .window_newton import WindowNewton

_SHORTEST_WINDOW = 8


class BatchedSteps(ResidualSteps):
    """It has no Dirichlet conditions. A step that `WindowNewton` cannot solve goes to SNES."""

    has_inverted_all = True

    def __init__(self, space: Space, equation: BatchedTerm, data: StepData) -> None:
        super().__init__(space, equation.single, data, {}, keeps_steps=False)
        self.derivatives = Derivatives(equation, UNKNOWNS, "multiplier", keeps_steps=False)
        self._batched, self._newton = equation, WindowNewton(equation, space.size)
        self._factor: tuple[int, BidiagonalInverse] | None = None

    def _march(self, path: Path, near: Path | None) -> Path:
        left, length = self.rows, len(self.rows)
        while left:
            if not (solved := self._window(path, near, left[:length])):
                self._step(path, near, left[0])
            left, length = left[max(solved, 1) :], max(2 * solved, _SHORTEST_WINDOW)
        return path

    def _window(self, path: Path, near: Path | None, rows: range) -> int:
        """A nearby path may lead to another root, which the state before the window does not."""
        solved = 0
        if self._space.size:
            solved = self._newton.solve(path, near, rows)
            if not solved and near is not None:
                solved = self._newton.solve(path, None, rows[:_SHORTEST_WINDOW])
        return int(self._space.comm.allreduce(solved, MPI.MAX))

    def _step(self, path: Path, near: Path | None, row: int) -> None:
        """As in a march, SNES begins with the nearby path's matrix, which can decide the root."""
        self.has_inverted_all = False
        if near is None:
            path.states[row] = path.states[row - 1]
        self.jacobians.for_iteration(near or path, row, fresh=True)
        super()._step(path, near, row)

    def sizes(self, path: Path) -> Array:
        return np.maximum(super().sizes(path), self._space.components.largest(self._newton.least))

    def scales(self, path: Path) -> Array:
        own = self.derivatives.matrices(path, self.rows)["state"].blocks
        return block_scales(own, self.sizes(path)[self._space.components.labels])

    def residuals(self, path: Path) -> Array:
        return self._batched.vector(path.values(self.rows))

    def blocks(self, path: Path) -> Iterator[Block]:
        for name, matrix in self.derivatives.matrices(path, self.rows).items():
            yield from placed(("adjoint", name), path, self.rows, matrix)
        yield from self.derivatives.curvature.blocks(path, self.rows)

    def _inverse(self, path: Path) -> BidiagonalInverse:
        if self._factor is None or self._factor[0] != path.serial:
            slopes = self.derivatives.matrices(path, self.rows)
            own, lower = slopes["state"].blocks, slopes["previous"].blocks
            sizes = np.maximum(np.abs(path.states[1:]), self._newton.least)
            try:
                with np.errstate(all="ignore"):
                    inverse = BidiagonalInverse(own, lower, times(np.abs(own), sizes))
                is_regular = bool(np.isfinite(inverse.inverses).all())
            except np.linalg.LinAlgError:
                is_regular = False
            if not self._space.comm.allreduce(is_regular, MPI.LAND):
                raise Breakdown("linear_solver_failed", "a step's matrix is singular or not finite")
            self._factor = path.serial, inverse
        return self._factor[1]

    def tangent(self, path: Path, controls: Array, residuals: Array | None = None) -> Fields:
        direction = Fields(np.zeros_like(path.states), controls)
        slope = self.derivatives.matrices(path, self.rows)["control"]
        loads = slope @ direction.at(self.rows)["control"]
        direction.states[1:] = -self._inverse(path).solve(
            loads if residuals is None else loads + residuals
        )
        return direction

    def adjoint(self, path: Path, loads: Fields) -> Array:
        multipliers = np.zeros_like(path.states)
        multipliers[1:] = -self._inverse(path).solve(loads.states[1:], transposed=True)
        for name, matrix in self.derivatives.matrices(path, self.rows).items():
            if name != "state":
                loads.add(name, self.rows, matrix.transposed(multipliers[1:]))
        return multipliers

    def adjoint_residuals(self, path: Path, carried: Fields, multipliers: Array) -> Fields:
        residuals, own = path.zeros(), self.derivatives.matrices(path, self.rows)["state"]
        residuals.states[1:] = carried.states[1:] + own.transposed(multipliers[1:])
        return residuals
