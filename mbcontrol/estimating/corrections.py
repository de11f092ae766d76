"""The linear systems of the corrections: K x + rates · M x = b, for one or two rows x."""

from typing import Any

import numpy as np

from ..basics.checks import Array
from ..errors import Breakdown, InputError
from ..fem.space import Space
from ..linalg.krylov import rough_gmres
from ..linalg.matrices import Matrix, Owner, combination
from ..linalg.two_level import TwoLevel
from ..linalg.two_way import TwoWayInverse
from .enrichment import Enrichment

# An estimate needs two digits. A cycle that takes more iterations than this for them hides its
# slowest modes, as on nearly incompressible bodies, so that its residual says little.
_RTOL, _MOST_CYCLES, _MOST_ITERATIONS = 5e-3, 8, 300
_FACTORISED = {
    2: 10_000,
    3: 2_000,
}  # coarse unknowns, up to which that is as quick as GAMG's set-up


class System(Owner):
    """It is preconditioned by K + ω M in each row, where ω is the size of the rates. Collective.

    Args:
        K, M: Without Dirichlet conditions. They stay the caller's, and one may be None.
        spaces: If the space is their enriched one, which the other can then precondition.
    """

    def __init__(
        self,
        space: Space,
        K: Matrix | None,
        M: Matrix | None,
        rates: Array,
        spaces: Enrichment | None = None,
    ) -> None:
        super().__init__()
        self._space, self._K, self._M, self.rates = space, K, M, rates
        size = abs(np.linalg.det(rates)) ** (1 / len(rates))
        terms = [(factor, matrix) for factor, matrix in ((1, K), (size, M)) if matrix is not None]
        self._matrix = space.constrained(self.keep(combination(*terms)))
        self._inverse: Any = None
        is_positive = not space.comm.allreduce(bool((self._matrix.diagonal() <= 0).any()))
        if spaces is not None and space.is_nodal and is_positive and space.dimension > 1:
            embedding = self.keep(Matrix(spaces.embedding.mat.copy()))
            embedding.scale_rows(space.free)
            embedding.scale_columns(spaces.coarse.free)
            coarse = self.keep(Matrix(self._matrix.mat.ptap(embedding.mat)))
            parts = self._matrix, spaces.coarse.constrained(coarse), embedding
            exact = spaces.coarse.global_size <= _FACTORISED[space.dimension]
            self._inverse = self.keep(TwoLevel(*parts, space.dimension, exact=exact))

    def apply(self, rows: Array) -> Array:
        image = np.zeros_like(rows) if self._K is None else self._K.each(rows)
        return image if self._M is None else image + self.rates @ self._M.each(rows)

    def solve(self, rhs: Array, fixed: Array, rtol: float = _RTOL) -> Array:
        """With those values at the unknowns that are not free."""
        free = self._space.free
        rhs = free * (rhs - self.apply(fixed))
        if isinstance(self._inverse, TwoLevel):
            x, is_solved = self._iterate(rhs, rtol, _MOST_CYCLES * len(rhs))
            if not is_solved and not self._space.suits_factorisation():
                x, is_solved = self._iterate(rhs, rtol / 100, _MOST_ITERATIONS)
            if is_solved:
                return x + fixed
            self._inverse = None
        if self._inverse is None:
            space = self._space
            multigrid = space.is_nodal and not space.suits_factorisation()
            inverse = TwoWayInverse(self._matrix, space.dimension, multigrid=multigrid)
            self._inverse = self.keep(inverse)
        try:
            if len(rhs) == 1:
                return self._inverse.solve(rhs[0]) + fixed
            x, is_solved = self._iterate(rhs, rtol, _MOST_ITERATIONS)
        except Breakdown:
            is_solved = False
        if not is_solved:
            raise InputError(
                "the error cannot be estimated, because the equation has no solution in elements "
                "of a higher degree: solve on a finer mesh, and compare"
            )
        return x + fixed

    def _iterate(self, rhs: Array, rtol: float, most: int) -> tuple[Array, bool]:
        free, inverse, shape = self._space.free, self._inverse, rhs.shape

        def apply(x: Array) -> Array:
            return (free * self.apply(x.reshape(shape))).ravel()

        def precondition(r: Array) -> Array:
            return np.concatenate([free * inverse.solve(row) for row in r.reshape(shape)])

        x, is_solved = rough_gmres(self._space.comm, apply, precondition, rhs.ravel(), rtol, most)
        return x.reshape(shape), is_solved
