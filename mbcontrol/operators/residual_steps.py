"""An equation Rₖ(yₖ, yₖ₋₁, u) = 0 for each step: its solution, its tangent and its adjoint."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..basics.runtime import memory
from ..errors import Breakdown
from ..fem.derivatives import Block, Derivatives, Part
from ..fem.paths import Fields, Path
from ..fem.space import Space
from ..fem.terms import Term
from ..linalg.inverse import suits_copies
from ..linalg.matrices import Owner
from ..linalg.options import STATE, default_options, user_options
from .jacobians import Jacobians
from .state_solver import StateSolver

_BYTES = {1: 600, 2: 3000, 3: 12_000}  # of the matrices and the factor, for each unknown and step


def has_room_for(space: Space, steps: int) -> bool:
    """Whether each step can keep its matrices. Otherwise each sweep assembles them anew."""
    is_copied = suits_copies(space.global_size)
    held = space.global_size if is_copied else largest(space.comm, space.size)
    needed = _BYTES[space.dimension] * steps * held * min(space.comm.size, 16)
    return bool(space.comm.allreduce(needed > memory() / 2) == 0)


class StepData(NamedTuple):
    """What the steps are given, with a row for each time.

    Attributes:
        fixed: The initial state or the guess, and then the Dirichlet values after each step.
        given: The data in the forms, by variable.
        offsets: What the residual of each step must equal; see `Levels.offsets`.
    """

    times: Array
    fixed: Array
    given: Mapping[str, Array]
    offsets: Array


class ResidualSteps(Owner):
    """Collective.

    Args:
        options: The user's, for PETSc.

    Attributes:
        has_inverted_all: Whether it has inverted the matrix of each step that it has solved. SNES
            does not, where the guess is a solution.
    """

    has_inverted_all = False

    def __init__(
        self,
        space: Space,
        equation: Term,
        data: StepData,
        options: Mapping[str, Any],
        *,
        keeps_steps: bool,
    ) -> None:
        super().__init__()
        self._data, self.rows = data, range(1, len(data.times))
        slope = equation.derivative("state")
        assert slope is not None
        self.jacobians = self.keep(Jacobians(space, slope, keeps_steps=keeps_steps))
        self.derivatives = self.keep(
            Derivatives(equation, ("previous", "control"), "multiplier", keeps_steps=keeps_steps)
        )
        self._space, self._equation, self._options = space, equation, options

    @cached_property
    def _solver(self) -> StateSolver:
        return self.keep(StateSolver(self._space, self._equation, self.jacobians))

    def solve(self, controls: Array, near: Path | None) -> Path:
        """The path of these controls, from that of similar ones. Raises Breakdown."""
        with (default_options if near else user_options)(STATE, self._options):
            return self._march(Path(self._data.fixed.copy(), controls, self._data.given), near)

    def _march(self, path: Path, near: Path | None) -> Path:
        for row in self.rows:
            self._step(path, near, row)
        return path

    def _step(self, path: Path, near: Path | None, row: int) -> None:
        (times, fixed, _, offsets), guess = self._data, path.states[row - 1]
        if near is not None:
            guess = near.states[row] + (guess - near.states[row - 1])
        try:
            self._solver.solve(path, row, guess, fixed[row], offsets[row])
        except Breakdown as failure:
            when = f" in the step to t = {times[row]:g}" if times[row] else ""
            raise Breakdown(
                "model_failed", f"the state equation cannot be solved{when}: {failure}"
            ) from None

    def sizes(self, path: Path) -> Array:
        """Those of the state's components, as far as the solver has resolved them."""
        return np.maximum(self._space.components.largest(path.states[1:]), self._solver.least_sizes)

    def scales(self, path: Path) -> Array:
        """The size of each step's terms, row by row."""
        sizes = self.sizes(path)
        return np.array([self.jacobians.final(path, n).scaling().rows(sizes) for n in self.rows])

    def residuals(self, path: Path) -> Array:
        rows = np.array([self._equation.vector(path.values(row)) for row in self.rows])
        return self._space.free * (rows - self._data.offsets[1:])

    def blocks(self, path: Path) -> Iterator[Block]:
        """The Jacobian of all steps, and their Hessians weighted by the path's multipliers."""
        for row in self.rows:
            equation = Part("adjoint", row - 1)
            yield Block(equation, Part("state", row - 1), self.jacobians.at(path, row).matrix)
            for name, matrix in self.derivatives.matrices(path, row).items():
                yield Block(equation, Part.of(name, path, row), matrix)
        yield from self.derivatives.curvature.blocks(path, self.rows)

    def tangent(self, path: Path, controls: Array, residuals: Array | None = None) -> Fields:
        """How the states follow a change of the controls, and remove any residuals."""
        direction = Fields(np.zeros_like(path.states), controls)
        with default_options(STATE, self._options):  # a step may need its solver anew
            for row in self.rows:
                loads = -self.derivatives.apply(path, row, direction)
                loads = loads if residuals is None else loads - residuals[row - 1]
                direction.states[row] = self.jacobians.solve(path, row, loads)
        return direction

    def adjoint(self, path: Path, loads: Fields) -> Array:
        """The multipliers. They carry the loads of the states over to those of the controls."""
        multipliers = np.zeros_like(path.states)
        with default_options(STATE, self._options):  # the transpose may need a solver of its own
            for row in reversed(self.rows):
                rhs = -loads.states[row]
                multipliers[row] = self.jacobians.solve(path, row, rhs, transposed=True)
                self.derivatives.add_transposed(path, row, multipliers[row], loads)
        return multipliers

    def adjoint_residuals(self, path: Path, carried: Fields, multipliers: Array) -> Fields:
        """For the loads as `adjoint` has left them."""
        residuals = path.zeros()
        for row in self.rows:
            balance = self.jacobians.final(path, row).matrix.transposed(multipliers[row])
            residuals.states[row] = self._space.free * (carried.states[row] + balance)
        return residuals
