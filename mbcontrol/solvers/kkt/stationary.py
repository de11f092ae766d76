"""The Newton system of one mode as PETSc blocks, for MinRes or for a sparse factor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...basics.checks import Array
from ...errors import InputError
from ...fem.fourier import Mode
from ...linalg.block_factor import BlockFactor
from ...linalg.hierarchy import Hierarchy, Levels, room_for
from ...linalg.krylov import PREFIX
from ...linalg.matrices import Matrix, Owner, combination, refill
from ...linalg.minres import BlockMinres
from ...linalg.options import factorisation, tunes_multigrid, v_cycle
from ...models.saddle import Saddle
from ...operators.coercivity import seems_definite
from .control_block import control_block_for
from .full_space import Allowed
from .modal import ModalSystem, Observation
from .norms import NORMS, Sizes, Weights


class StationarySystem(ModalSystem):
    """With one system of two blocks and one of four, for all modes."""

    def __init__(
        self, saddle: Saddle, norm: str, *, direct: bool = False, has_barrier: bool = False
    ) -> None:
        super().__init__(saddle, has_barrier)
        self._direct, self._norm = direct, NORMS[norm]
        self._energy = (
            saddle.stiffness if saddle.is_definite else self.keep(_energy(saddle, direct))
        )
        self._sizes = Sizes(saddle, self._observation.matrix, self._energy)
        self._systems: dict[int, _Blocks] = {}

    @cached_property
    def _cycles(self) -> Hierarchy | dict[str, Any] | None:
        """How MinRes inverts each block of the norm: on the model's levels, or by these options."""
        saddle, dimension = self._saddle, self._space.dimension
        if self._direct:
            return None
        if tunes_multigrid(PREFIX) or not saddle.is_definite:
            return v_cycle(dimension, gently=saddle.coupling is not None)
        if saddle.resists_multigrid and saddle.resists_multigrid():
            return factorisation(saddle.stiffness.mat, dimension, symmetric=True)
        return self._hierarchy if self._hierarchy.interpolations else v_cycle(dimension)

    @cached_property
    def _terms(self) -> tuple[Levels, Levels | None]:
        """The energy and the coupling, on the levels of the norm."""
        C = self._saddle.coupling
        if not isinstance(cycles := self._cycles, Hierarchy):
            return Levels(self._energy), Levels(C) if C else None
        coupling = self.keep(cycles.coarsened(C)) if C else None
        return self.keep(cycles.coarsened(self._energy)), coupling

    def prepare(self, mode: Mode, derivative: Array) -> None:
        if (parts := len(derivative)) not in self._systems:
            arguments = self._saddle, self._observation, self._terms, self._cycles
            self._systems[parts] = self.keep(_Blocks(*arguments, parts))
        weights = self._norm(self._sizes, mode.frequency, derivative)
        self._solver = self._systems[parts].update(mode.frequency, derivative, *weights)
        self._shape = 2 * parts, self._space.size

    def solve_mode(
        self, rhs: Array, rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, int]:
        return self._solver.solve(rhs, rtol, "the Newton step")

    def condition_number(self) -> float:
        """For the mode that has been prepared."""
        assert isinstance(self._solver, BlockMinres)
        rng = np.random.default_rng(self._space.comm.rank)
        return self._solver.condition_number(rng.normal(size=self._shape) * self._space.free)

    def worst_condition_number(self) -> float:
        """Among the modes of the last system."""
        numbers, self._prepared = [], None
        for mode in self._saddle.modes:
            self.prepare(mode, self._derivative[mode.rows])
            numbers.append(self.condition_number())
        return max(numbers)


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
        self,
        saddle: Saddle,
        observation: Observation,
        terms: tuple[Levels, Levels | None],
        cycles: Hierarchy | dict[str, Any] | None,
        parts: int,
    ) -> None:
        super().__init__()
        self._observation, self._terms, self._cycles = observation, terms, cycles
        self._hierarchy = cycles if isinstance(cycles, Hierarchy) else None
        self._dimension, self._coupling = saddle.control.space.dimension, saddle.coupling
        self._controls = [self.keep(control_block_for(saddle)) for _ in range(parts)]
        K, Kt, M = saddle.stiffness.mat, saddle.transposed.mat, observation.matrix.mat
        if len(terms[0]) > 1 and saddle.transposed is saddle.stiffness:
            K = Kt = terms[0][0].mat
        G, self._couplings = [control.matrix.mat for control in self._controls], []
        self._rows = [[M, Kt], [K, G[0]]]
        wide: list[Sequence[Matrix]] = [] if terms[1] is None else [terms[1]]
        wide += [] if observation.is_like_a_mass else [self._observed()]
        state = self.keep(room_for(terms[0], wide))
        with self._controls[0].levels(self._hierarchy) as widest:
            wide += [widest] * self._controls[0].is_wide
            adjoints = [self.keep(room_for(terms[0], wide)) for _ in range(parts)]
        self._norm = {"state": state, "adjoint": adjoints[0]}
        if parts == 2 and saddle.coupling is not None:
            plus, minus = self._couplings = [self.keep(saddle.coupling.mat.copy()) for _ in "+-"]
            self._rows = [
                [M, None, Kt, minus],
                [None, M, plus, Kt],
                [K, plus, G[0], None],
                [minus, K, None, G[1]],
            ]
            self._norm = {"state": state, "state_sine": state, "adjoint": adjoints[0]}
            self._norm["adjoint_sine"] = adjoints[1]
        self._of_state: tuple[Weights, Array] | None = None

    def _observed(self) -> list[Matrix]:
        """M on the levels of the norm, of which the finest is not lumped."""
        lumped = [] if self._hierarchy is None else self._observation.levels(self._hierarchy)
        return [self._observation.matrix, *lumped[1:]]

    def update(
        self, frequency: float, derivative: Array, state: Weights, adjoint: Weights
    ) -> BlockMinres | BlockFactor:
        for block, sign in zip(self._couplings, (1, -1), strict=False):
            refill(block, [sign * frequency], [self._coupling])
        terms, barrier = [*self._terms, self._observed()], self._observation.barrier
        if not (self._of_state and self._of_state[0] == state and self._of_state[1] is barrier):
            self._norm["state"].refill(state[:3], terms)  # untouched, it keeps its V-cycle
            self._of_state = state, barrier
        blocks = list(self._norm.values())[len(self._controls) :]
        for control, block, slopes in zip(self._controls, blocks, derivative, strict=True):
            control.update(slopes)
            with control.levels(self._hierarchy) as G:
                block.refill([*adjoint[:3], -adjoint.control], [*terms, G])
        if isinstance(self._solver, BlockFactor):
            self._solver.refresh()
        return self._solver

    @cached_property
    def _solver(self) -> BlockMinres | BlockFactor:
        if self._cycles is None:
            norm = [levels[0].mat for levels in self._norm.values()]
            return self.keep(BlockFactor(self._rows, norm, PREFIX))
        minres = BlockMinres(self._rows, self._norm, PREFIX, self._cycles, self._dimension)
        minres.heed_signals()
        return self.keep(minres)
