"""The Hessian of a linear model whose control has few values, as a dense matrix.

If the model is invariant in time, a unit control on the first step gives the states Y₁, Y₂, …, and
then yₙ = Σ_{j<n} Y_{n−j} uⱼ. So one solve for each value of a step is enough, and

    H[i, j] = Σₙ cₙ Y_{n−i}ᵀ M Y_{n−j}

is a running sum along the diagonals of the responses' Gram matrix.
"""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..controls.loading import Loading
from ..objectives.tracking import Tracking

_MOST_CONTROLS = 6000  # the matrix then takes 290 MB
_MOST_ACTUATORS, _MOST_SOLVES = 64, 600
_MOST_ENTRIES = 5e7  # of the stored responses, on one rank
_MOST_WORK = 3e9  # multiplications; beyond that a barrier's least rows are left out


class DenseHessian:
    """W ∇²F on rank 0, and an empty matrix elsewhere. It is built on first use. Collective.

    Args:
        solve: The state equation for some loads, or with `adjoint=True` its transpose.
        is_stepped: Whether that goes through time from an initial state.

    Attributes:
        is_cheap: Whether a few solves give it, so that even its products pay.
        is_affordable: Whether it can be built at all, which needs the control on one rank.
    """

    def __init__(
        self, loading: Loading, tracking: Tracking, solve: Callable[..., Array], *, is_stepped: bool
    ) -> None:
        self._loading, self._tracking, self._solve = loading, tracking, solve
        layout, self._comm, factors = loading.layout, loading.space.comm, tracking.row_factors[1:]
        self._size = layout.places * layout.rounds * loading.components
        repeats = loading.repeats_in_time and is_stepped
        self._repeats = layout.rounds if repeats else 1
        self._columns, self._is_observed = (
            self._size // self._repeats,
            tracking.matrix.diagonal() > 0,
        )
        is_uniform = len(tracking.metrics) == 1 and (factors[:-1] == factors[:1]).all()
        room = _MOST_ENTRIES / max(largest(self._comm, self._is_observed.sum()), 1)
        self._has_sums = bool(repeats and is_uniform and self._size <= min(_MOST_CONTROLS, room))
        self.is_cheap = self._has_sums and layout.is_table and self._columns <= _MOST_ACTUATORS
        is_small = self._has_sums or self._size <= _MOST_SOLVES
        self.is_affordable = is_small and (layout.is_table or self._comm.size == 1)

    def matrix(self, barrier: Array | None = None) -> Array:
        """With that diagonal added to the Hessian in the states, as far as they fit into memory."""
        if barrier is None or self._responses is None:
            return self._plain
        return (
            self._plain
            + self._gram(barrier, self._responses)[: len(self._plain), : len(self._plain)]
        )

    def states(self, value: int) -> Array | None:
        """Those after the initial one for a unit of one control value, if they fit into memory."""
        if self._responses is None:
            return None
        delay, column = divmod(value, self._columns)
        lags = np.maximum(np.arange(len(self._responses) - 1) - delay, -1)
        return self._responses[lags, :, column]

    def _response(self, column: int) -> Array:
        unit = np.zeros((len(self._loading.layout.weights), self._loading.components))
        unit.ravel()[column : column + 1] = 1
        return self._solve(self._loading.loads(unit))

    @cached_property
    def _plain(self) -> Array:
        if self._has_sums:
            return self._running_sums()
        tracking, weights = self._tracking, self._loading.layout.weights[:, None]
        loads = (
            tracking.adjoint_rhs(tracking.observe(self._response(k))) for k in range(self._size)
        )
        images = [-weights * self._loading.sample(self._solve(rhs, adjoint=True)) for rhs in loads]
        return np.array([image.ravel() for image in images])[: images[0].size]

    def _running_sums(self) -> Array:
        steps, columns, size, observed = self._repeats, self._columns, self._size, self._is_observed
        states, weighted = np.empty((2, steps, columns, observed.sum()))
        for column in range(columns):
            response = self._response(column)[1:]
            states[:, column] = response[:, observed]
            weighted[:, column] = self._tracking.matrix.each(response)[:, observed]
        gram = states.reshape(size, observed.sum()) @ weighted.reshape(size, observed.sum()).T
        if self._comm.rank > 0:
            self._comm.Reduce(gram, None)
            return np.zeros((0, 0))
        self._comm.Reduce(MPI.IN_PLACE, gram)
        blocks, factors = gram.reshape(steps, columns, steps, columns), self._tracking.row_factors
        running = np.zeros_like(blocks[0])
        for lag in range(steps):
            earlier = np.zeros_like(running)
            earlier[:, 1:] = running[:, :-1]
            running = earlier + blocks[lag]
            blocks[lag] = factors[1] * earlier + factors[-1] * blocks[lag]
        return blocks[::-1, :, ::-1].reshape(size, size)

    @cached_property
    def _responses(self) -> Array | None:
        """By step, unknown and column, and with a last step of zeros."""
        steps, size = max(len(self._tracking.quadrature) - 1, 1), self._loading.space.size
        if self._columns * steps * largest(self._comm, size) > _MOST_ENTRIES:
            return None
        states = np.zeros((steps + 1, size, self._columns))
        for column in range(self._columns):
            states[:-1, :, column] = self._response(column)[-steps:]
        return states

    def _gram(self, barrier: Array, states: Array) -> Array:
        """Σ barrier · row ⊗ row, where a row says how one nodal value depends on the control."""
        matrix = np.zeros((self._size, self._size))
        scores = barrier * np.einsum("tic,tic->ti", states[:-1], states[:-1]).cumsum(axis=0)
        chosen = np.argsort(-scores, axis=None)[: int(_MOST_WORK / self._size**2)]
        chosen = chosen[scores.ravel()[chosen] > 0]
        for part in np.array_split(chosen, len(chosen) // 4000 + 1):
            step, unknown = np.divmod(part, barrier.shape[1] or 1)
            lags = np.maximum(step[:, None] - np.arange(self._repeats), -1)
            rows = states[lags, unknown[:, None]].reshape(len(part), self._size)
            rows *= np.sqrt(barrier.ravel()[part])[:, None]
            matrix += rows.T @ rows
        return self._comm.allreduce(matrix)
