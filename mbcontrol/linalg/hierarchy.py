"""GAMG's levels for the matrix of a state equation, which all solvers of a model share."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from .matrices import Matrix, Owner, refill


class Levels(Owner, Sequence[Matrix]):
    """A matrix on each level, from the finest to the coarsest. Collective.

    Args:
        finest: It stays the caller's. The others are taken over.
    """

    def __init__(self, finest: Matrix, coarser: Iterable[Matrix] = ()) -> None:
        super().__init__()
        self._matrices = [finest, *map(self.keep, coarser)]

    @classmethod
    def owning(cls, matrices: Iterable[Matrix]) -> Self:
        finest, *coarser = matrices
        levels = cls(finest, coarser)
        levels.keep(finest)
        return levels

    def __getitem__(self, level: Any) -> Any:
        return self._matrices[level]

    def __len__(self) -> int:
        return len(self._matrices)

    def refill(self, factors: Sequence[float], terms: Sequence[Sequence[Matrix] | None]) -> None:
        """Overwrite each level with a sum of terms whose entries its pattern covers."""
        for n, matrix in enumerate(self):
            refill(matrix.mat, factors, [term[n] if term else None for term in terms])


class Hierarchy(Owner):
    """The interpolations that GAMG has found for a matrix. Collective.

    Args:
        gamg: The preconditioner, which has been set up. It stays the caller's, like the matrices.
        blocked: The matrix as `in_blocks` gives it, if the caller has that.

    Attributes:
        interpolations: To each level but the coarsest, from the next.
    """

    def __init__(self, matrix: Matrix, gamg: Any, blocked: Matrix | None = None) -> None:
        super().__init__()
        self.matrix, self._blocked, coarser = matrix, blocked, range(gamg.getMGLevels() - 1)[::-1]
        self.interpolations = [self.keep(gamg.getMGInterpolation(n + 1)) for n in coarser]
        self._smoothers = [self.keep(gamg.getMGSmoother(n)) for n in coarser]

    def coarsened(self, matrix: Matrix) -> Levels:
        """Its Galerkin products, in which empty rows cost little. GAMG has those of its own."""
        if matrix is self.matrix:
            return Levels(self._blocked or matrix, map(_operator_of, self._smoothers))
        levels = [matrix]
        for interpolation in self.interpolations:
            levels.append(Matrix(levels[-1].mat.ptap(interpolation)))
        return Levels(matrix, levels[1:])

    def operators(self, matrix: Matrix) -> Levels:
        """Those in blocks, for smoothers. They do not change with the matrix."""
        with self.coarsened(matrix) as levels:
            if self._blocked and matrix is self.matrix:
                return Levels(levels[0], map(in_blocks, levels[1:]))
            return Levels.owning(map(in_blocks, levels))

    def set_up(self, pc: Any, levels: Levels) -> None:
        """Make a preconditioner of the type "mg" a V-cycle on these matrices."""
        for n, matrix in enumerate(reversed(levels)):
            with Owner() as owner:
                owner.keep(pc.getMGSmoother(n)).setOperators(matrix.mat)
            if n > 0:
                pc.setMGInterpolation(n, self.interpolations[-n])


def room_for(first: Levels, others: Sequence[Sequence[Matrix]]) -> Levels:
    """A copy of the first, with room for entries of the others that lie beyond its pattern."""
    matrices = []
    for n, like in enumerate(first):
        mat = like.mat.convert("aij", PETSc.Mat()) if others else like.mat.copy()
        for other in others:
            mat.axpy(1.0, other[n].mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        if mat.getType() != like.mat.getType():
            mat.convert("baij")
        mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        mat.setNearNullSpace(like.mat.getNearNullSpace())
        matrices.append(Matrix(mat))
    return Levels.owning(matrices)


def _operator_of(smoother: Any) -> Matrix:
    operator, again = smoother.getOperators()
    again.destroy()
    return Matrix(operator)


def in_blocks(matrix: Matrix) -> Matrix:
    """A copy in PETSc's block format, whose products take half the time.

    An aggregate with fewer unknowns than rigid motions leaves empty rows, which get a tiny pivot.
    """
    mat = matrix.mat
    copy = Matrix(mat.convert("baij", PETSc.Mat()) if mat.getBlockSize() > 1 else mat.copy())
    if matrix.comm.allreduce(not (diagonal := matrix.diagonal()).all()):
        copy.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        copy.set_diagonal(np.where(diagonal == 0, 1e-200, diagonal))
    return copy
