"""Parts of a mixed state that the equation fixes only up to a constant, such as a pressure."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..errors import InputError
from ..fem.paths import Path
from ..fem.space import Space
from ..fem.supported import is_nodal
from ..fem.terms import Term, Values
from .coercivity import free_motions

# The net flow that the interpolation of balanced data can explain: a share of all flow in and out,
# and, where a wall that moves meets a corner, a share of what would flow if it moved outwards.
_LEAK, _NOTABLE_LEAK, _CORNER_LEAK = 0.04, 0.01, 0.1


def scalar_parts(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        return [V] if len(V.component()) and is_nodal(V) and not V.value_shape else []
    return [part for k in range(V.num_sub_spaces) for part in scalar_parts(V.sub(k))]


class Levels:
    """It pins one unknown of each such part, in the space's `free`. Collective.

    That drops the unknown's equation, which holds all the same if the net flow is zero.

    Args:
        points: At which to look at the equation. The first must not be special.

    Attributes:
        constants: For each such part, the state that is 1 there.
        is_balanced: Whether the data alone decide the net flows, and not the control or the state.
    """

    def __init__(self, space: Space, equation: Term, points: Sequence[Values]) -> None:
        self._space, self._free = space, space.free.copy()
        self._equation, self._generic, self.is_balanced = equation, points[0], True
        candidates = [_constant(space, part) for part in scalar_parts(space.V)]
        self.constants = free_motions(space, equation, candidates, points)
        for constant in self.constants:
            pin(space, constant)

    def offsets(self, path: Path, controlled: NDArray[np.int32]) -> Array:
        """For each row of a path of Dirichlet values, its net flow, spread evenly over the body.

        A small one comes from interpolation, and a large one is refused. One that depends on the
        control or the state can be judged only in a solution.
        """
        comm, offsets = self._space.comm, np.zeros((len(path.states), 1))
        for constant in self.constants:
            outflow, on_state = self._column_sums("state", constant)
            on_control = self._column_sums("control", constant)[1][controlled]
            if comm.allreduce(bool((self._free * on_state).any() or on_control.any())):
                self.is_balanced = False
                continue
            outflow *= on_state
            steps = map(path.values, range(1, len(offsets)))
            if any(nets := [self._net_flow(values, constant, outflow) for values in steps]):
                weights = self._weights(constant)
                offsets = offsets + np.outer([0, *nets], weights) / total(comm, weights.sum())[0]
        return offsets

    def _column_sums(self, variable: str, constant: Array) -> tuple[Array, NDArray[np.bool_]]:
        """How the sum of a part's equations depends on a variable, and where beyond round-off."""
        slope = self._equation.derivative(variable)
        assert slope is not None
        with slope.matrix(self._generic) as matrix, matrix.mapped(np.abs) as sizes:
            sums, scales = matrix.transposed(constant), sizes.transposed(constant)
            return sums, np.abs(sums) > 1e-9 * scales + 1e-13 * largest(matrix.comm, scales)

    def _net_flow(self, values: dict[str, Array], constant: Array, outflow: Array) -> float:
        space = self._space
        at_rest = values | dict.fromkeys(("state", "previous"), np.zeros(space.size))
        whole, sources = (self._equation.vector(each)[constant > 0] for each in (values, at_rest))
        nodes = zip(*map(space.components.by_node, (outflow, values["state"])), strict=True)
        flows, most = np.hstack([_flows(*each) for each in nodes])
        along = np.sqrt(np.maximum(most**2 - flows**2, 0))
        net, gross, at_corners, capacity = total(
            space.comm,
            whole.sum(),
            flows.sum() + np.abs(sources).sum(),
            np.minimum(flows, along).sum(),
            most.sum(),
        )
        if not abs(net) > 1e-12 * (gross + capacity):
            return 0.0
        unexplained = abs(net) - min(at_corners, _CORNER_LEAK * capacity)
        if unexplained > _LEAK * gross:
            raise InputError(
                "the Dirichlet values and sources let more flow in than out, or less, so the "
                "equation has no solution: balance them, or leave an outlet without a condition"
            )
        if unexplained > _NOTABLE_LEAK * gross:
            message = "the flows in and out differ by over 2%, which is spread over the body"
            warnings.warn(message, stacklevel=1)
        return net

    def _weights(self, constant: Array) -> Array:
        with self._space.mass() as mass:
            return mass @ constant

    def centred(self, rows: Array) -> Array:
        """With a mean of zero in each such part."""
        for constant in self.constants:
            weights = self._weights(constant)
            volume, *sums = total(self._space.comm, weights @ constant, *(rows @ weights))
            rows = rows - np.outer(sums, constant) / volume
        return rows


def pin(space: Space, part: Array) -> None:
    """Fix the first of the unknowns at which `part` is not zero. Collective."""
    if space.comm.rank == space.comm.allreduce((not part.any(), space.comm.rank), MPI.MINLOC)[1]:
        space.free[part.argmax()] = 0


def _constant(space: Space, part: fem.FunctionSpace) -> Array:
    constant, unknowns = np.zeros(space.size), np.unique(part.dofmap.list)
    constant[unknowns[unknowns < space.size]] = 1
    return constant


def _flows(outflow: Array, values: Array) -> Array:
    """At each node the size of the flow, and what it would be if the values pointed outwards."""
    lengths = np.linalg.norm(outflow, axis=1) * np.linalg.norm(values, axis=1)
    return np.array([np.abs((outflow * values).sum(axis=1)), lengths])
