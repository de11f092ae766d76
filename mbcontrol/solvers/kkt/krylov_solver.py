"""The augmented system by GMRES, where its factor would not fit.

The preconditioner eliminates w by the diagonal of its block. It leaves the rest to `MatchedSweeps`
with a V-cycle or a factor in each step, or to a `CoupledCycle`. GMRES works on unknowns that are
scaled to make its norm the energy of the Newton step.
"""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...fem.derivatives import Block
from ...linalg.coupled_cycle import CoupledCycle
from ...linalg.krylov import gmres
from ...linalg.matrices import Matrix, Owner
from ...models.linearisation import Linearisation
from ...operators.sweeps import VaryingSweeps
from .. import settings
from .augmented_system import AugmentedSolver
from .matched_sweeps import MatchedSweeps
from .solver import Bordered
from .system import Direction


class KrylovSolver(AugmentedSolver):
    """Its subclasses precondition [[M, Aᵀ], [A, −G]], where G = B L (B L)ᵀ over w's pivots."""

    _filled_with: float | None  # the exactness, once the present linearisation is in the matrix

    def _take(self, linearisation: Linearisation, *, is_first: bool) -> None:
        self._space, self._steps, self._filled_with = *linearisation[:2], None
        super()._take(linearisation, is_first=is_first)
        if is_first:
            self._parts = self.keep(Owner())

    @abstractmethod
    def _update_inverse(self) -> None:
        """Take up the lumped M and the factor L."""

    @abstractmethod
    def _inverse(self, first: Array, second: Array) -> Array:
        """About δy above δp, for the residuals of the adjoint and the state equation."""

    def _fill(self) -> None:
        """All that does not depend on the penalty's derivative."""
        kkt, problem, exactness = self._kkt, self._problem, self._derivatives.exactness
        if exactness == self._filled_with and problem.constraints is None and not problem.beta:
            return
        self._filled_with = exactness
        kkt.fill(self._derivatives)
        self._parts.destroy()
        self._M = self._parts.keep(kkt.block(kkt.states, kkt.states))
        self._B = self._parts.keep(kkt.block(kkt.adjoints, kkt.controls))
        self._sizes, self._diagonal = (
            self._parts.keep(self._B.mapped(np.abs)),
            kkt.matrix.diagonal(),
        )
        self._lumped, self._reach = (
            kkt.free * np.abs(self._M @ kkt.free),
            self._sizes.transposed(kkt.free),
        )

    def _prepare(self) -> bool:
        self._fill()
        kkt, factor, comm = self._kkt, self._derivatives.factor, self._problem.model.comm
        lumped, diagonal = self._lumped, self._diagonal
        own = np.maximum(diagonal[kkt.controls], 0).reshape(kkt.points.shape)
        self._pivots = 1 + np.einsum("nji,nj->ni", factor.blocks() ** 2, own).ravel()
        self._update_inverse()
        # The norm must not miss any part of G, or a small residual could hide a large error.
        slopes = np.einsum("nij,nj->ni", factor.blocks() ** 2, 1 / self._pivots.reshape(own.shape))
        energies = np.array([lumped, self._sizes @ (slopes.ravel() * self._reach)])
        sums = total(comm, np.abs(lumped - kkt.barrier).sum(), energies[1].sum(), kkt.pivots.sum())
        typical = np.array(sums[:2]) / sums[2]
        typical[typical == 0] = 1 / (typical.max() or 1.0)
        floors = settings.UNSEEN**2 * np.outer(typical, kkt.pivots)
        self._scales = np.sqrt(np.concatenate([*(energies + floors), self._pivots]))
        # The sweeps would misjudge a budget's Schur complement, so it takes a solve of its own.
        columns, self._iterations = np.zeros((len(kkt.densities), len(self._scales))), 0
        for column, density in zip(columns, kkt.densities, strict=True):
            column[kkt.controls] = factor.reduce(density)
        responses = [self._gmres(column, settings.BUDGET_RTOL) for column in columns]
        corner = comm.bcast(-diagonal[kkt.budgets])
        self._budgets = Bordered(comm, columns, np.reshape(responses, columns.shape), corner)
        return True

    def _load(self, w: Array) -> Array:
        return self._kkt.free * (self._B @ self._derivatives.factor.expand(w))

    def _sample(self, p: Array) -> Array:
        density = self._B.transposed(p).reshape(self._kkt.points.shape) / self._weights
        return self._derivatives.factor.reduce(density)

    def _precondition(self, r: Array) -> Array:
        kkt, x = self._kkt, np.zeros_like(r)
        second = r[kkt.adjoints] - self._load(r[kkt.controls] / self._pivots)
        x[kkt.states], x[kkt.adjoints] = kkt.free * self._inverse(r[kkt.states], second)
        x[kkt.controls] = (r[kkt.controls] - self._sample(x[kkt.adjoints])) / self._pivots
        return x

    def _product(self, v: Array) -> Array:
        image = self._reduce(self._kkt.matrix @ self._expand(v))
        image[self._kkt.controls] += v[self._kkt.controls]
        return image

    def _gmres(self, rhs: Array, rtol: float) -> Array:
        """Without the budgets' rows and columns."""
        scales, zeros = self._scales, np.zeros(self._kkt.budget_count)

        def preconditioned(r: Array) -> Array:
            return scales * self._precondition(r[: len(scales)])

        scaled, iterations = gmres(
            self._kkt.matrix.comm,
            lambda v: preconditioned(self._product(np.concatenate([v / scales, zeros]))),
            preconditioned(rhs),
            rtol,
        )
        self._iterations += iterations
        return scaled / scales

    def _invert(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        """A small error of the control can take the states across a bound, so that is refined."""
        kkt, v, comm = self._kkt, np.zeros_like(rhs), self._kkt.matrix.comm
        for _ in range(1 if self._problem.constraints is None else settings.KRYLOV_PASSES):
            r = rhs - self._product(v)
            x, border = self._budgets.solve(
                self._gmres(r, settings.KRYLOV_RTOL), comm.bcast(r[kkt.budgets])
            )
            v += np.concatenate([x, border[: kkt.budget_count]])
            change, size = (self._derivatives.factor.expand(each[kkt.controls]) for each in (x, v))
            if self._problem.pair(change, change) <= settings.SETTLED**2 * self._problem.pair(
                size, size
            ):
                break
        iterations, self._iterations = self._iterations, 0
        return v, iterations

    def corrected_step(
        self, offset: Array, residual: Array | float, rtol: float
    ) -> tuple[Direction, Array]:
        """One without further terms, which also removes a residual; and the residual that is left.

        Its energy is that of the model's Hessian alone.
        """
        kkt, x = self._kkt, np.zeros(len(self._kkt.numbers))
        x[kkt.controls], self._iterations = offset.ravel(), 0
        x += self._expand(self._gmres(self._reduce(residual - kkt.matrix @ x), rtol))
        left = residual - kkt.matrix @ x
        du, dp = x[kkt.controls].reshape(offset.shape), self._density(left)
        left[kkt.controls] = x[kkt.adjoints] = 0
        energy = total(kkt.matrix.comm, x @ (kkt.matrix @ x))[0]
        return Direction(None, du, dp, np.zeros(0), energy, self._iterations), left


class SweepSolver(KrylovSolver):
    """For any number of steps."""

    def _take(self, linearisation: Linearisation, *, is_first: bool) -> None:
        def blocks() -> Iterator[Block]:
            for block in linearisation.blocks:
                row, column, matrix, factor, _ = block
                if self.is_destroyed:  # the first block is the first step's Jacobian
                    self._sweeps = self.keep(VaryingSweeps(self._space, matrix, self._steps))
                    self._matched = MatchedSweeps(self._sweeps)
                if (row.field, column.field) == ("adjoint", "state") and column.step >= 0:
                    self._sweeps.set_block(row.step, column.step, matrix, factor)
                yield block

        super()._take(linearisation._replace(blocks=blocks()), is_first=is_first)

    def _update_inverse(self) -> None:
        """G is lumped node by node. That of few controls has a low rank, and is left out."""
        space, layout, free = self._space, self._problem.layout, self._kkt.free
        blocks = np.zeros((self._steps, space.nodes, space.block, space.block))
        if not layout.is_table and layout.rounds == self._steps:
            for k, unit in enumerate(np.eye(space.block)):
                loads = self._load(self._sample(free * np.resize(unit, len(free))) / self._pivots)
                blocks[..., k] = loads.reshape(blocks.shape[:3])
        blocks = np.maximum(blocks, 0) if space.block == 1 else (blocks + blocks.swapaxes(2, 3)) / 2
        self._matched.update(self._lumped, blocks)

    def _inverse(self, first: Array, second: Array) -> Array:
        free, shape = self._kkt.free, (self._steps, self._space.size)
        return self._matched.solve(
            first.reshape(shape),
            second.reshape(shape),
            lambda y: (free * (self._M @ (free * y.ravel()))).reshape(shape),
        ).reshape(2, len(free))


class CycleSolver(KrylovSolver):
    """For a stationary model, on the levels of its Jacobian."""

    def _take(self, linearisation: Linearisation, *, is_first: bool) -> None:
        super()._take(linearisation, is_first=is_first)
        if is_first:
            self._of_jacobian, self._of_control = self.keep(Owner()), self.keep(Owner())
        self._of_jacobian.destroy()
        assert linearisation.hierarchy is not None
        hierarchy = self._hierarchy = self._of_jacobian.keep(linearisation.hierarchy())
        A, dimension = hierarchy.matrix, self._space.dimension
        transposed, has_barrier = [False, not A.is_symmetric()], self._problem.has_state_bounds
        cycle = CoupledCycle(hierarchy, A, transposed, dimension, has_barrier=has_barrier)
        self._cycle, self._lumped_before = self._of_jacobian.keep(cycle), np.zeros(0)

    def _update_inverse(self) -> None:
        space, kkt, blocks = self._space, self._kkt, self._derivatives.factor.blocks()
        if self._lumped is not self._lumped_before:
            M = self._parts.keep(Matrix.of_diagonal(space.comm, self._lumped, space.block))
            self._observed, self._lumped_before = (
                self._parts.keep(self._hierarchy.coarsened(M)),
                self._lumped,
            )
            self._transposed = self._parts.keep(self._B.transpose())
            self._transposed.scale_columns(kkt.free)
        self._of_control.destroy()
        inner = (blocks / self._pivots.reshape(len(blocks), 1, blocks.shape[1])) @ blocks.swapaxes(
            1, 2
        )
        inner *= not self._problem.layout.is_table  # G would be dense, but has a low rank
        with (
            Matrix.of_diagonal(space.comm, inner, blocks.shape[1]) as middle,
            Matrix(middle.mat.ptap(self._transposed.mat)) as product,
        ):
            G = self._of_control.keep(product.without_zeros(space.block))
        levels = self._of_control.keep(self._hierarchy.coarsened(G))
        self._cycle.update({(0, 1): (-1.0, levels), (1, 0): (1.0, self._observed)})

    def _inverse(self, first: Array, second: Array) -> Array:
        return self._cycle.apply(np.array([second, first]))
