"""The θ-scheme, as one linear equation for all of its steps."""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import require, total
from ..errors import InputError
from ..fem.space import Space
from ..linalg.exact import ExactMatrix
from ..linalg.inverse import Inverse, suits_factorisation
from ..linalg.matrices import Matrix, combination
from .coercivity import check_invertible, check_symmetric_and_held

_NO_SOLUTION = "a time step has no solution: a coefficient of mass or a is zero or negative"


class TimeSteps:
    """M (yₙ₊₁ − yₙ) / τ + A (θ yₙ₊₁ + (1 − θ) yₙ) = bₙ. A state has one row more than a load.

    Attributes:
        quadrature: The weights in time that match the scheme: right end points, or trapezoids.
    """

    def __init__(
        self, space: Space, A: Matrix, M: Matrix, theta: float, tau: float, steps: int
    ) -> None:
        self._space, self._mass, self._theta, self._tau = space, M, theta, tau
        self.quadrature = np.convolve(np.full(steps, tau), [1 - theta, theta])
        self.exact = self._exact_transposed = space.keep(ExactMatrix(A, space.block))
        if not space.is_symmetric(A):
            with Matrix(A.mat.copy().transpose()) as transposed:
                self._exact_transposed = space.keep(ExactMatrix(transposed, space.block))
        self._explicit = space.keep(combination((1, M), ((theta - 1) * tau, A)))
        self._explicit.constrain(space.free, keep_diagonal=False)
        implicit = space.constrained(space.keep(combination((1, M), (theta * tau, A))))
        self._forward, self._backward = self._invert(implicit)

    def _invert(self, implicit: Matrix) -> tuple[Inverse, Inverse]:
        space, diagonal = self._space, implicit.diagonal()
        direct = suits_factorisation(space.dimension, space.global_size)
        if space.is_symmetric(implicit):
            require(space.comm, (diagonal > 0).all(), _NO_SOLUTION)
            check_symmetric_and_held(space, implicit, "the matrix of a time step")
            return (space.keep(Inverse(implicit, space.dimension, direct=direct)),) * 2
        # Convection can turn the diagonal negative where it flows in, but not all over.
        weak, trace = total(space.comm, (diagonal <= 0).sum(), space.free @ diagonal)
        if trace <= 0:
            raise InputError(_NO_SOLUTION)
        options = {"direct": direct or weak > 0, "symmetric": False, "pivoting": weak > 0}
        transposed = space.constrained(space.keep(Matrix(implicit.mat.copy().transpose())))
        forward, backward = (
            space.keep(Inverse(matrix, space.dimension, **options))
            for matrix in (implicit, transposed)
        )
        check_invertible(space, implicit, forward, "the matrix of a time step")
        return forward, backward

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        theta, free = self._theta, self._space.free
        if not adjoint:
            rates = self._mass.each(np.diff(y, axis=0)) / self._tau
            return free * (rates + self.exact.each(theta * y[1:] + (1 - theta) * y[:-1]))
        later = np.vstack([y[1:], np.zeros_like(y[:1])])
        image = np.zeros((len(y) + 1, y.shape[1]))
        image[1:] = [self._mass.transposed(row) for row in y - later]
        image[1:] += self._tau * self._exact_transposed.each(theta * y + (1 - theta) * later)
        image[1:] *= free / self.quadrature[1:, None]
        return image

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        if adjoint:
            return self._march_back(rhs, rtol)
        y = np.zeros((len(rhs) + 1, self._space.size))
        for n, load in enumerate(rhs):
            y[n + 1] = self._forward.solve(
                self._explicit @ y[n] + self._tau * load, y[n], rtol=rtol
            )
        return y

    def _march_back(self, rhs: Array, rtol: float | None) -> Array:
        p = np.zeros_like(rhs)
        for n in range(len(rhs) - 1, 0, -1):
            load = self._explicit.transposed(p[n]) + self.quadrature[n] * rhs[n]
            p[n - 1] = self._backward.solve(load, p[n], rtol=rtol)
        return p[:-1]
