"""The block −G of the Newton system: how the control's load answers a change of the adjoint."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..linalg.krylov import shell_matrix
from ..linalg.matrices import Owner
from ..models.saddle import Saddle
from .problem import blockwise


def create_gain(saddle: Saddle) -> "_NodalGain | _SpreadGain":
    return _SpreadGain(saddle) if saddle.control.nodes is None else _NodalGain(saddle)


class _NodalGain(Owner):
    """−G for a distributed control: one small block for each node."""

    def __init__(self, saddle: Saddle) -> None:
        super().__init__()
        control = saddle.control
        space, block = control.space, control.components
        assert control.nodes is not None
        first = saddle.stiffness.mat.getOwnershipRange()[0]
        unknowns = control.nodes[:, None] * block + np.arange(block)
        lengths = np.zeros(space.size + 1, dtype=PETSc.IntType)
        lengths[unknowns + 1] = block
        self._pattern = (
            lengths.cumsum(dtype=PETSc.IntType),
            np.repeat(first + unknowns, block, axis=0).astype(PETSc.IntType).ravel(),
        )
        free = space.free[unknowns]
        self._scale = (
            -control.layout.place_weights[:, None, None] * free[:, :, None] * free[:, None, :]
        )
        size = (space.size, None)
        self.mat = self.keep(
            PETSc.Mat().createAIJ((size, size), bsize=block, csr=self._pattern, comm=space.comm)
        )

    def update(self, derivative: Array) -> None:
        self.mat.setValuesCSR(*self._pattern, (self._scale * derivative).ravel())
        self.mat.assemble()

    def add_to(self, mat: Any, factor: float) -> None:
        if factor:
            mat.axpy(-factor, self.mat, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)


class _SpreadGain(Owner):
    """−G for actuators or strips. It is dense but of low rank, so the norm leaves it out."""

    def __init__(self, saddle: Saddle) -> None:
        super().__init__()
        control = saddle.control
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
