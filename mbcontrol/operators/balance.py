"""The operator of a stationary problem."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..basics.checks import Array
from ..fem.space import Space
from ..linalg.exact import ExactMatrix
from ..linalg.inverse import Inverse
from ..linalg.matrices import Matrix
from .coercivity import check_definite, check_symmetric_and_held


class Balance:
    """A y = b, on arrays of one row. It takes over the matrix, and constrains it."""

    def __init__(self, space: Space, matrix: Matrix) -> None:
        self._space, self.exact = space, space.keep(ExactMatrix(matrix, space.block))
        self.matrix = space.constrained(matrix)
        check_symmetric_and_held(space, matrix, "the form a")
        self._multigrid = space.keep(Inverse(matrix, space.dimension, direct=False))
        self._inverse, self._is_factorised = self._multigrid, False
        check_definite(space, matrix, self._inverse, "the form a")
        self._latest: dict[bool, Array] = {}  # solutions from which multigrid starts

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        return self._space.free * self.exact.each(y)

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        if rtol is not None:
            return self._inverse.solve(rhs[0], rtol=rtol)[None]
        self._latest[adjoint] = self._inverse.solve(rhs[0], self._latest.get(adjoint))
        return self._latest[adjoint][None].copy()

    def give_up_weak_multigrid(self) -> bool:
        """Factorise from now on, if V-cycles have proved weak and that is affordable. Collective.

        They are weak on stretched cells, nearly incompressible bodies and stiff inclusions, and no
        tuning mends that. Returns whether they have been given up.
        """
        space = self._space
        if self._is_factorised or not space.suits_factorisation():
            return self._is_factorised
        if not self._multigrid.pace.is_known:
            self._multigrid.solve(space.free * self.matrix.diagonal(), rtol=1e-6)
        if self._multigrid.pace.is_slow:
            self._inverse = space.keep(Inverse(self.matrix, space.dimension, direct=True))
            self._is_factorised = True
        return self._is_factorised

    @contextmanager
    def factorised(self) -> Iterator[None]:
        if self._is_factorised or not self._space.suits_factorisation():
            yield
            return
        try:
            with Inverse(self.matrix, self._space.dimension, direct=True) as self._inverse:
                yield
        finally:
            self._inverse = self._multigrid
