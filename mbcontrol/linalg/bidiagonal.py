"""Matrices of small dense blocks, a row of them for each time step.

One rank holds them, and the others have blocks without rows or columns.
"""

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy.linalg import blas

from ..basics.checks import Array
from .matrices import Matrix, Owner


def times(blocks: Array, rows: Array) -> Array:
    """The product of each block with its row."""
    return np.einsum("kij,kj->ki", blocks, rows)


class BlockDiagonal(Owner):
    """It stands in for a `Matrix` of each step, and acts on arrays with a row for each."""

    def __init__(self, comm: MPI.Comm, blocks: Array) -> None:
        super().__init__()
        self.comm, self.blocks = comm, blocks

    def __matmul__(self, rows: Array) -> Array:
        return times(self.blocks, rows)

    def transposed(self, rows: Array) -> Array:
        return times(self.blocks.mT, rows)

    def joined(self, count: int, shares_rows: bool, shares_columns: bool) -> Matrix:
        """A new matrix of the last blocks, with all their entries in its pattern. Collective.

        Blocks that share their columns stand one below the other. If they share their rows as
        well, they add up.
        """
        blocks = self.blocks[-count:].sum(axis=0)[None] if shares_rows else self.blocks[-count:]
        count, height, width = blocks.shape
        columns = np.arange(width if shares_columns else count * width, dtype=PETSc.IntType)
        indices = np.broadcast_to(
            columns.reshape(1 if shares_columns else count, 1, width), blocks.shape
        )
        starts = width * np.arange(count * height + 1, dtype=PETSc.IntType)
        size, csr = (
            ((count * height, None), (len(columns), None)),
            (starts, indices.ravel(), blocks.ravel()),
        )
        return Matrix(PETSc.Mat().createAIJ(size, csr=csr, comm=self.comm))


class BidiagonalInverse:
    """Solves Aₖ xₖ + Bₖ xₖ₋₁ = bₖ for all k, where the first B is left out.

    It pivots within the steps only, so that no later step can spoil an earlier one.

    Args:
        scales: The size of the terms in each row, which makes the pivots independent of units.

    Attributes:
        inverses: Those of the A.

    Raises:
        LinAlgError: An A is singular.
    """

    def __init__(self, diagonal: Array, lower: Array, scales: Array) -> None:
        steps, size, _ = diagonal.shape
        factors = 1 / np.where(scales > np.finfo(float).tiny, scales, 1)
        self.inverses = np.linalg.inv(factors[:, :, None] * diagonal) * factors[:, None, :]
        # What remains has a unit diagonal. BLAS holds each column from its diagonal downwards.
        band, couplings = np.zeros((steps, size, 2 * size)), self.inverses[1:] @ lower[1:]
        for j in range(size):
            band[:-1, j, size - j : 2 * size - j] = couplings[:, :, j]
        self._band = band.reshape(steps * size, 2 * size).T

    def solve(self, rows: Array, *, transposed: bool = False) -> Array:
        if transposed:
            return times(self.inverses.mT, self._substituted(rows, trans=1))
        return self._substituted(times(self.inverses, rows), trans=0)

    def _substituted(self, rows: Array, trans: int) -> Array:
        if not rows.size:
            return rows
        width = len(self._band) - 1
        x = blas.dtbsv(width, self._band, rows.ravel(), lower=1, trans=trans, diag=1)
        return x.reshape(rows.shape)
