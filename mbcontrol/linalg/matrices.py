"""PETSc matrices that act on NumPy arrays of owned entries, and their lifetimes."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI
import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from ..basics.checks import Array
from ..basics.parallel import largest


class Owner:
    """Destroys PETSc objects at a known point, in the same order on every rank."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def keep[T](self, petsc_object: T) -> T:
        self._objects.append(petsc_object)
        return petsc_object

    def destroy(self) -> None:
        """Collective."""
        while self._objects:
            self._objects.pop().destroy()

    @property
    def is_destroyed(self) -> bool:
        return not self._objects

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class Matrix(Owner):
    """A PETSc matrix, which it owns. Products are collective."""

    def __init__(self, mat: Any) -> None:
        super().__init__()
        self.mat, self.comm = self.keep(mat), mat.getComm().tompi4py()
        self._columns, self._rows = map(self.keep, mat.createVecs())
        self._batches: dict[int, tuple[Any, Any]] = {}

    @classmethod
    def from_rows(cls, comm: MPI.Comm, rows: Any, owned_columns: int, block: int = 1) -> Self:
        """From a SciPy matrix of this rank's rows, with global column numbers."""
        rows = rows.tocsr()
        rows.sum_duplicates()
        size = (rows.shape[0], None), (owned_columns, rows.shape[1])
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return cls(PETSc.Mat().createAIJ(size, bsize=block, csr=csr, comm=comm))

    @classmethod
    def of_diagonal(cls, comm: MPI.Intracomm, diagonal: Array, block: int) -> Self:
        """From numbers, or from small matrices. Its zeros are not stored."""
        blocks = diagonal if diagonal.ndim == 3 else diagonal[:, None, None]
        count, width = blocks.shape[:2]
        parts = blocks, (comm.exscan(count) or 0) + np.arange(count), np.arange(count + 1)
        rows = sparse.bsr_array(parts, (count * width, comm.allreduce(count) * width)).tocsr()
        rows.eliminate_zeros()
        return cls.from_rows(comm, rows, count * width, block)

    @classmethod
    def with_pattern(cls, comm: MPI.Comm, size: int, rows: ArrayLike, columns: ArrayLike) -> Self:
        """A square one with that many rows here, for `fill`.

        Any rank may name any entry. Repeated ones add up, and negative numbers are left out.
        """
        mat = PETSc.Mat().create(comm)
        mat.setSizes(((size, None), (size, None)))
        mat.setType("aij")
        mat.setPreallocationCOO(*(np.array(each, dtype=PETSc.IntType) for each in (rows, columns)))
        return cls(mat)

    def fill(self, values: Array) -> None:
        self.mat.setValuesCOO(values)

    def __matmul__(self, x: Array) -> Array:
        self._columns.array_w[:] = x.ravel()
        self.mat.mult(self._columns, self._rows)
        return self._rows.array_r.copy()

    def each(self, rows: Array) -> Array:
        """The product with each row of an array."""
        if len(rows) <= 2 or self._has_empty_rank:
            return np.array([self @ row for row in rows])
        # One product with a dense matrix takes one round of messages for all rows.
        if len(rows) not in self._batches:
            size = self.mat.getSizes()[1], (PETSc.DECIDE, len(rows))
            batch = self.keep(PETSc.Mat().createDense(size, comm=self.mat.getComm()))
            batch.assemble()
            self._batches[len(rows)] = batch, self.keep(self.mat.matMult(batch))
        batch, product = self._batches[len(rows)]
        batch.getDenseArray()[:] = rows.reshape(len(rows), rows[0].size).T
        return self.mat.matMult(batch, product).getDenseArray(readonly=True).T.copy()

    @cached_property
    def _has_empty_rank(self) -> bool:
        """PETSc's product with a dense matrix crashes there."""
        ranges = self.mat.getOwnershipRanges(), self.mat.getOwnershipRangesColumn()
        return not np.diff(ranges).all()

    def transpose(self) -> "Matrix":
        return Matrix(self.mat.transpose(PETSc.Mat()))

    def without_zeros(self, block: int | None = None) -> "Matrix":
        """A new square matrix that stores none, with another size of its blocks if wanted."""
        (rows := self.rows()).eliminate_zeros()
        return Matrix.from_rows(self.comm, rows, rows.shape[0], block or self.mat.getBlockSize())

    def for_each_component(self, block: int) -> "Matrix":
        """A new matrix: the Kronecker product of this square one with that identity."""
        rows = sparse.kron(self.rows(), sparse.eye_array(block), "csr")
        return Matrix.from_rows(self.comm, rows, rows.shape[0], block)

    def gathered(self) -> "Matrix":
        """A whole copy of a square matrix on each rank."""
        rows = sparse.vstack(self.comm.allgather(self.rows()))
        return Matrix.from_rows(MPI.COMM_SELF, rows, rows.shape[0], self.mat.getBlockSize())

    def part(self, rows: ArrayLike, columns: ArrayLike) -> "Matrix":
        """A new matrix of these owned rows and columns, which are given by their global numbers."""
        with Owner() as owner:
            numbers = (np.array(each, dtype=PETSc.IntType) for each in (rows, columns))
            sets = [owner.keep(PETSc.IS().createGeneral(each, self.comm)) for each in numbers]
            return Matrix(self.mat.createSubMatrix(*sets))

    def transposed(self, y: Array) -> Array:
        self._rows.array_w[:] = y.ravel()
        self.mat.multTranspose(self._rows, self._columns)
        return self._columns.array_r.copy()

    def rows(self) -> Any:
        """This rank's rows as a SciPy matrix, with global column numbers."""
        starts, columns, values = self.mat.getValuesCSR()
        shape = len(starts) - 1, self.mat.getSize()[1]
        return sparse.csr_array((values, columns, starts), shape=shape)

    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._rows)
        return self._rows.array_r.copy()

    def is_symmetric(self) -> bool:
        """Once scaled to unit pivots, so that no large row or field hides the others."""
        sizes = np.abs(self.diagonal())
        if self.comm.allreduce(not sizes.all()):
            sizes = self.pivot_sizes()
        x = (np.random.default_rng(self.comm.rank).random(len(sizes)) - 0.5) / np.sqrt(sizes)
        skew = np.abs(self @ x - self.transposed(x)) / np.sqrt(sizes)
        return largest(self.comm, skew) <= 1e-11

    def mapped(self, function: Callable[[Array], Array]) -> "Matrix":
        """A new matrix, with the function of each stored entry."""
        starts, columns, values = self.mat.getValuesCSR()
        sizes, blocks = self.mat.getSizes(), self.mat.getBlockSizes()
        csr = starts, columns, function(values)
        return Matrix(PETSc.Mat().createAIJ(sizes, blocks, csr=csr, comm=self.comm))

    def pivot_sizes(self) -> Array:
        """The size of the diagonal; where that is zero, of what elimination would put there."""
        sizes = np.abs(self.diagonal())
        with self.mapped(np.square) as squares:
            filled = squares @ np.divide(1, sizes, where=sizes > 0, out=0 * sizes)
        sizes = np.where(sizes > 1e-12 * filled, sizes, filled)
        return np.where(sizes > 0, sizes, largest(self.comm, sizes) or 1.0)

    def scale_columns(self, factors: ArrayLike) -> None:
        self._columns.array_w[:] = factors
        self.mat.diagonalScale(None, self._columns)

    def scale_rows(self, factors: ArrayLike) -> None:
        self._rows.array_w[:] = factors
        self.mat.diagonalScale(self._rows)

    def constrain(self, free: Array, *, keep_diagonal: bool) -> Self:
        """Zero the rows and columns where `free` is 0, in place.

        A diagonal that is kept there becomes positive: such a row is no equation, and only its
        size matters.
        """
        diagonal = self.diagonal()
        sizes = np.where(diagonal == 0, largest(self.comm, np.abs(diagonal)), np.abs(diagonal))
        diagonal = np.where(free, diagonal, sizes)
        self._rows.array_w[:] = free
        self.mat.diagonalScale(self._rows, self._rows)
        if keep_diagonal:
            self.set_diagonal(diagonal)
        return self

    def set_diagonal(self, diagonal: Array) -> None:
        self._rows.array_w[:] = diagonal
        self.mat.setDiagonal(self._rows)


def combination(*terms: tuple[float, Matrix]) -> Matrix:
    """A new matrix: the sum of the terms (factor, matrix), with room for the entries of all."""
    factors, matrices = zip(*terms, strict=True)
    mat = matrices[0].mat.copy()
    for matrix in matrices[1:]:
        mat.axpy(1, matrix.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    if any(factor != 1 for factor in factors):
        refill(mat, factors, matrices)
    return Matrix(mat)


def refill(mat: Any, factors: Sequence[float], terms: Sequence[Matrix | None]) -> None:
    """Overwrite a PETSc matrix with a sum of terms whose entries its pattern covers."""
    mat.zeroEntries()
    entries, structure = mat.getInfo()["nz_used"], PETSc.Mat.Structure
    for factor, term in zip(factors, terms, strict=True):
        if factor and term is not None:
            same = term.mat.getInfo()["nz_used"] == entries
            pattern = structure.SAME_NONZERO_PATTERN if same else structure.SUBSET_NONZERO_PATTERN
            mat.axpy(factor, term.mat, pattern)
