"""The Newton system of one mode by GMRES, around a V-cycle that couples state and adjoint.

Semismooth Newton needs a step that is accurate in its energy. So GMRES is preconditioned from the
left, with its unknowns scaled to make that its norm. A barrier's huge weights would hide residuals
from that norm which take the state across its bounds, so there GMRES minimises the true residual.
"""

from functools import cached_property

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...fem.fourier import Mode
from ...linalg.coupled_cycle import CoupledCycle
from ...linalg.hierarchy import Levels
from ...linalg.krylov import flexible_gmres, gmres
from ...linalg.matrices import Owner
from ...models.saddle import Saddle
from .. import settings
from .control_block import ControlBlock, control_block_for
from .full_space import Allowed
from .modal import ModalSystem


class MultigridSystem(ModalSystem):
    """Its fields are the parts of the state and then of the adjoint, each with its equation."""

    budget_rtol = settings.ROUGH_BUDGET_RTOL

    def __init__(self, saddle: Saddle, *, has_barrier: bool) -> None:
        super().__init__(saddle, has_barrier)
        self._has_barrier, self._pivots = has_barrier, saddle.stiffness.pivot_sizes()
        self._controls: list[ControlBlock] = []  # one for each part of a mode
        self._of_mode = self.keep(Owner())
        self._cycles: dict[int, CoupledCycle] = {}

    @cached_property
    def _mass(self) -> Levels:
        assert self._saddle.coupling is not None
        return self.keep(self._hierarchy.coarsened(self._saddle.coupling))

    def prepare(self, mode: Mode, derivative: Array) -> None:
        saddle, parts, M = self._saddle, len(derivative), self._observation.levels(self._hierarchy)
        if parts not in self._cycles:
            transposed = [False] * parts + [saddle.transposed is not saddle.stiffness] * parts
            arguments = self._hierarchy, saddle.stiffness, transposed, self._space.dimension
            self._cycles[parts] = self.keep(CoupledCycle(*arguments, has_barrier=self._has_barrier))
        self._of_mode.destroy()
        self._cycle, self._parts = self._cycles[parts], parts
        self._couplings: dict[tuple[int, int], tuple[float, Levels]] = {}
        self._controls += [
            self.keep(control_block_for(saddle)) for _ in derivative[len(self._controls) :]
        ]
        for k, slopes in enumerate(derivative):
            self._controls[k].update(slopes)
            G = self._of_mode.keep(self._controls[k].levels(self._hierarchy))
            self._couplings |= {(k, parts + k): (1.0, G), (parts + k, k): (1.0, M)}
        if parts == 2:
            for row, column, sign in ((0, 1, 1), (1, 0, -1), (2, 3, -1), (3, 2, 1)):
                self._couplings[row, column] = sign * mode.frequency, self._mass
        self._cycle.update(self._couplings)
        self._latest: tuple[Array, Array] | None = None

    def _product(self, x: Array) -> Array:
        parts = self._parts
        image = np.array([self._cycle.operator(field) @ row for field, row in enumerate(x)])
        for (row, column), (factor, levels) in self._couplings.items():
            matrix = levels[0]
            if row == parts + column:  # the cycle has it lumped
                matrix = self._observation.matrix
            elif column == parts + row and self._controls[row].is_dense:  # the cycle lacks it
                matrix = self._controls[row].matrix
            image[row] += factor * (matrix @ x[column])
        return image

    def solve_mode(
        self, rhs: Array, rtol: float, allowed: Allowed | None = None
    ) -> tuple[Array, int]:
        rhs = np.roll(rhs, self._parts, axis=0)
        if allowed is None:
            x, iterations = self._in_energy(rhs, rtol)
        else:
            x, iterations = self._in_residual(rhs, rtol, allowed)
        return self._space.free * x, iterations

    def _in_energy(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        first = self._cycle.apply(rhs)
        scales = np.sqrt(self._energies(first))

        def preconditioned(v: Array) -> Array:
            image = self._product(v.reshape(rhs.shape) / scales)
            return (scales * self._cycle.apply(image)).ravel()

        x, iterations = gmres(self._space.comm, preconditioned, (scales * first).ravel(), rtol)
        return x.reshape(rhs.shape) / scales, iterations + 1

    def _energies(self, guess: Array) -> Array:
        """The diagonals of M + Σ and of G, raised so that no error escapes the norm.

        Where the control is fixed, the adjoint decides whether it stays so. There it weighs as much
        as G does on average, and at least enough to match the state in a guess of the solution.
        """
        parts, comm, observation = self._parts, self._space.comm, self._observation
        M = np.maximum(observation.lumped, observation.matrix.diagonal() - observation.barrier)
        G = -np.array([self._couplings[k, parts + k][1][0].diagonal() for k in range(parts)])
        observed, pivots, controlled = total(comm, M.sum(), self._pivots.sum(), G.sum() / parts)
        M = M + settings.UNSEEN**2 * (observed or pivots) / pivots * self._pivots
        of_state, of_adjoint = total(comm, *(np.sum(M * half**2) for half in np.split(guess, 2)))
        balance = of_state / of_adjoint if of_state > 0 and of_adjoint > 0 else 1.0
        mean = controlled / observed if controlled > 0 and observed > 0 else balance
        return np.vstack([*[M + observation.barrier] * parts, G + mean * M])

    def _in_residual(self, rhs: Array, rtol: float, allowed: Allowed) -> tuple[Array, int]:
        """Each residual over its pivot is about the error that it causes nearby."""
        comm, sizes = self._space.comm, np.repeat(allowed, self._parts)
        weights = self._space.free / np.outer(sizes, self._pivots) / self._space.global_size**0.5
        weights += (1 - self._space.free) * weights.max(initial=1.0)
        guess, left = np.zeros_like(rhs), rhs
        size = np.sqrt(total(comm, np.sum((weights * rhs) ** 2))[0])
        if self._latest is not None:  # a corrector differs little from the step before
            trial = rhs - self._latest[1]
            if total(comm, np.sum((weights * trial) ** 2))[0] < size**2:
                guess, left = self._latest[0], trial
        x, iterations = flexible_gmres(
            comm,
            lambda v: (weights * self._product(v.reshape(rhs.shape))).ravel(),
            lambda r: self._cycle.apply(r.reshape(rhs.shape) / weights).ravel(),
            (weights * left).ravel(),
            max(rtol * min(1.0, size / 10), settings.LEAST_RESIDUAL * size),
        )
        x = guess + x.reshape(rhs.shape)
        self._latest = x, self._product(x)
        return x, iterations
