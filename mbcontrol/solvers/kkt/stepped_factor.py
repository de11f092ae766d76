"""The Newton system of all time steps as one sparse matrix, which is factorised.

Each unknown of the mesh, and each of the control, has its steps side by side. So a rank keeps the
rows that it has, and all blocks are Kronecker products.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...basics.checks import Array
from ...basics.parallel import total
from ...linalg.block_factor import BlockFactor
from ...linalg.krylov import PREFIX
from ...linalg.matrices import Matrix, Owner
from ...models.saddle import Evolution


class SteppedFactor(Owner):
    """For a control that is a field. Its equations are weighted by the length of a step."""

    def __init__(self, evolution: Evolution) -> None:
        super().__init__()
        control, steps, tracking = evolution.control, evolution.equation, evolution.tracking
        self._control, self._tau, self._quadrature = (
            control,
            steps.tau,
            tracking.quadrature[1:, None],
        )
        count, space = len(self._quadrature), control.space
        now, before = sparse.eye_array(count), sparse.eye_array(count, k=-1)
        A = self._matrix(
            _product(steps.implicit, now) - _product(steps.explicit, before), space.size
        )
        loads = now if control.layout.times is not None else np.ones((count, 1))
        with self._matrix(
            steps.tau * _product(control.matrix, loads), control.reach.size, loads.shape[1]
        ) as B:
            self._transposed = self.keep(B.transpose())
        first = space.comm.exscan(count * space.size) or 0
        diagonal = sparse.eye_array(count * space.size, count * space.global_size, k=first)
        seen = sum((_product(M, sparse.diags_array(c[1:])) for M, c in tracking.matrices), diagonal)
        self._observation = self._matrix(seen, space.size).constrain(
            np.repeat(space.free, count), keep_diagonal=False
        )
        self._plain = _flat(
            space.free * sum(c[1:, None] * M.diagonal() for M, c in tracking.matrices)
        )
        self._seen, self._pivots = self._plain, A.pivot_sizes()
        m = control.components
        with self._gains(np.ones((len(control.layout.weights), m, m))) as gains:
            self._gain = self.keep(Matrix(gains.mat.ptap(self._transposed.mat)))
        self._sizes = [self._matrix(diagonal, space.size) for _ in range(2)]
        rows = [[self._observation.mat, self.keep(A.transpose()).mat], [A.mat, self._gain.mat]]
        self._factor = self.keep(
            BlockFactor(rows, {"state": self._sizes[0].mat, "adjoint": self._sizes[1].mat}, PREFIX)
        )
        self._derivative: Array | None = None

    def _matrix(self, rows: Any, columns: int, steps: int | None = None) -> Matrix:
        owned = columns * (len(self._quadrature) if steps is None else steps)
        return self.keep(Matrix.from_rows(self._control.space.comm, rows, owned))

    def _gains(self, derivative: Array) -> Matrix:
        """−D W⁻¹, with room for all its entries."""
        layout, m, comm = self._control.layout, self._control.components, self._control.space.comm
        blocks = layout.split(-derivative / layout.weights[:, None, None])
        size = blocks.size // m
        rows = (
            np.arange(size).reshape(len(layout.place_weights), m, layout.rounds).transpose(2, 0, 1)
        )
        rows, columns = np.broadcast_arrays(
            rows[..., None], rows[:, :, None] + (comm.exscan(size) or 0)
        )
        shape = size, layout.places * m * layout.rounds
        entries = sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape)
        return Matrix.from_rows(comm, entries, size)

    def stiffen(self, springs: Array) -> None:
        """Add these to the diagonal of M from now on."""
        self._seen, self._derivative = self._plain + _flat(self._control.space.free * springs), None

    def solve(
        self, derivative: Array, defects: tuple[Array, Array], rtol: float
    ) -> tuple[Array, Array, int]:
        if derivative is not self._derivative:
            self._derivative = derivative
            self._refresh(derivative)
        rhs = np.array([_flat(self._quadrature * defects[0][1:]), _flat(self._tau * defects[1])])
        solution, iterations = self._factor.solve(rhs, rtol, "the Newton step")
        y, p = solution.reshape(2, self._control.space.size, len(self._quadrature)).swapaxes(1, 2)
        return np.vstack([np.zeros_like(y[:1]), y]), p, iterations

    def _refresh(self, derivative: Array) -> None:
        with self._gains(derivative) as gains, Matrix(gains.mat.ptap(self._transposed.mat)) as G:
            G.mat.copy(self._gain.mat, structure=True)
        self._observation.set_diagonal(self._seen)
        gain = -self._gain.diagonal()
        seen, gained = total(self._control.space.comm, self._plain.sum(), gain.sum())
        scale = np.sqrt(seen / gained) if seen > 0 and gained > 0 else 1.0
        self._sizes[0].set_diagonal(self._seen + scale * self._pivots)
        self._sizes[1].set_diagonal(gain + self._pivots / scale)
        self._factor.refresh()


def _product(matrix: Matrix, in_time: Any) -> Any:
    return sparse.kron(matrix.rows(), sparse.coo_array(in_time), format="csr")


def _flat(rows: Array) -> Array:
    return rows.T.ravel()
