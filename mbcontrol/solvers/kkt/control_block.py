"""The block −G of the Newton system: how the control's load answers a change of the adjoint."""

from abc import ABC, abstractmethod
from typing import Any

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from ...basics.checks import Array
from ...controls.loading import Loading
from ...linalg.hierarchy import Hierarchy, Levels
from ...linalg.krylov import shell_matrix
from ...linalg.matrices import Matrix, Owner
from ...models.saddle import Saddle
from ..problem import blockwise


class ControlBlock(Owner, ABC):
    """Collective.

    Attributes:
        matrix: −G.
        is_dense: Whether it has a low rank and no entries. Preconditioners then leave it out.
        is_wide: Whether it may have entries where the state equation has none.
    """

    matrix: Matrix
    is_dense = is_wide = False

    @abstractmethod
    def update(self, derivative: Array) -> None: ...

    def levels(self, hierarchy: Hierarchy | None) -> Levels:
        """A copy of its entries that are not zero, and their Galerkin products if wanted."""
        entries = self._entries()
        levels = Levels(entries) if hierarchy is None else hierarchy.coarsened(entries)
        levels.keep(entries)
        return levels

    def _entries(self) -> Matrix:
        return self.matrix.without_zeros()


def control_block_for(saddle: Saddle) -> ControlBlock:
    if saddle.control.nodes is not None:
        return _NodalBlock(saddle.control)
    return (_LowRankBlock if saddle.control.layout.is_table else _FieldBlock)(saddle.control)


class _BlockDiagonal(ControlBlock):
    """One small block for each row of `unknowns`, which are among `size` owned ones."""

    def __init__(self, comm: MPI.Intracomm, size: int, unknowns: Any, scale: Array) -> None:
        super().__init__()
        block, first = unknowns.shape[1], comm.exscan(size) or 0
        lengths = np.zeros(size + 1, dtype=PETSc.IntType)
        lengths[unknowns + 1] = block
        self._pattern = (
            lengths.cumsum(dtype=PETSc.IntType),
            np.repeat(first + unknowns, block, axis=0).astype(PETSc.IntType).ravel(),
        )
        self._scale, sizes = scale, ((size, None), (size, None))
        mat = PETSc.Mat().createAIJ(sizes, bsize=block, csr=self._pattern, comm=comm)
        self.matrix = self.keep(Matrix(mat))

    def update(self, derivative: Array) -> None:
        self.matrix.mat.setValuesCSR(*self._pattern, (self._scale * derivative).ravel())
        self.matrix.mat.assemble()


class _NodalBlock(_BlockDiagonal):
    """For a control on the state's own nodes."""

    def __init__(self, control: Loading) -> None:
        space, block = control.space, control.components
        assert control.nodes is not None
        unknowns = control.nodes[:, None] * block + np.arange(block)
        free, weights = space.free[unknowns], control.layout.place_weights[:, None, None]
        super().__init__(
            space.comm, space.size, unknowns, -weights * free[:, :, None] * free[:, None]
        )


class _FieldBlock(ControlBlock):
    """For a control in a space of its own: the sparse product B D W⁻¹ Bᵀ."""

    is_wide = True

    def __init__(self, control: Loading) -> None:
        super().__init__()
        weights, block = control.layout.place_weights[:, None, None], control.components
        unknowns = np.arange(len(weights) * block).reshape(-1, block)
        self._inner = self.keep(
            _BlockDiagonal(control.space.comm, unknowns.size, unknowns, -1 / weights)
        )
        self._inner.update(np.ones((len(weights), block, block)))
        self._outer = control.transposed.mat
        self.matrix = self.keep(Matrix(self._inner.matrix.mat.ptap(self._outer)))
        self._block = control.space.block

    def update(self, derivative: Array) -> None:
        self._inner.update(derivative)
        self._inner.matrix.mat.ptap(self._outer, self.matrix.mat)

    def _entries(self) -> Matrix:
        return self.matrix.without_zeros(self._block)


class _LowRankBlock(ControlBlock):
    """For actuators or strips."""

    is_dense = True

    def __init__(self, control: Loading) -> None:
        super().__init__()
        blocks = self._blocks = np.zeros(
            (len(control.layout.place_weights), *[control.components] * 2)
        )

        def apply(p: Array) -> Array:
            return -(control.matrix @ blockwise(blocks, control.sample(p[None])))

        space = self._space = control.space
        self.matrix = self.keep(Matrix(shell_matrix(space.comm, space.size, apply)))

    def update(self, derivative: Array) -> None:
        self._blocks[:] = derivative

    def _entries(self) -> Matrix:
        return Matrix.of_diagonal(self._space.comm, np.zeros(self._space.size), self._space.block)
