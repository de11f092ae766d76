"""The Newton system of one mode at a time, as PETSc blocks."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...basics.checks import Array
from ...errors import InputError
from ...fem.fourier import Mode
from ...linalg.block_factor import BlockFactor
from ...linalg.krylov import PREFIX
from ...linalg.matrices import Matrix, Owner, combination, refill
from ...linalg.minres import BlockMinres
from ...linalg.options import factorisation, v_cycle
from ...models.saddle import Saddle
from ...operators.coercivity import seems_definite
from .control_block import ControlBlock, control_block_for
from .norms import NORMS, Sizes, Weights


class StationarySystem(Owner):
    """A `SaddleSolver`, with one system of two blocks and one of four, for all modes.

    A derivative here has the shape (rows of the mode, points, m, m).
    """

    is_rough = False

    def __init__(
        self, saddle: Saddle, norm: str, *, direct: bool = False, has_barrier: bool = False
    ) -> None:
        super().__init__()
        self._direct = direct
        self._prepared: BlockMinres | BlockFactor | None = None
        self._saddle, self._norm, self._space = saddle, NORMS[norm], saddle.control.space
        room = [(0, saddle.stiffness)] * has_barrier
        factor = saddle.tracking.row_factors[0] / saddle.tracking.quadrature[0]
        self._observation = self.keep(combination((factor, saddle.tracking.matrix), *room))
        self._observation.constrain(self._space.free, keep_diagonal=False)
        self._energy = (
            saddle.stiffness if saddle.is_definite else self.keep(_energy(saddle, direct))
        )
        self._sizes = Sizes(saddle, self._observation, self._energy)
        self._plain_diagonal = self._observation.diagonal()
        self._systems: dict[int, _Blocks] = {}

    def update(self, derivative: Array, barrier: Array | None) -> None:
        self._derivative, self._prepared = self._saddle.control.layout.split(derivative), None
        if barrier is not None:
            self._observation.set_diagonal(self._plain_diagonal + self._space.free * barrier[0])
            for blocks in self._systems.values():
                blocks.state_weights = None

    def solve(self, residuals: tuple[Array, Array], rtol: float) -> tuple[Array, Array, int]:
        """The iterations are those of the slowest mode."""
        (dy, dp), most = np.empty_like(residuals), 0
        for mode in self._saddle.modes:
            rhs = np.vstack([residual[mode.rows] for residual in residuals])
            if self._prepared is None or len(self._saddle.modes) > 1:
                self._prepared = self._prepare(mode, self._derivative[mode.rows])
            solution, iterations = self._prepared.solve(rhs, rtol, "the Newton step")
            dy[mode.rows], dp[mode.rows] = np.split(solution, 2)
            most = max(most, iterations)
        return dy, dp, most

    def worst_condition_number(self) -> float:
        """Among the modes of the last system."""
        return max(self.condition_number(m, self._derivative[m.rows]) for m in self._saddle.modes)

    def solve_mode(
        self, mode: Mode, derivative: Array, rhs: Array, rtol: float
    ) -> tuple[Array, int]:
        return self._prepare(mode, derivative).solve(rhs, rtol, "the Newton step")

    def condition_number(self, mode: Mode, derivative: Array) -> float:
        rng = np.random.default_rng(self._space.comm.rank)
        start = rng.normal(size=(2 * len(derivative), self._space.size)) * self._space.free
        solver = self._prepare(mode, derivative)
        assert isinstance(solver, BlockMinres)
        return solver.condition_number(start)

    def _prepare(self, mode: Mode, derivative: Array) -> BlockMinres | BlockFactor:
        parts = len(derivative)
        if parts not in self._systems:
            self._systems[parts] = self.keep(
                _Blocks(self._saddle, self._observation, self._energy, parts, self._direct)
            )
        weights = self._norm(self._sizes, mode.frequency, derivative)
        return self._systems[parts].update(mode.frequency, derivative, *weights)


def _energy(saddle: Saddle, direct: bool) -> Matrix:
    """What stands in the norm for a K that is not definite. A factor needs only its diagonal."""
    space, K = saddle.control.space, saddle.stiffness
    if direct:
        energy = combination((0, K))
        energy.set_diagonal(K.pivot_sizes())
        return energy
    energy = space.constrained(combination((0.5, K), (0.5, saddle.transposed)))
    if K is saddle.transposed or not seems_definite(space, energy):
        energy.destroy()
        raise InputError(
            "minres needs a Lagrange space and an operator whose symmetric part is definite; "
            "use the solver 'reduced' or 'direct'"
        )
    return energy


class _Blocks(Owner):
    """The rows are the state's parts, then the adjoint's."""

    def __init__(
        self, saddle: Saddle, observation: Matrix, energy: Matrix, parts: int, direct: bool
    ) -> None:
        super().__init__()
        self._direct = direct
        self._terms = energy, saddle.coupling, observation
        self._cycle = v_cycle(saddle.control.space.dimension, gently=saddle.coupling is not None)
        is_tuned = any("gamg" in key or "mg_" in key for key in PETSc.Options(PREFIX).getAll())
        if not (is_tuned or direct) and saddle.resists_multigrid and saddle.resists_multigrid():
            self._cycle = factorisation(
                saddle.stiffness.mat, saddle.control.space.dimension, symmetric=True
            )
        self._controls = [self.keep(control_block_for(saddle)) for _ in range(parts)]
        self._couplings = []
        K, M, G = saddle.stiffness.mat, observation.mat, [control.mat for control in self._controls]
        Kt = saddle.transposed.mat
        self._rows = [[M, Kt], [K, G[0]]]
        self._norm = {"state": self._norm_block(), "adjoint": self._norm_block(self._controls[0])}
        if parts == 2 and saddle.coupling is not None:
            plus, minus = self._couplings = [self.keep(saddle.coupling.mat.copy()) for _ in "+-"]
            self._rows = [
                [M, None, Kt, minus],
                [None, M, plus, Kt],
                [K, plus, G[0], None],
                [minus, K, None, G[1]],
            ]
            state, adjoint = self._norm.values()
            self._norm = {"state": state, "state_sine": state, "adjoint": adjoint}
            self._norm["adjoint_sine"] = self._norm_block(self._controls[1])
        self.state_weights: Weights | None = None
        self._solver: BlockMinres | BlockFactor | None = None

    def _norm_block(self, control: ControlBlock | None = None) -> Any:
        """A matrix with room for the entries of every term."""
        stiffness, *others = (term.mat for term in self._terms if term is not None)
        block = self.keep(stiffness.copy())
        for other in [*others, *([] if control is None else control.beyond_stiffness)]:
            block.axpy(1.0, other, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        block.setNearNullSpace(stiffness.getNearNullSpace())
        return block

    def update(
        self, frequency: float, derivative: Array, state: Weights, adjoint: Weights
    ) -> BlockMinres | BlockFactor:
        for block, sign in zip(self._couplings, (1, -1), strict=False):
            refill(block, [sign * frequency], self._terms[1:2])
        if state != self.state_weights:  # an untouched block keeps its coarse matrices
            refill(self._norm["state"], state[:3], self._terms)
            self.state_weights = state
        blocks = list(self._norm.values())[len(self._controls) :]
        for control, block, slopes in zip(self._controls, blocks, derivative, strict=True):
            control.update(slopes)
            refill(block, adjoint[:3], self._terms)
            control.add_to(block, adjoint.control)
        if self._solver is None and self._direct:
            self._solver = self.keep(BlockFactor(self._rows, self._norm, PREFIX))
        elif self._solver is None:
            self._solver = minres = self.keep(
                BlockMinres(self._rows, self._norm, PREFIX, self._cycle)
            )
            minres.heed_signals()
        if isinstance(self._solver, BlockFactor):
            self._solver.refresh()
        return self._solver
