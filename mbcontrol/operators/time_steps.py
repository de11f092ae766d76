"""The θ-scheme, as one linear equation for all of its steps."""

from typing import Any

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import require, total
from ..errors import InputError
from ..fem.space import Space
from ..fem.time_grid import TimeGrid
from ..linalg.exact import ExactMatrix
from ..linalg.inverse import Inverse, suits_factorisation
from ..linalg.matrices import Matrix, combination
from ..linalg.options import STATE, tunes_linear_solver, tunings
from .coercivity import is_invertible, not_coercive, seems_definite
from .sweeps import Method, Sweeps, beats_cycles

_NO_SOLUTION = "a time step has no solution: a coefficient of mass or a is zero or negative"


class TimeSteps:
    """M (yₙ₊₁ − yₙ) / τ + A (θ yₙ₊₁ + (1 − θ) yₙ) = bₙ. A state has one row more than a load."""

    def __init__(self, space: Space, A: Matrix, M: Matrix, grid: TimeGrid) -> None:
        theta, tau = self._theta, self.tau = grid.theta, grid.tau
        self._space, self._steps, self.quadrature = space, grid.steps, grid.quadrature
        self.exact = self._exact_transposed = space.keep(ExactMatrix(A, space.block))
        self._mass = self._mass_transposed = M
        self.explicit = space.keep(combination((1, M), ((theta - 1) * tau, A)))
        self.explicit.constrain(space.free, keep_diagonal=False)
        self.implicit = space.constrained(space.keep(combination((1, M), (theta * tau, A))))
        self._transposes = self.implicit, self.explicit
        self._is_symmetric = space.is_nodal and A.is_symmetric() and M.is_symmetric()
        if not self._is_symmetric:
            with A.transpose() as transposed:
                self._exact_transposed = space.keep(ExactMatrix(transposed, space.block))
            self._mass_transposed = space.keep(M.transpose())
            self._transposes = (
                space.constrained(space.keep(self.implicit.transpose())),
                space.keep(self.explicit.transpose()),
            )
        self._method = self._checked_method()
        self._factor: Sweeps | None = None
        if self._method != "multigrid" and not tunes_linear_solver(STATE):
            self._factor = space.keep(self._sweeps(self._method, shifted=False, prefix=STATE))
        else:
            matrices = (self.implicit, self._transposes[0])[: 2 - self._is_symmetric]
            self._inverses = [space.keep(self._inverse(matrix)) for matrix in matrices]
        if not (self._is_symmetric or is_invertible(self.implicit, self._solve_one_step)):
            raise InputError(_NO_SOLUTION)

    def _checked_method(self) -> Method:
        space, diagonal = self._space, self.implicit.diagonal()
        # Convection can turn the diagonal negative where it flows in, but not all over.
        weak, trace = total(space.comm, (diagonal <= 0).sum(), space.free @ diagonal)
        if self._is_symmetric:
            require(space.comm, not weak, _NO_SOLUTION)
            if not seems_definite(space, self.implicit):
                raise not_coercive("the matrix of a time step")
        elif trace <= 0 and space.is_nodal:
            raise InputError(_NO_SOLUTION)
        if weak or not space.is_nodal:
            return "pivoting"
        is_small = suits_factorisation(space.dimension, space.global_size)
        return "factor" if is_small and "ksp_type" not in tunings(STATE) else "multigrid"

    def _inverse(self, matrix: Matrix) -> Inverse:
        return Inverse(
            matrix,
            self._space.dimension,
            direct=self._method != "multigrid",
            symmetric=self._is_symmetric,
            pivoting=self._method == "pivoting",
        )

    def _solve_one_step(self, load: Array) -> Array:
        if self._factor is None:
            return self._inverses[0].probe(load)[0]
        loads = np.zeros((self._steps, len(load)))
        loads[-1] = load
        return self._factor.forward(loads)[-1]

    def sweeps(self, *, shifted: bool, exact: bool = False) -> Sweeps:
        """For a preconditioner, which the caller destroys; with V-cycles where they are cheaper."""
        space, method = self._space, self._method
        copies = self._steps if shifted else 1
        # Multigrid has no cheap transpose, and may fail on convection.
        if exact or not self._is_symmetric:
            method = "factor" if method == "multigrid" else method
        elif not beats_cycles(space, copies):
            method = "multigrid"
        return self._sweeps(method, shifted=shifted)

    def _sweeps(self, method: Method, **options: Any) -> Sweeps:
        matrices = self.implicit, self.explicit
        return Sweeps(
            self._space, *matrices, self._steps, method, symmetric=self._is_symmetric, **options
        )

    def times(self, rows: Array, *, transposed: bool = False) -> Array:
        """The plain product of the square operator on y₁, y₂, …, or of its transpose."""
        implicit, explicit = self._transposes if transposed else (self.implicit, self.explicit)
        image, carried = implicit.each(rows), explicit.each(rows)
        if transposed:
            image[:-1] -= carried[1:]
        else:
            image[1:] -= carried[:-1]
        image /= self.tau
        return image

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        theta, free = self._theta, self._space.free
        if not adjoint:
            rates = self._mass.each(np.diff(y, axis=0)) / self.tau
            return free * (rates + self.exact.each(theta * y[1:] + (1 - theta) * y[:-1]))
        later = np.vstack([y[1:], np.zeros_like(y[:1])])
        image = np.zeros((len(y) + 1, y.shape[1]))
        image[1:] = self._mass_transposed.each(y - later)
        image[1:] += self.tau * self._exact_transposed.each(theta * y + (1 - theta) * later)
        image[1:] *= free / self.quadrature[1:, None]
        return image

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        loads = self.quadrature[1:, None] * rhs[1:] if adjoint else self.tau * rhs
        if self._factor is not None:
            rows = self._factor.backward(loads) if adjoint else self._factor.forward(loads)
        elif adjoint:
            rows = _march(self._inverses[-1], self._transposes[1], loads[::-1], rtol)[::-1]
        else:
            rows = _march(self._inverses[0], self.explicit, loads, rtol)
        return rows if adjoint else np.vstack([np.zeros_like(rows[:1]), rows])


def _march(inverse: Inverse, explicit: Matrix, loads: Array, rtol: float | None) -> Array:
    y = np.zeros((len(loads) + 1, loads.shape[1]))
    for n, load in enumerate(loads):
        y[n + 1] = inverse.solve(explicit @ y[n] + load, y[n], rtol=rtol)
    return y[1:]
