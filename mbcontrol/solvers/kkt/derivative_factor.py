"""The directions in which a Newton step can move the control."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ...basics.checks import Array
from ...linalg.blocks import cholesky, square_roots
from ..problem import blockwise
from .matching import Matching


class DerivativeFactor:
    """L with L Lᵀ = D and no zero column, scaled so that its column space is Euclidean."""

    def __init__(self, derivative: Array, weights: Array, *, symmetric: bool = False) -> None:
        self._shape = derivative.shape[:2]
        self._points = np.flatnonzero(np.einsum("nii->n", derivative) > 0)
        self._factors = (square_roots if symmetric else cholesky)(derivative[self._points])
        self._used = self._factors.any(axis=1)
        self._scale = np.sqrt(weights[self._points, None])

    def expand(self, v: Array) -> Array:
        padded, full = np.zeros(self._used.shape), np.zeros(self._shape)
        padded[self._used] = v
        full[self._points] = blockwise(self._factors, padded) / self._scale
        return full

    def reduce(self, p: Array) -> Array:
        return (np.einsum("nji,nj->ni", self._factors, p[self._points]) * self._scale)[self._used]

    def lift(self, v: Array) -> Array:
        """The least p whose reduction is v."""
        padded, full = np.zeros(self._used.shape), np.zeros(self._shape)
        padded[self._used] = v
        inverses = np.linalg.pinv(self._factors.swapaxes(1, 2))
        full[self._points] = blockwise(inverses, padded) / self._scale
        return full

    def matched(self, matching: Matching) -> Callable[[Array], Array]:
        """An approximate inverse of I + Lᵀ H L, if L is symmetric."""
        roots = np.zeros((*self._shape, self._shape[1]))
        roots[self._points] = self._factors
        matching.update(roots)
        used = np.zeros(self._shape, dtype=bool)
        used[self._points] = self._used

        def apply(v: Array) -> Array:
            full = np.zeros(self._shape)
            full[used] = v
            return matching.apply(full)[used]

        return apply

    def factorise(self, hessian: Array) -> Callable[[Array], Array]:
        """The inverse of I + Lᵀ H L, given the dense matrix W H."""
        m = self._shape[1]
        point, column = np.nonzero(self._used)
        entries = self._factors[point, :, column] / self._scale[point]
        places = self._points[point, None] * m + np.arange(m)
        starts = m * np.arange(len(point) + 1)
        rows = sparse.csr_array(
            (entries.ravel(), places.ravel(), starts), (len(point), len(hessian))
        )
        rows.eliminate_zeros()
        system = rows @ (rows @ hessian).T
        # The shift keeps the matrix definite where rounding error has swallowed the identity.
        system[np.diag_indices_from(system)] += 1 + 1e-14 * system.trace()
        factor = linalg.cho_factor(system, check_finite=False)
        return lambda v: linalg.cho_solve(factor, v, check_finite=False)
