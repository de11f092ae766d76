"""One mode's Newton system in PETSc: MinRes, with one GAMG V-cycle for each diagonal block."""

from typing import Any

from petsc4py import PETSc

from .._checks import Array
from .._petsc import (
    Matrix,
    Owner,
    combination,
    configuring,
    default_options,
    solve_checked,
    v_cycle,
)
from ..models.saddle import Mode, Saddle
from .gains import create_gain
from .krylov import PREFIX
from .norms import NORMS, Sizes, Weights

_SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class NewtonSystem(Owner):
    """Holds one system of two blocks and one of four, whatever the number of modes."""

    def __init__(self, saddle: Saddle, norm: str) -> None:
        super().__init__()
        self.saddle, self._norm = saddle, NORMS[norm]
        space = saddle.control.space
        self.observation = self.keep(combination((1, saddle.observation)))
        self.observation.constrain(space.free, keep_diagonal=False)
        self._systems: dict[int, _Blocks] = {}
        self._sizes = Sizes(saddle, self.observation)

    def prepare(self, mode: Mode, derivative: Array) -> "_Blocks":
        """The system of a mode, for the Newton derivatives (rows, points, m, m) of its rows."""
        parts = len(derivative)
        if parts not in self._systems:
            self._systems[parts] = self.keep(_Blocks(self.saddle, self.observation, parts))
        weights = self._norm(self._sizes, mode.frequency, derivative)
        self._systems[parts].update(mode.frequency, derivative, *weights)
        return self._systems[parts]

    def solve(self, mode: Mode, derivative: Array, rhs: Array, rtol: float) -> tuple[Array, int]:
        return self.prepare(mode, derivative).solve(rhs, rtol)


class _Blocks(Owner):
    """The rows are the state's parts, then the adjoint's."""

    def __init__(self, saddle: Saddle, observation: Matrix, parts: int) -> None:
        super().__init__()
        self._saddle, self._observation, self._parts = saddle, observation, parts
        self._gains = [self.keep(create_gain(saddle)) for _ in range(parts)]
        K, M = saddle.stiffness.mat, observation.mat
        G = [gain.mat for gain in self._gains]
        if parts == 1:
            rows = [[M, K], [K, G[0]]]
        else:
            assert saddle.coupling is not None
            self._plus, self._minus = (self.keep(saddle.coupling.mat.copy()) for _ in range(2))
            rows = [
                [M, None, K, self._minus],
                [None, M, self._plus, K],
                [K, self._plus, G[0], None],
                [self._minus, K, None, G[1]],
            ]
        self.operator = self.keep(PETSc.Mat().createNest(rows, comm=K.getComm()))
        self.operator.setVecType("standard")
        self._solution, self._rhs = map(self.keep, self.operator.createVecs())
        # Both parts of the state share one block, and so one multigrid hierarchy.
        self._norms = [self._norm_matrix() for _ in range(1 + parts)]
        self._state_weights: Weights | None = None
        self.ksp: Any = None

    def _norm_matrix(self) -> Any:
        stiffness = self._saddle.stiffness.mat
        mat = self.keep(stiffness.copy())
        mat.axpy(0.0, self._observation.mat, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        mat.setNearNullSpace(stiffness.getNearNullSpace())
        return mat

    def update(self, frequency: float, derivative: Array, state: Weights, adjoint: Weights) -> None:
        if self._parts == 2:
            assert self._saddle.coupling is not None
            for mat, sign in ((self._plus, 1), (self._minus, -1)):
                self._saddle.coupling.mat.copy(mat, _SAME)
                mat.scale(sign * frequency)
        if state != self._state_weights:
            self._fill(self._norms[0], state)
            self._state_weights = state
        for gain, mat, blocks in zip(self._gains, self._norms[1:], derivative, strict=True):
            gain.update(blocks)
            self._fill(mat, adjoint)
            gain.add_to(mat, adjoint.gain)
        if self.ksp is None:
            self.ksp = self._create_solver()

    def _fill(self, mat: Any, weights: Weights) -> None:
        mat.zeroEntries()
        terms = self._saddle.stiffness, self._saddle.coupling, self._observation
        for factor, term in zip(weights[:3], terms, strict=True):
            if factor and term is not None:
                same = term.mat.getInfo()["nz_used"] == mat.getInfo()["nz_used"]
                mat.axpy(factor, term.mat, _SAME if same else _SUBSET)

    def _create_solver(self) -> Any:
        comm = self.operator.getComm()
        blocks = [self._norms[0]] * self._parts + self._norms[1:]
        names = ["state", "adjoint"]
        if self._parts == 2:
            names = ["state", "state_sine", "adjoint", "adjoint_sine"]
        rows = [
            [block if i == j else None for j in range(len(blocks))]
            for i, block in enumerate(blocks)
        ]
        norm = self.keep(PETSc.Mat().createNest(rows, comm=comm))
        norm.setVecType("standard")
        ksp = self.keep(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self.operator, norm)
        options = {"ksp_type": "minres", "ksp_max_it": 3000, "ksp_atol": 0}
        options |= {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
        # Multigrid options without a block's name hold for every block.
        cycle = {"ksp_type": "preonly", **v_cycle(self._saddle.control.space.dimension)}
        database = PETSc.Options(PREFIX)
        for key in database.getAll():
            if key.startswith(("pc_gamg_", "pc_mg_", "mg_")):
                cycle[key] = database.getString(key)
        for name in names:
            options |= {f"fieldsplit_{name}_{key}": value for key, value in cycle.items()}
        self._own_rtol = not PETSc.Options(PREFIX).hasName("ksp_rtol")
        with default_options(PREFIX, options), configuring("the Newton step's solver"):
            pc = ksp.getPC()
            pc.setType("fieldsplit")
            pc.setFieldSplitIS(*zip(names, norm.getNestISs()[0], strict=True))
            ksp.setFromOptions()
            ksp.setUp()
            if pc.getType() == "fieldsplit":
                cycles = pc.getFieldSplitSubKSP()
                if self._parts == 2:
                    cycles[1].setPC(cycles[0].getPC())
                for cycle_solver in cycles:
                    cycle_solver.setUp()
        return ksp

    def solve(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        if self._own_rtol:
            self.ksp.setTolerances(rtol=rtol)
        self._rhs.array_w[:] = rhs.ravel()
        iterations = solve_checked(self.ksp, self._rhs, self._solution, "the Newton step")
        return self._solution.array_r.reshape(rhs.shape).copy(), iterations
