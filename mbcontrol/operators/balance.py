"""The operator of a stationary problem."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..basics.checks import Array
from ..fem.space import Space
from ..linalg.exact import ExactMatrix
from ..linalg.inverse import Inverse, suits_factorisation
from ..linalg.matrices import Matrix
from .coercivity import check_definite, check_symmetric_and_held


class Balance:
    """A y = b, on arrays of one row. It takes over the matrix, and constrains it."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        self._space, self.exact = space, space.keep(ExactMatrix(matrix, space.block))
        self.matrix = space.constrained(matrix)
        check_symmetric_and_held(space, matrix, "the form a")
        self._inverse = space.keep(Inverse(matrix, space.dimension, direct=False))
        check_definite(space, matrix, self._inverse, "the form a")
        self._latest: dict[bool, Array] = {}  # solutions from which multigrid starts

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        return self._space.free * self.exact.each(y)

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        if rtol is not None:
            return self._inverse.solve(rhs[0], rtol=rtol)[None]
        self._latest[adjoint] = self._inverse.solve(rhs[0], self._latest.get(adjoint))
        return self._latest[adjoint][None].copy()

    @contextmanager
    def factorised(self) -> Iterator[None]:
        if not suits_factorisation(self._space.dimension, self._space.global_size):
            yield
            return
        multigrid = self._inverse
        try:
            with Inverse(self.matrix, self._space.dimension, direct=True) as self._inverse:
                yield
        finally:
            self._inverse = multigrid
