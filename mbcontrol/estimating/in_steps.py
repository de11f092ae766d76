"""The error of the time steps, for the result's own control.

The state is taken as linear on each step. The discontinuous Galerkin method dG(1), of order 3,
solves the linearised equation for its error e. That has a part s which is continuous and linear
between the times, and a rest b. Then

    J − Jₕ ≈ ∫ J(yₕ + b) dt − Jₕ − pₕ · Aₕ s,

where Aₕ is the matrix of the model's steps. The last term is the change along s of the discrete
objective and of any state bounds, weighted by their multipliers.
"""

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import total
from ..basics.signals import stop_if_signalled
from ..fem.time_grid import TimeGrid
from ..linalg.matrices import Matrix, Owner
from .boundary import Boundary
from .corrections import System
from .lagrangian import Lagrangian
from .slabs import Instant, Slabs

# The unknowns are the values of e at Radau's nodes. Integrals take Gauss's, which lie inside the
# step, since data often jump at its ends.
_RADAU, _RADAU_WEIGHTS = np.array([1 / 3, 1]), np.array([3 / 4, 1 / 4])
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_BASIS = np.column_stack([1 - _GAUSS, _GAUSS - 1 / 3]) * 1.5  # Radau's, at Gauss's nodes
_DERIVATIVE = np.array([[1.5, 0.5], [-4.5, 2.5]])  # with the jump from 0 at the step's start
_RTOL = 1e-3  # the errors of the steps add up


class TimeSweep(Owner):
    """In the model's own space.

    Args:
        is_optimal: Whether the control would adapt to the finer state. Otherwise all of e counts.
    """

    def __init__(
        self, lagrangian: Lagrangian, boundary: Boundary, grid: TimeGrid, *, is_optimal: bool
    ) -> None:
        super().__init__()
        self._lagrangian, self._boundary, self._grid = lagrangian, boundary, grid
        self._spaces, self._is_optimal = lagrangian.spaces, is_optimal
        self._parts = self.keep(Owner())

    def run(self, slabs: Slabs) -> Array:
        """The share of each step. Collective."""
        before, shares = np.zeros(self._spaces.coarse.size), []
        for slab in slabs:
            stop_if_signalled(self._spaces.coarse.comm)
            (ends,) = slab.rows
            if self._parts.is_destroyed or not self._lagrangian.has_fixed_matrices:
                self._linearise(self._within(ends[-1], self._grid.theta))
            stages = [self._within(ends[-1], node) for node in _GAUSS]
            errors = self._errors(ends, stages, before)
            shares.append(self._share(ends, stages, before, errors))
            before = errors[-1]
        return np.array(shares)

    def _within(self, end: Instant, node: float) -> Instant:
        back = (1 - node) * self._grid.tau
        state, weight = end.state - back * end.rate, self._grid.tau / 2
        return end._replace(when=end.when - back, weight=weight, state=state, is_final=False)

    def _linearise(self, at: Instant) -> None:
        self._parts.destroy()
        self._K, self._M = (
            matrix and self._parts.keep(Matrix(matrix.mat.ptap(self._spaces.embedding.mat)))
            for matrix in self._lagrangian.matrices(at)
        )
        rates = _DERIVATIVE / self._grid.tau
        self._system = self._parts.keep(System(self._spaces.coarse, self._K, self._M, rates))

    def _errors(self, ends: list[Instant], stages: list[Instant], before: Array) -> Array:
        """Taking the step's own residual away leaves no error of the mesh in theirs."""
        tau, embedding, boundary = self._grid.tau, self._spaces.embedding, self._boundary
        own = sum(at.weight / tau * self._lagrangian.residual(at) for at in ends)
        loads = [embedding.transposed(own - self._lagrangian.residual(at)) for at in stages]
        rhs = _BASIS.T @ loads / 2 / _RADAU_WEIGHTS[:, None]
        # A Dirichlet control is constant on the step, whereas the state gets there at its end.
        fixed = [
            boundary.error(at.state, at.when) + boundary.is_controlled * (ends[-1].state - at.state)
            for at in (self._within(ends[-1], node) for node in _RADAU)
        ]
        free, start = self._spaces.coarse.free, np.array([before, before])
        if self._K is not None:
            rhs -= self._K @ before
        return start + self._system.solve(rhs, np.array(fixed) - (1 - free) * start, _RTOL)

    def _share(
        self, ends: list[Instant], stages: list[Instant], before: Array, errors: Array
    ) -> float:
        grid, lagrangian, after = self._grid, self._lagrangian, errors[-1]

        def objective(at: Instant, shift: Array | float = 0.0) -> float:
            at = at._replace(state=at.state + shift)
            return lagrangian.objective.discrete(at, lagrangian.values(at))

        linear = (before + np.outer(_GAUSS, after - before)) * self._is_optimal
        share = sum(map(objective, stages, _BASIS @ errors - linear)) - sum(map(objective, ends))
        if ends[-1].is_final:
            share += objective(ends[-1]._replace(weight=0.0), after * (not self._is_optimal))
        if not self._is_optimal:
            return share
        image = np.zeros_like(after)
        if self._K is not None:
            image += grid.tau * (self._K @ (grid.theta * after + (1 - grid.theta) * before))
        if self._M is not None:
            image += self._M @ (after - before)
        return share - total(self._spaces.coarse.comm, ends[-1].adjoint @ image)[0]
