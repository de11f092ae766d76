"""Control operators: how the values at the control points load the state equation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..basics.checks import Array
from ..fem.fourier import Harmonics
from ..fem.regions import Where, as_region
from ..fem.space import Space
from ..linalg.matrices import Matrix
from .layout import ControlLayout
from .nodal import NodalLayout


@dataclass(frozen=True)
class Loading:
    """The operator B, which gives a row of loads for each round of a layout. Collective.

    Attributes:
        space: That of the state.
        matrix: From one round's values to its load. Its rows at Dirichlet unknowns are zero.
        nodes: If each place loads just one node of the state, those nodes.
    """

    space: Space
    layout: ControlLayout
    components: int
    matrix: Matrix
    nodes: NDArray[np.int32] | None = None

    def loads(self, u: Array) -> Array:
        return self.matrix.each(self.layout.split(u))

    def sample(self, rows: Array) -> Array:
        """The adjoint of `loads`, with respect to the weights."""
        shape = len(rows), len(self.layout.place_weights), self.components
        sums = self._transposed.each(rows).reshape(shape)
        return (sums / self.layout.place_weights[:, None]).reshape(-1, self.components)

    def is_matched_by(self, seen: Array) -> bool:
        """Whether most of the places are nodes with a weight in the lumped observation."""
        observed = (
            0 if self.nodes is None else np.count_nonzero(seen[self.nodes * self.space.block])
        )
        return 2 * self.space.comm.allreduce(observed) > self.layout.places

    def diagonal_of(self, derivative: Array) -> Array:
        """About the diagonal of B D W⁻¹ Bᵀ in each round, as if it were lumped."""
        slopes = np.einsum("nii->ni", derivative)
        sums = np.abs(self._transposed @ np.ones(self.space.size)).reshape(-1, self.components)
        reach = sums / self.layout.place_weights[:, None]
        return np.abs(self.matrix.each(self.layout.split(slopes) * reach))

    @cached_property
    def _transposed(self) -> Matrix:
        return self.space.keep(self.matrix.transpose())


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


class ControlOperator(ABC):
    """A control that is not simply distributed over a region."""

    @abstractmethod
    def loading(self, space: Space) -> Loading:
        """Its operator on a state's space, for a control that does not depend on time."""


def loading_of(space: Space, control: Where | ControlOperator) -> Loading:
    """The operator for a model's `control` argument. Collective."""
    if isinstance(control, ControlOperator):
        return control.loading(space)
    layout = NodalLayout(space, as_region(space.mesh, control, "the control region"))
    rows = (layout.nodes[:, None] * space.block + np.arange(space.block)).ravel()
    columns = np.arange(len(rows)) + (space.comm.exscan(len(rows)) or 0)
    entries = sparse.coo_array(
        (np.repeat(layout.weights, space.block) * space.free[rows], (rows, columns)),
        shape=(space.size, layout.places * space.block),
    )
    matrix = space.keep(Matrix.from_rows(space.comm, entries, len(rows)))
    return Loading(space, layout, space.block, matrix, layout.nodes)
