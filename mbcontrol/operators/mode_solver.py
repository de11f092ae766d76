"""The periodic state equation, one mode after another."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..basics.checks import Array
from ..fem.fourier import Mode
from ..fem.space import Space
from ..linalg.exact import ExactMatrix
from ..linalg.hierarchy import Hierarchy, Levels, room_for
from ..linalg.inverse import Inverse, Pace, suits_factorisation
from ..linalg.matrices import Matrix, Owner, combination, refill
from ..linalg.minres import BlockMinres
from ..linalg.options import tunes_multigrid, v_cycle
from ..linalg.two_way import TwoWayInverse
from .coercivity import check_invertible, not_coercive, proves_definite, seems_definite
from .sweeps import Method, Sweeps, beats_cycles

_PAIRS = "mb_mode_"  # the prefix of the PETSc options


class ModeSolver(Owner):
    """Solves K y = b for the mean, and [[K, f C], [−f C, K]] y = b for the other modes.

    With its second column negated that matrix is symmetric, and diag(K + f C, K + f C) bounds its
    condition number by √2. All modes share one MinRes solver and one multigrid hierarchy.
    If K is not symmetric, each mode gets a solver of its own instead.
    It takes over the matrices, and constrains them.
    """

    def __init__(self, space: Space, K: Matrix, C: Matrix, modes: tuple[Mode, ...]) -> None:
        super().__init__()
        self.exact = self._exact_transposed = self.keep(ExactMatrix(K, space.block))
        self.terms = space.constrained(K), C.constrain(space.free, keep_diagonal=False)
        self._space, self._modes, self._pace = space, modes, Pace()
        self._factors: dict[float, Inverse] = {}
        self._general: dict[float, TwoWayInverse] = {}
        self.is_symmetric, self.transposed = K.is_symmetric(), K
        if self.is_symmetric:
            self._prepare_symmetric()
        else:
            self._prepare_general(K, C)

    def _prepare_general(self, K: Matrix, C: Matrix) -> None:
        space, frequencies = self._space, [mode.frequency for mode in self._modes]
        self.transposed = self.keep(K.transpose())
        self._exact_transposed = self.keep(ExactMatrix(self.transposed, space.block))
        for f in frequencies:
            matrix = K if f == 0 else self.keep(_monolithic(K, C, f))
            multigrid = not space.suits_factorisation(2)
            inverse = TwoWayInverse(matrix, space.dimension, multigrid=multigrid)
            self._general[f] = self.keep(inverse)
            if f == frequencies[0]:
                check_invertible(matrix, inverse.solve, "the form a")

    def _prepare_symmetric(self) -> None:
        space, lowest = self._space, self._lowest_energy()
        if not seems_definite(space, lowest):
            raise not_coercive("the form a")
        cycle = v_cycle(space.dimension, gently=True)
        self._mean = self.keep(Inverse(lowest, space.dimension, direct=False, defaults=cycle))
        if not proves_definite(space, lowest, self._mean):
            raise not_coercive("the form a")
        self._pairs: _Pairs | None = None

    def hierarchy(self) -> Hierarchy:
        """The levels of the lowest mode, which the caller destroys."""
        return (self._mean if self.is_symmetric else self._unsymmetric).hierarchy()

    def _lowest_energy(self) -> Matrix:
        """K + f C, since it may take the mass to hold the body."""
        (K, C), frequency = self.terms, self._modes[0].frequency
        if frequency == 0:
            return K
        return self._space.constrained(self.keep(combination((1, K), (frequency, C))))

    @cached_property
    def _unsymmetric(self) -> TwoWayInverse:
        energy = self._lowest_energy()
        return self.keep(TwoWayInverse(energy, self._space.dimension, multigrid=True))

    def apply(self, y: Array, *, adjoint: bool = False) -> Array:
        image = (self._exact_transposed if adjoint else self.exact).each(y)
        for mode in self._modes:
            if mode.frequency > 0:
                factors = mode.frequency * np.array([[-1], [1]] if adjoint else [[1], [-1]])
                image[mode.rows] += factors * self.terms[1].each(y[mode.rows][::-1])
        return self._space.free * image

    def solve(self, rhs: Array, *, adjoint: bool = False, rtol: float | None = None) -> Array:
        y = np.zeros_like(rhs)
        for mode in self._modes:
            part = self._space.free * rhs[mode.rows]
            if not self._space.comm.allreduce(bool(part.any())):
                continue
            if not self.is_symmetric:
                inverse = self._general[mode.frequency]
                parts = inverse.solve(part.T.ravel(), transposed=adjoint, rtol=rtol)
                y[mode.rows] = parts.reshape(part.shape[::-1]).T
            elif mode.frequency == 0:
                y[mode.rows] = self._factors.get(0, self._mean).solve(part[0], rtol=rtol)
            else:
                # Reversing time turns the operator into its transpose.
                sign = np.array([[1], [-1 if adjoint else 1]])
                y[mode.rows] = sign * self._solve_pair(mode.frequency, sign * part, rtol)
        return y

    def _solve_pair(self, frequency: float, rhs: Array, rtol: float | None) -> Array:
        if frequency in self._factors:
            return self._factors[frequency].solve(rhs.T.ravel()).reshape(-1, 2).T
        if self._pairs is None:
            self._pairs = self.keep(_Pairs(self._space, *self.terms, self.hierarchy()))
        rtol = 1e-10 if rtol is None else self._pace.residual_for(rtol)
        y, iterations = self._pairs.solve(frequency, rhs * [[1], [-1]], rtol)
        self._pace.observe(iterations // 2, rtol)  # an indefinite system takes twice as many
        return y

    def sweeps(self, tau: float, steps: int, *, shifted: bool, exact: bool = False) -> Sweeps:
        """Of backward Euler, for a preconditioner, which the caller destroys."""
        space, (K, C) = self._space, self.terms
        exact = exact or not self.is_symmetric
        method: Method = (
            "factor" if exact or beats_cycles(space, steps if shifted else 1) else "multigrid"
        )
        implicit = space.constrained(combination((1, C), (tau, K)))
        sweeps = Sweeps(
            space, implicit, C, steps, method, symmetric=self.is_symmetric, shifted=shifted
        )
        sweeps.keep(implicit)
        return sweeps

    @contextmanager
    def factorised(self) -> Iterator[None]:
        """Keep a sparse factor for each mode, if together they are small."""
        (K, C), dimension = self.terms, self._space.dimension
        with Owner() as owner:
            unknowns = 2 * self._space.global_size * len(self._modes)
            if self.is_symmetric and suits_factorisation(dimension, unknowns):
                for f in (mode.frequency for mode in self._modes):
                    matrix = K if f == 0 else owner.keep(_monolithic(K, C, f))
                    self._factors[f] = owner.keep(Inverse(matrix, dimension, direct=True))
            try:
                yield
            finally:
                self._factors = {}


class _Pairs(Owner):
    """MinRes for [[K, f C], [f C, −K]], at any frequency. It takes over the hierarchy."""

    def __init__(self, space: Space, K: Matrix, C: Matrix, hierarchy: Hierarchy) -> None:
        super().__init__()
        self._dimension, self._frequency = space.dimension, 0.0
        self._cycles: Hierarchy | dict[str, Any] = self.keep(hierarchy)
        if tunes_multigrid(_PAIRS) or not hierarchy.interpolations:
            self._cycles, self._terms = v_cycle(space.dimension), (Levels(K), Levels(C))
        else:
            self._terms = self.keep(hierarchy.coarsened(K)), self.keep(hierarchy.coarsened(C))
        self._energy = self.keep(room_for(self._terms[0], self._terms[1:]))
        self._coupling, negated = self.keep(combination((1, C))), self.keep(combination((-1, K)))
        self._rows = [[K.mat, self._coupling.mat], [self._coupling.mat, negated.mat]]

    @cached_property
    def _minres(self) -> BlockMinres:
        norm = {"cosine": self._energy, "sine": self._energy}
        return self.keep(BlockMinres(self._rows, norm, _PAIRS, self._cycles, self._dimension))

    def solve(self, frequency: float, rhs: Array, rtol: float) -> tuple[Array, int]:
        if frequency != self._frequency:
            self._energy.refill([1, frequency], self._terms)
            refill(self._coupling.mat, [frequency], [self._terms[1][0]])
            self._frequency = frequency
        return self._minres.solve(rhs, rtol, "the state equation")


def _monolithic(K: Matrix, C: Matrix, frequency: float) -> Matrix:
    """With each unknown's cosine and sine part side by side."""
    turn = np.array([[0, frequency], [-frequency, 0]])
    rows = sparse.kron(K.rows(), np.eye(2)) + sparse.kron(C.rows(), turn)
    return Matrix.from_rows(K.comm, rows, rows.shape[0], block=2)
