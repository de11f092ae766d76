"""Products with a stiffness matrix that keep their digits.

On a smooth field the terms of a row nearly cancel, so a plain product loses as many digits as the
condition number has. Following Ozaki, Ogita, Oishi and Rump, the matrix and the vector are each
cut into a head of a few bits and a tail. The heads multiply and add up without any rounding, and
what is left is a million times smaller.
"""

import numpy as np
from petsc4py import PETSc

from ..basics.checks import EPSILON, Array
from ..basics.parallel import largest
from .matrices import Matrix, Owner

_BITS = 21  # of a head: twice that, and 11 for a row's sum, fill a double


class ExactMatrix(Owner):
    """A copy of a square matrix, whose products are right to their last digits. Collective.

    Args:
        block: The unknowns at each node.
    """

    def __init__(self, matrix: Matrix, block: int) -> None:
        super().__init__()
        self._comm, self._block = matrix.mat.getComm().tompi4py(), block
        starts, columns, values = matrix.mat.getValuesCSR()
        lengths = np.diff(starts)
        sizes = np.zeros(len(lengths))
        sizes[lengths > 0] = np.add.reduceat(np.abs(values), starts[:-1][lengths > 0])
        head = _head(values, np.repeat(_shift(sizes), lengths))
        values -= head
        self._head, self._tail = (
            self.keep(
                Matrix(
                    PETSc.Mat().createAIJ(
                        matrix.mat.getSizes(), csr=(starts, columns, part), comm=self._comm
                    )
                )
            )
            for part in (head, values)
        )
        self._row_errors = EPSILON / 2 * sizes
        self._unknowns = matrix.mat.getSize()[0]

    def each(self, rows: Array) -> Array:
        """The product with each row of an array."""
        heads = _head(rows, _shift(np.array(max(largest(self._comm, np.abs(rows)), 0))))
        return self._head.each(heads) + (self._head.each(rows - heads) + self._tail.each(rows))

    def assembly_error(self, rows: Array) -> tuple[Array, Array]:
        """What round-off in the assembly adds to the products with smooth fields.

        Where a row should vanish on constants its error can be seen, and is the first array. The
        second is the size of the rest: all of the error in other rows, and what is left to chance.
        """
        nodes = len(self._row_errors) // self._block
        sums = self.each(np.tile(np.eye(self._block), nodes))
        is_seen = (np.abs(sums) <= 16 * self._row_errors).all(axis=0)
        values = rows.reshape(len(rows), nodes, self._block)
        slips = (sums * is_seen).reshape(self._block, nodes, self._block)
        seen = np.einsum("rnc,cni->rni", values, slips).reshape(rows.shape)
        heights = np.repeat(np.abs(values).max(axis=2), self._block, axis=1)
        return seen, heights * self._row_errors * np.where(is_seen, self._unknowns**-0.5, 1.0)


def _shift(sizes: Array) -> Array:
    """Adding this to a number of at most that size rounds away its tail."""
    return np.ldexp(0.75, np.frexp(sizes)[1] + 53 - _BITS)


def _head(values: Array, shift: Array) -> Array:
    head = values + shift
    head -= shift
    return head
