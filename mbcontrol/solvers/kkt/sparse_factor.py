"""The Newton system of any model with matrices, by a symmetric factorisation,

    [ H_yy + Σ   H_yu L            Aᵀ   ] [δy]
    [ Lᵀ H_uy    I + Lᵀ H_uu L    (B L)ᵀ ] [ w]
    [ A          B L               0    ] [δp],     δu = offset + L w.

L Lᵀ = D W⁻¹ holds the derivative of the penalty's term, which may be singular or huge. Σ is the
barrier Hessian of the bounds on the state, and H_uu includes that of the total variation. Each
budget adds a row. The reduced Hessian is positive definite if the matrix has a negative eigenvalue
for each equation, and no more (Gould, "On practical conditions for the existence and uniqueness of
solutions to the general equality quadratic programming problem").
"""

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...linalg.krylov import PREFIX
from ...linalg.matrices import Matrix, Owner
from ...linalg.symmetric_factor import SymmetricFactor
from ..problem import Problem, blockwise
from .assembly import KKTMatrix, Parts


class SparseFactor(Owner):
    """Collective.

    Args:
        curvature: The size of the reduced Hessian, against which D is large or small.
    """

    def __init__(self, problem: Problem, kkt: KKTMatrix, curvature: float) -> None:
        super().__init__()
        self._curvature, self._weights = curvature, problem.model.weights[:, None]
        self._kkt, comm = kkt, problem.model.comm
        self._budgets = len(kkt.numbers[kkt.budgets])
        self._equations = total(comm, kkt.free.sum() + self._budgets)[0]
        # Stored zeros give a state and its adjoint the same pattern. So the ordering keeps them
        # together, and their 2×2 pivot is at hand; without that, the factor takes twice as long.
        pairs = np.column_stack([kkt.numbers[kkt.states], kkt.numbers[kkt.adjoints]])
        groups = pairs, kkt.points, kkt.numbers[kkt.budgets, None]
        rows = np.concatenate([np.repeat(group, group.shape[1]) for group in groups])
        columns = np.concatenate([np.tile(group, group.shape[1]).ravel() for group in groups])
        self._basis = self.keep(Matrix.with_pattern(comm, len(kkt.numbers), rows, columns))
        self._system: Matrix | None = None

    def update(
        self, derivative: Array, diagonal: Parts, hessians: Array | None, exactness: float
    ) -> None:
        """Take up the terms' derivatives: D, a diagonal, and those of the total variation.

        The exactness is the part of the optional curvature that the Hessian includes.
        """
        kkt = self._kkt
        values, self._axes = np.linalg.eigh(derivative)
        self._spectrum = np.maximum(values, 0)
        self._lengths = np.sqrt(self._spectrum / self._weights)
        self._barrier = kkt.diagonal(diagonal)
        kkt.fill(diagonal, hessians, exactness)
        parts = np.outer(kkt.free, np.eye(2)), self._axes * self._lengths[:, None]
        self._basis.fill(np.concatenate([*map(np.ravel, parts), np.ones(self._budgets)]))
        if self._system is None:
            self._system = self.keep(Matrix(kkt.matrix.mat.ptap(self._basis.mat)))
            self._factor = self.keep(SymmetricFactor(self._system, PREFIX))
        else:
            kkt.matrix.mat.ptap(self._basis.mat, result=self._system.mat)
        self._diagonal = self._system.diagonal()
        self._diagonal[: kkt.adjoints.stop] += np.tile(1 - kkt.free, 2)
        self._diagonal[kkt.controls] += 1
        self._scales = self._sizes(self._system) ** -0.5
        self._system.scale_rows(self._scales)
        self._system.scale_columns(self._scales)

    def _sizes(self, system: Matrix) -> Array:
        """Of the pivots once the control is eliminated, so that units do not matter."""
        kkt, sizes = self._kkt, np.abs(self._diagonal)
        inverses = np.zeros_like(sizes)
        sizes[kkt.controls] = np.maximum(sizes[kkt.controls], 1)
        inverses[kkt.controls] = 1 / sizes[kkt.controls]
        with system.mapped(np.square) as squares:
            filled = squares @ inverses
        filled[kkt.controls] = 0
        sizes += filled
        plain = np.abs(sizes - self._barrier)[kkt.states]
        seen, gained = total(
            system.comm, *(kkt.free @ (each / kkt.pivots) for each in (plain, sizes[kkt.adjoints]))
        )
        balance = np.sqrt(seen / gained) if seen > 0 and gained > 0 else 1.0
        sizes[kkt.states] += kkt.free * kkt.pivots * balance
        sizes[kkt.adjoints] += kkt.free * kkt.pivots / balance
        return sizes

    def factorise(self, shift: float) -> bool:
        """With that multiple of the identity added to the reduced Hessian; is that now definite?"""
        assert self._system is not None
        diagonal, self._shift = self._diagonal.copy(), shift
        diagonal[self._kkt.controls] += shift * self._spectrum.ravel()
        self._system.set_diagonal(diagonal * self._scales**2)
        return self._factor.factorise() == self._equations

    def solve(self, offset: Array, loads: Parts) -> tuple[Array, Array, Array, Array]:
        """δy, δu = offset + D δp, the budgets' δλ, and δp.

        Where D is large, the offset and D δp nearly cancel. There δu itself is the unknown, and δp
        is the one that gives it.
        """
        kkt, axes, lengths = self._kkt, self._axes, self._lengths
        is_loose = self._spectrum * self._curvature > 1
        along = blockwise(axes.swapaxes(1, 2), offset)
        start = np.divide(along, lengths, where=is_loose, out=np.zeros_like(along))
        x, rhs = kkt.vector(Parts(0, blockwise(axes, along * ~is_loose), 0)), kkt.vector(loads)
        reduced = self._basis.transposed(rhs - self._times(x))
        reduced[kkt.controls] += start.ravel()
        w = self._scales * self._factor.solve(self._scales * reduced, "the Newton step")
        x += self._basis @ w
        self._last = x, w
        dp = blockwise(axes.swapaxes(1, 2), self._of_control(rhs - self._times(x)) / self._weights)
        np.divide(self._of_control(w) - start, lengths * self._weights, where=is_loose, out=dp)
        return kkt.states_of(x), self._of_control(x), x[kkt.budgets], blockwise(axes, dp)

    def decrement(self) -> float:
        """The square of the last step in the norm of the reduced matrix, with all barriers."""
        (x, w), kkt = self._last, self._kkt
        step = x.copy()
        step[kkt.adjoints] = step[kkt.budgets] = 0
        own = step @ self._times(step) + w[kkt.controls] @ w[kkt.controls]
        return total(kkt.matrix.comm, own)[0]

    def _times(self, x: Array) -> Array:
        image = self._kkt.matrix @ x
        image[self._kkt.controls] += self._shift * (self._weights * self._of_control(x)).ravel()
        return image

    def _of_control(self, vector: Array) -> Array:
        return vector[self._kkt.controls].reshape(self._lengths.shape)
