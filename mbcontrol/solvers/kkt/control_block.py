"""The block −G of the Newton system: how the control's load answers a change of the adjoint."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from ...basics.checks import Array
from ...controls.loading import Loading
from ...linalg.krylov import shell_matrix
from ...linalg.matrices import Owner
from ...models.saddle import Saddle
from ..problem import blockwise


class ControlBlock(Owner, ABC):
    """Collective.

    Attributes:
        mat: −G.
        beyond_stiffness: That, if it has entries for which a norm's block must make room.
    """

    mat: Any
    beyond_stiffness: Sequence[Any] = ()

    @abstractmethod
    def update(self, derivative: Array) -> None: ...

    def add_to(self, mat: Any, factor: float) -> None:
        if factor:
            mat.axpy(-factor, self.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)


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
        self.mat = self.keep(
            PETSc.Mat().createAIJ(sizes, bsize=block, csr=self._pattern, comm=comm)
        )

    def update(self, derivative: Array) -> None:
        self.mat.setValuesCSR(*self._pattern, (self._scale * derivative).ravel())
        self.mat.assemble()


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

    def __init__(self, control: Loading) -> None:
        super().__init__()
        weights, block = control.layout.place_weights[:, None, None], control.components
        unknowns = np.arange(len(weights) * block).reshape(-1, block)
        self._inner = self.keep(
            _BlockDiagonal(control.space.comm, unknowns.size, unknowns, -1 / weights)
        )
        self._inner.update(np.ones((len(weights), block, block)))
        self._outer = control.transposed.mat
        self.mat = self.keep(self._inner.mat.ptap(self._outer))
        self.beyond_stiffness = [self.mat]

    def update(self, derivative: Array) -> None:
        self._inner.update(derivative)
        self._inner.mat.ptap(self._outer, self.mat)


class _LowRankBlock(ControlBlock):
    """For actuators or strips. It is dense but of low rank, so the norm leaves it out."""

    def __init__(self, control: Loading) -> None:
        super().__init__()
        blocks = self._blocks = np.zeros(
            (len(control.layout.place_weights), *[control.components] * 2)
        )

        def apply(p: Array) -> Array:
            return -(control.matrix @ blockwise(blocks, control.sample(p[None])))

        self.mat = self.keep(shell_matrix(control.space.comm, control.space.size, apply))

    def update(self, derivative: Array) -> None:
        self._blocks[:] = derivative

    def add_to(self, mat: Any, factor: float) -> None:
        pass
