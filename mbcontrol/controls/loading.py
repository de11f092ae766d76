"""How the values at the control points load the state equation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import total
from ..fem.fourier import Harmonics
from ..fem.space import Space
from ..linalg.matrices import Matrix
from .layout import ControlLayout


@dataclass(frozen=True)
class Loading:
    """The operator B, which gives a row of loads for each round of a layout. Collective.

    Attributes:
        space: That of the state.
        matrix: From one round's values to its load. Its rows at Dirichlet unknowns are zero.
        nodes: If each place loads just one node of the state, those nodes.
        imposed: If the control gives Dirichlet values, 1 for their unknowns and 0 for the others.
    """

    space: Space
    layout: ControlLayout
    components: int
    matrix: Matrix
    nodes: NDArray[np.int32] | None = None
    imposed: Array | None = None

    @property
    def repeats_in_time(self) -> bool:
        """Whether it has values in time, which load each step alike."""
        return self.layout.kind == "time"

    def impose(
        self, stiffness: Matrix, mass: Matrix | None = None, lag: float = 0.0
    ) -> Array | float:
        """Turn the rows of any Dirichlet control into y = u, and return 0 there and 1 elsewhere.

        Args:
            lag: (1 − θ) τ. With that mass, a step gives y = u at its end and not on average.
        """
        if self.imposed is None:
            return 1.0
        sizes = self.imposed * stiffness.pivot_sizes()
        self.matrix.scale_rows(sizes)
        for matrix, diagonal in ((stiffness, sizes), (mass, lag * sizes)):
            if matrix is not None:
                matrix.scale_rows(1 - self.imposed)
                matrix.set_diagonal(matrix.diagonal() + diagonal)
        return 1 - self.imposed

    @property
    def is_field(self) -> bool:
        """Whether each place loads only its surroundings, in space and in time."""
        return not self.layout.is_table

    def over(self, times: Array, *, steady: bool = False) -> "Loading":
        """For the steps between these times; a `steady` control has one value for all."""
        if steady:
            parts = self.space, self.layout, self.components, self.matrix
            return SteadyLoading(*parts, imposed=self.imposed, durations=np.diff(times))
        return replace(self, layout=self.layout.over(times))

    def matrix_of(self, step: int) -> Matrix:
        return self.matrix

    def loads(self, u: Array) -> Array:
        return self.matrix.each(self.layout.split(u))

    def sample(self, rows: Array) -> Array:
        """The adjoint of `loads`, with respect to the weights."""
        shape = len(rows), len(self.layout.place_weights), self.components
        sums = self.transposed.each(rows).reshape(shape)
        return (sums / self.layout.place_weights[:, None]).reshape(-1, self.components)

    def is_matched_by(self, seen: Array) -> bool:
        """Whether it is a field that mostly loads unknowns with a weight in the observation."""
        if not self.is_field:
            return False
        is_loaded = self._sizes @ np.ones(self.reach.size) > 0
        shares = (np.atleast_2d(seen) > 0).mean(axis=0)
        observed, loaded = total(self.space.comm, shares[is_loaded].sum(), is_loaded.sum())
        return 2 * observed > loaded

    def diagonal_of(self, derivative: Array) -> Array:
        """About the diagonal of B D W⁻¹ Bᵀ in each row of the loads, as if it were lumped."""
        slopes = self.layout.split(np.einsum("nii->ni", derivative))
        return self._sizes.each(slopes * self.reach / self.layout.place_weights[:, None])

    @cached_property
    def reach(self) -> Array:
        """The whole load of each component at each place, without its signs."""
        return self._sizes.transposed(np.ones(self.space.size)).reshape(-1, self.components)

    @cached_property
    def _sizes(self) -> Matrix:
        return self.space.keep(self.matrix.mapped(np.abs))

    @cached_property
    def transposed(self) -> Matrix:
        return self.space.keep(self.matrix.transpose())


@dataclass(frozen=True)
class SteadyLoading(Loading):
    """A control that is fixed in time, and loads steps of these durations alike."""

    durations: Array = field(kw_only=True)

    @property
    def is_field(self) -> bool:
        return False

    def loads(self, u: Array) -> Array:
        return np.tile(super().loads(u), (len(self.durations), 1))

    def sample(self, rows: Array) -> Array:
        return super().sample((self.durations @ rows)[None])

    def diagonal_of(self, derivative: Array) -> Array:
        lumped = self.durations.sum() * super().diagonal_of(derivative)
        return np.tile(lumped, (len(self.durations), 1))


@dataclass(frozen=True)
class CollocatedLoading(Loading):
    """A control that is constant on each interval of a period, and loads Fourier coefficients."""

    harmonics: Harmonics = field(kw_only=True)

    def loads(self, u: Array) -> Array:
        values = u.reshape(self.layout.rounds, len(self.layout.place_weights) * self.components)
        return self.matrix.each(self.harmonics.of_steps(values))

    def sample(self, rows: Array) -> Array:
        width = len(self.layout.place_weights) * self.components
        coefficients = super().sample(rows).reshape(len(rows), width)
        return self.harmonics.means(coefficients, self.layout.rounds).reshape(-1, self.components)


@dataclass(frozen=True)
class MovingLoading(Loading):
    """A table whose profiles change, so that each step has a matrix of its own."""

    matrices: Sequence[Matrix] = field(kw_only=True)
    tau: float = field(kw_only=True)

    @property
    def repeats_in_time(self) -> bool:
        return False

    def matrix_of(self, step: int) -> Matrix:
        return self.matrices[step]

    def loads(self, u: Array) -> Array:
        rounds = self.layout.split(u)
        return np.array([B @ rounds[n % len(rounds)] for n, B in enumerate(self.matrices)])

    def sample(self, rows: Array) -> Array:
        sums = np.array([B.transposed(row) for B, row in zip(self.matrices, rows, strict=True)])
        if self.layout.times is None:
            sums = self.tau * sums.sum(axis=0, keepdims=True)
        weights = np.repeat(self.layout.place_weights, self.components)
        return (sums / weights).reshape(-1, self.components)
