"""The augmented system by a sparse factorisation.

The reduced Hessian is positive definite if the matrix has a negative eigenvalue for each equation,
and no more (Gould, "On practical conditions for the existence and uniqueness of solutions to the
general equality quadratic programming problem").
"""

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...linalg.krylov import PREFIX
from ...linalg.matrices import Matrix
from ...linalg.symmetric_factor import SymmetricFactor
from .augmented_system import AugmentedSolver


class SparseFactor(AugmentedSolver):
    knows_inertia = True
    _system: Matrix | None = None

    def _prepare(self) -> bool:
        kkt, comm = self._kkt, self._problem.model.comm
        kkt.fill(self._derivatives)
        system = self._transformed()
        diagonal = system.diagonal()
        diagonal[: kkt.adjoints.stop] += np.tile(1 - kkt.free, 2)
        diagonal[kkt.controls] += 1
        system.set_diagonal(diagonal)
        self._scales = self._pivot_sizes(system) ** -0.5
        system.scale_rows(self._scales)
        system.scale_columns(self._scales)
        return self._factor.factorise(int(total(comm, kkt.free.sum() + kkt.budget_count)[0]))

    def _transformed(self) -> Matrix:
        """The KKT matrix in the unknowns of the system, without the identity."""
        kkt, comm = self._kkt, self._problem.model.comm
        # Stored zeros give a state and its adjoint the same pattern. So the ordering keeps them
        # together, and their 2×2 pivot is at hand. In time, though, a cut between two steps needs
        # only one of them, and that saves more than the delayed pivots cost.
        size = 2 if kkt.steps == 1 else 1
        pairs = np.column_stack([kkt.numbers[kkt.states], kkt.numbers[kkt.adjoints]])
        groups = pairs.reshape(-1, size), kkt.points, kkt.numbers[kkt.budgets, None]
        if self._system is None:
            rows = np.concatenate([np.repeat(group, group.shape[1]) for group in groups])
            columns = np.concatenate([np.tile(group, group.shape[1]).ravel() for group in groups])
            self._basis = self.keep(Matrix.with_pattern(comm, len(kkt.numbers), rows, columns))
        parts = (
            np.outer(np.repeat(kkt.free, 2 // size), np.eye(size)),
            self._derivatives.factor.blocks(),
            np.ones(kkt.budget_count),
        )
        self._basis.fill(np.concatenate(parts, axis=None))
        if self._system is None:
            self._system = self.keep(Matrix(kkt.matrix.mat.ptap(self._basis.mat)))
            is_convex = self._problem.model.linear
            self._factor = self.keep(SymmetricFactor(self._system, PREFIX, inertia=not is_convex))
        else:
            kkt.matrix.mat.ptap(self._basis.mat, result=self._system.mat)
        return self._system

    def _pivot_sizes(self, system: Matrix) -> Array:
        """Once the control is eliminated. Scaled by them, the matrix does not depend on units."""
        kkt, sizes = self._kkt, np.abs(system.diagonal())
        inverses = np.zeros_like(sizes)
        sizes[kkt.controls] = np.maximum(sizes[kkt.controls], 1)
        inverses[kkt.controls] = 1 / sizes[kkt.controls]
        with system.mapped(np.square) as squares:
            filled = squares @ inverses
        filled[kkt.controls] = 0
        sizes += filled
        blocks = np.abs(sizes[kkt.states] - kkt.barrier), sizes[kkt.adjoints]
        of_state, of_adjoint = total(system.comm, *(kkt.free @ (b / kkt.pivots) for b in blocks))
        balance = np.sqrt(of_state / of_adjoint) if of_state > 0 and of_adjoint > 0 else 1.0
        sizes[kkt.states] += kkt.free * kkt.pivots * balance
        sizes[kkt.adjoints] += kkt.free * kkt.pivots / balance
        return sizes

    def _invert(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        return self._scales * self._factor.solve(self._scales * rhs, "the Newton step"), 1
