"""The augmented system by GMRES, where its factor would not fit.

The preconditioner eliminates w by the diagonal of its block, and leaves the rest to `MatchedSweeps`
with a V-cycle or a factor in each step. GMRES works on unknowns that are scaled to make its norm
the energy of the Newton step.
"""

from collections.abc import Iterator

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...fem.derivatives import Block
from ...linalg.krylov import gmres
from ...linalg.matrices import Owner
from ...models.linearisation import Linearisation
from ...operators.sweeps import VaryingSweeps
from .. import settings
from .augmented_system import AugmentedSolver
from .matched_sweeps import MatchedSweeps
from .solver import Bordered


class KrylovSolver(AugmentedSolver):
    def _take(self, linearisation: Linearisation, *, is_first: bool) -> None:
        self._space, self._steps = linearisation[:2]

        def blocks() -> Iterator[Block]:
            for block in linearisation.blocks:
                row, column, matrix, factor, _ = block
                if self.is_destroyed:  # the first block is the first step's Jacobian
                    self._sweeps = self.keep(VaryingSweeps(self._space, matrix, self._steps))
                    self._matched, self._parts = MatchedSweeps(self._sweeps), self.keep(Owner())
                if (row.field, column.field) == ("adjoint", "state") and column.step >= 0:
                    self._sweeps.set_block(row.step, column.step, matrix, factor)
                yield block

        super()._take(linearisation._replace(blocks=blocks()), is_first=is_first)

    def _prepare(self) -> bool:
        kkt, factor, comm = self._kkt, self._derivatives.factor, self._problem.model.comm
        kkt.fill(self._derivatives)
        self._parts.destroy()
        self._M = self._parts.keep(kkt.block(kkt.states, kkt.states))
        self._B = self._parts.keep(kkt.block(kkt.adjoints, kkt.controls))
        diagonal = kkt.matrix.diagonal()
        own = np.maximum(diagonal[kkt.controls], 0).reshape(kkt.points.shape)
        self._pivots = 1 + np.einsum("nji,nj->ni", factor.blocks() ** 2, own).ravel()
        lumped = kkt.free * np.abs(self._M @ kkt.free)
        self._matched.update(lumped, self._control_block())
        # The norm must not miss any part of G, or a small residual could hide a large error.
        slopes = np.einsum("nij,nj->ni", factor.blocks() ** 2, 1 / self._pivots.reshape(own.shape))
        with self._B.mapped(np.abs) as sizes:
            energies = np.array([lumped, sizes @ (slopes.ravel() * sizes.transposed(kkt.free))])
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

    def _control_block(self) -> Array:
        """G = B L (B L)ᵀ, lumped node by node. That of few controls has a low rank: take 0."""
        space, layout, free = self._space, self._problem.layout, self._kkt.free
        blocks = np.zeros((self._steps, space.nodes, space.block, space.block))
        if not layout.is_table and layout.rounds == self._steps:
            for k, unit in enumerate(np.eye(space.block)):
                loads = self._load(self._sample(free * np.resize(unit, len(free))) / self._pivots)
                blocks[..., k] = loads.reshape(blocks.shape[:3])
        return np.maximum(blocks, 0) if space.block == 1 else (blocks + blocks.swapaxes(2, 3)) / 2

    def _load(self, w: Array) -> Array:
        return self._kkt.free * (self._B @ self._derivatives.factor.expand(w))

    def _sample(self, p: Array) -> Array:
        density = self._B.transposed(p).reshape(self._kkt.points.shape) / self._weights
        return self._derivatives.factor.reduce(density)

    def _precondition(self, r: Array) -> Array:
        kkt, x, shape = self._kkt, np.zeros_like(r), (self._steps, self._space.size)
        second = r[kkt.adjoints] - self._load(r[kkt.controls] / self._pivots)
        x[kkt.states], x[kkt.adjoints] = kkt.free * self._matched.solve(
            r[kkt.states].reshape(shape),
            second.reshape(shape),
            lambda y: (kkt.free * (self._M @ (kkt.free * y.ravel()))).reshape(shape),
        ).reshape(2, len(kkt.free))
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
