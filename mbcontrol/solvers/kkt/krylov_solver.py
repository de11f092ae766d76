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
        lumped, control_block = kkt.free * np.abs(self._M @ kkt.free), self._control_block()
        self._matched.update(lumped, control_block)
        self._budgets: Bordered | None = None
        self._scales = np.ones(len(diagonal))
        if kkt.densities:
            columns = np.zeros((len(kkt.densities), len(diagonal)))
            columns[:, kkt.controls] = [factor.reduce(density) for density in kkt.densities]
            responses = np.array([self._precondition(column) for column in columns])
            self._budgets = Bordered(comm, columns, responses, comm.bcast(-diagonal[kkt.budgets]))
            self._scales[kkt.budgets] = np.abs(self._budgets.schur.diagonal())[: kkt.budget_count]
        energies = np.array([lumped, np.abs(np.einsum("tnii->tni", control_block)).ravel()])
        sums = total(comm, np.abs(lumped - kkt.barrier).sum(), energies[1].sum(), kkt.pivots.sum())
        typical = np.array(sums[:2]) / sums[2]
        typical[typical == 0] = 1 / (typical.max() or 1.0)
        floors = settings.UNSEEN**2 * np.outer(typical, kkt.pivots)
        self._scales[: kkt.controls.stop] = np.concatenate([*(energies + floors), self._pivots])
        self._scales **= 0.5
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
        if self._budgets is not None:
            x, border = self._budgets.solve(x, kkt.matrix.comm.bcast(r[kkt.budgets]))
            x[kkt.budgets] = border[: kkt.budget_count]
        return x

    def _invert(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        kkt, scales = self._kkt, self._scales

        def apply(scaled: Array) -> Array:
            v = scaled / scales
            image = self._reduce(kkt.matrix @ self._expand(v))
            image[kkt.controls] += v[kkt.controls]
            return scales * self._precondition(image)

        rtol *= settings.KRYLOV_TIGHTENING
        scaled, iterations = gmres(kkt.matrix.comm, apply, scales * self._precondition(rhs), rtol)
        return scaled / scales, iterations
