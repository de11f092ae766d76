"""A system of several fields as one matrix, in which all unknowns of a node form a block."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..basics.checks import Array
from .matrices import Matrix, Owner

# For a row's field and a column's, a multiple of a matrix on the unknowns of one field.
type Blocks = Mapping[tuple[int, int], tuple[float, Matrix]]


class _Entries(NamedTuple):
    """A matrix's small blocks, and where they lie, as row · nodes + column."""

    keys: NDArray[np.int64]
    values: Array


class Interleaved(Owner):
    """Its pattern only grows. A matrix that it is given again must not have changed. Collective.

    Args:
        like: A matrix on the unknowns of one field.
        damping: A factor for the entries that join different fields at different nodes.
    """

    def __init__(self, like: Matrix, fields: int, damping: float = 1.0) -> None:
        super().__init__()
        self._comm, self._fields, self._block = like.comm, fields, like.mat.getBlockSize()
        self._nodes, self._all_nodes = (size // self._block for size in like.mat.getSizes()[0])
        self._first, self._damping = like.mat.getOwnershipRange()[0] // self._block, damping
        self._keys = np.zeros(0, dtype=np.int64)
        self._values = np.zeros((0, *[fields, self._block] * 2))
        self._blocks: Blocks = {}

    def nodal(self, rows: Array) -> Array:
        """A view of a row for each field, in the order of the matrix and with three axes."""
        return rows.reshape(self._fields, self._nodes, self._block).swapaxes(0, 1)

    def assembled(self, blocks: Blocks) -> Any:
        """A PETSc matrix, which is the same object as long as the pattern is the same."""
        width = self._fields * self._block
        if self._comm.allreduce(self._fill(blocks)) or self.is_destroyed:
            self.destroy()
            sizes = [(width * self._nodes, width * self._all_nodes)] * 2
            mat = PETSc.Mat().createBAIJ(sizes, width, csr=self._csr, comm=self._comm)
            self._mat = self.keep(mat)
        self._mat.setValuesBlockedCSR(*self._csr, self._values.ravel())
        self._mat.assemble()
        return self._mat

    def _fill(self, blocks: Blocks) -> bool:
        """Returns whether this rank's pattern has grown."""
        size = len(self._keys)
        entries: dict[Matrix, _Entries] = {}
        for row, column in self._blocks.keys() - blocks.keys():
            self._values[:, row, :, column] = 0
        for (row, column), (factor, matrix) in blocks.items():
            if self._blocks.get((row, column)) != (factor, matrix):
                keys, values = entries[matrix] = entries.get(matrix) or self._entries(matrix)
                places = self._places(keys)
                self._values[:, row, :, column] = 0
                nodes, others = np.divmod(keys, self._all_nodes)
                is_damped = (self._first + nodes != others) & (row != column)
                factors = factor * np.where(is_damped, self._damping, 1.0)
                self._values[places, row, :, column] = factors[:, None, None] * values
        if len(self._keys) > size or not self._blocks:
            starts = np.searchsorted(self._keys, np.arange(self._nodes + 1) * self._all_nodes)
            columns = self._keys % self._all_nodes
            self._csr = starts.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        self._blocks = blocks
        return len(self._keys) > size

    def _places(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        """In the pattern, which takes up those that are new."""
        places = np.searchsorted(self._keys, keys)
        is_new = places == np.searchsorted(self._keys, keys, side="right")
        if is_new.any():
            self._keys = np.insert(self._keys, places[is_new], keys[is_new])
            self._values = np.insert(self._values, places[is_new], 0, axis=0)
        return places + np.cumsum(is_new) - is_new

    def _entries(self, matrix: Matrix) -> _Entries:
        rows = matrix.rows().tobsr((self._block, self._block))
        rows.sort_indices()
        nodes = np.repeat(np.arange(self._nodes, dtype=np.int64), np.diff(rows.indptr))
        return _Entries(nodes * self._all_nodes + rows.indices, rows.data)
