"""The operator of a stationary problem."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from ..basics.checks import Array
from ..errors import Breakdown
from ..fem.space import Space
from ..linalg.exact import ExactMatrix
from ..linalg.hierarchy import Hierarchy
from ..linalg.inverse import Inverse
from ..linalg.matrices import Matrix
from ..linalg.options import STATE, default_options
from ..linalg.two_way import TwoWayInverse
from .coercivity import check_invertible, proves_definite, seems_definite


class Balance:
    """A y = b, on arrays of one row. It takes over the matrix, and constrains it.

    Args:
        options: The user's, for a factor that is made later.

    Attributes:
        is_definite: Whether A is symmetric and positive definite, on a Lagrange space.
    """

    def __init__(
        self, space: Space, matrix: Matrix, name: str, options: Mapping[str, Any] | None = None
    ) -> None:
        self._space, self._options = space, options or {}
        self.exact = self._exact_transposed = space.keep(ExactMatrix(matrix, space.block))
        self.matrix = self.transposed = space.constrained(matrix)
        if not matrix.is_symmetric():
            self.transposed = space.keep(matrix.transpose())
            self._exact_transposed = space.keep(ExactMatrix(self.transposed, space.block))
        self._latest: dict[bool, Array] = {}  # solutions from which multigrid starts
        self.is_definite, self._is_factorised = seems_definite(space, matrix), False
        if self.is_definite:
            self._inverse = self._multigrid = space.keep(self._definite_inverse(direct=False))
            self.is_definite = proves_definite(space, matrix, self._inverse)
        if not self.is_definite:
            check_invertible(matrix, self._general.solve, name)

    def _definite_inverse(self, *, direct: bool) -> Inverse:
        with default_options(STATE, self._options if direct else {}):
            return Inverse(self.matrix, self._space.dimension, direct=direct)

    @cached_property
    def _general(self) -> TwoWayInverse:
        space = self._space
        multigrid = space.is_nodal and not space.suits_factorisation()
        return space.keep(TwoWayInverse(self.matrix, space.dimension, multigrid=multigrid))

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        return self._space.free * (self._exact_transposed if adjoint else self.exact).each(y)

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        if self.is_definite:
            try:
                return self._solve_definite(rhs[0], adjoint, rtol)[None]
            except Breakdown as failure:  # one probe can miss a few negative modes
                if "INDEFINITE" not in str(failure):
                    raise
                self.is_definite = False
        return self._general.solve(rhs[0], transposed=adjoint, rtol=rtol)[None]

    def _solve_definite(self, rhs: Array, adjoint: bool, rtol: float | None) -> Array:
        if rtol is not None:
            return self._inverse.solve(rhs, rtol=rtol)
        self._latest[adjoint] = self._inverse.solve(rhs, self._latest.get(adjoint))
        return self._latest[adjoint].copy()

    def hierarchy(self) -> Hierarchy:
        """The levels of its multigrid, which the caller destroys."""
        return (self._multigrid if self.is_definite else self._general).hierarchy()

    def give_up_weak_multigrid(self) -> bool:
        """Factorise from now on, if V-cycles have proved weak and that is affordable. Collective.

        They are weak on stretched cells, nearly incompressible bodies and stiff inclusions, and no
        tuning mends that. Returns whether they have been given up.
        """
        space = self._space
        if self._is_factorised or not (self.is_definite and space.suits_factorisation()):
            return self._is_factorised
        if not self._multigrid.pace.is_known:
            self._multigrid.solve(space.free * self.matrix.diagonal(), rtol=1e-6)
        if self._multigrid.pace.is_slow:
            self._inverse = space.keep(self._definite_inverse(direct=True))
            self._is_factorised = True
        return self._is_factorised

    @contextmanager
    def factorised(self) -> Iterator[None]:
        if self._is_factorised or not (self.is_definite and self._space.suits_factorisation()):
            yield
            return
        try:
            with self._definite_inverse(direct=True) as self._inverse:
                yield
        finally:
            self._inverse = self._multigrid
