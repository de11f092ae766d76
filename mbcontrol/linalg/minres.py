"""MinRes for a symmetric block matrix, with one V-cycle for each block of a norm."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from ..basics.checks import Array
from ..basics.signals import stop_if_signalled
from .hierarchy import Hierarchy, Levels
from .inverse import solve_checked
from .krylov import PREFIX
from .matrices import Owner
from .options import configuring, cycle_on_levels, default_options


class BlockMinres(Owner):
    """The blocks stay the caller's, who may change their values between solves. Collective.

    Args:
        rows: The block matrix, as lists of PETSc matrices and None.
        norm: A name and a positive definite matrix for each block row. A matrix that is given
            twice gets one V-cycle.
        prefix: Of the PETSc options. Multigrid options without a block's name hold for all blocks.
            A user's tolerance counts only for Newton steps, whose errors do not reach the result.
        cycles: The hierarchy on whose levels the norm is given. Or the default options with which
            each block of the norm is inverted on its own.
        dimension: That of the mesh.
    """

    def __init__(
        self,
        rows: list[list[Any]],
        norm: Mapping[str, Levels],
        prefix: str,
        cycles: Hierarchy | Mapping[str, Any],
        dimension: int,
    ) -> None:
        super().__init__()
        blocks = [levels[0].mat for levels in norm.values()]
        comm = blocks[0].getComm()
        diagonal = [[a if i == j else None for j in range(len(rows))] for i, a in enumerate(blocks)]
        operator, whole_norm = (
            self.keep(PETSc.Mat().createNest(nested, comm=comm)) for nested in (rows, diagonal)
        )
        operator.setVecType("standard")
        whole_norm.setVecType("standard")
        self._operator = operator
        self._solution, self._rhs = map(self.keep, operator.createVecs())

        database = PETSc.Options(prefix)
        self._user_rtol = prefix == PREFIX and database.hasName("ksp_rtol")
        if isinstance(cycles, Hierarchy):
            count = len(cycles.interpolations) + 1
            cycle = cycle_on_levels(comm, count, dimension, blocks[0].getBlockSize())
        else:
            cycle = dict(cycles)
        cycle = {"ksp_type": "preonly", **cycle}
        for key in database.getAll():
            if key.startswith(("pc_gamg_", "pc_mg_", "mg_")):
                cycle[key] = database.getString(key)
        options = {"ksp_type": "minres", "ksp_max_it": 3000, "ksp_atol": 0}
        # By default PETSc cuts a solution off at the norm 7e7, and calls that convergence.
        options |= {"ksp_minres_radius": 1e300, "pc_fieldsplit_type": "additive"}
        options |= {f"fieldsplit_{name}_{key}": cycle[key] for name in norm for key in cycle}

        ksp = self._ksp = self.keep(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(operator, whole_norm)
        with default_options(prefix, options), configuring("MinRes"):
            pc = ksp.getPC()
            pc.setType("fieldsplit")
            pc.setFieldSplitIS(*zip(norm, whole_norm.getNestISs()[0], strict=True))
            ksp.setFromOptions()
            ksp.setUp()
            solvers = pc.getFieldSplitSubKSP() if pc.getType() == "fieldsplit" else []
            for solver, levels in zip(solvers, norm.values(), strict=False):
                first = solvers[blocks.index(levels[0].mat)]
                if first is not solver:
                    solver.setPC(first.getPC())
                elif isinstance(cycles, Hierarchy):
                    cycles.set_up(solver.getPC(), levels)
                solver.setUp()

    def heed_signals(self) -> None:
        """Notice a signal at once, and stop soon after. The solver is then of no further use."""
        comm = self._ksp.getComm().tompi4py()
        self._ksp.setMonitor(lambda _, n, __: stop_if_signalled(comm) if n % 25 == 24 else None)

    def solve(self, rhs: Array, rtol: float, what: str) -> tuple[Array, int]:
        """The solution, with a row for each block like the right-hand side, and the iterations."""
        if not self._user_rtol:
            self._ksp.setTolerances(rtol=rtol)
        self._rhs.array_w[:] = rhs.ravel()
        iterations = solve_checked(self._ksp, self._rhs, self._solution, what)
        return self._solution.array_r.reshape(rhs.shape).copy(), iterations

    def condition_number(self, start: Array, steps: int = 60) -> float:
        """max |λ| / min |λ| of the preconditioned matrix, estimated from below by Lanczos.

        The spectrum has a gap around zero, into which Ritz values may stray. Harmonic Ritz values
        never do, so they give the smallest size.
        """
        diagonal: list[float] = []
        beside: list[float] = []
        with Owner() as owner:
            previous, r, z, image = (owner.keep(self._rhs.duplicate()) for _ in range(4))
            previous.zeroEntries()
            r.array_w[:] = start.ravel()
            for _ in range(steps + 1):
                self._ksp.getPC().apply(r, z)
                beside.append(np.sqrt(max(r.dot(z), 0.0)))
                if len(diagonal) == steps or (
                    diagonal and beside[-1] < 1e-8 * max(beside[1:-1], default=0)
                ):
                    break
                r.scale(1 / beside[-1])
                z.scale(1 / beside[-1])
                self._operator.mult(z, image)
                diagonal.append(image.dot(z))
                image.maxpy([-diagonal[-1], -beside[-1]], [r, previous])
                previous, r, image = r, image, previous
        tall = np.zeros((len(diagonal) + 1, len(diagonal)))
        tall[:-1] = np.diag(diagonal) + np.diag(beside[1:-1], 1) + np.diag(beside[1:-1], -1)
        tall[-1, -1] = beside[-1]
        largest = np.abs(linalg.eigvalsh(tall[:-1])).max()
        return float(largest * np.abs(linalg.eigvalsh(tall[:-1], tall.T @ tall)).max())
