"""The error of the mesh, for the result's own control.

One Newton step in the enriched space corrects the state by δ. The discrete Lagrangian is stationary
in the model's own space, so of δ only the hierarchical surplus b counts:

    J − Jₕ ≈ L(yₕ + b, uₕ, pₕ) − Lₕ = (L − Lₕ)(yₕ, uₕ, pₕ) + ∂ᵧL(yₕ + b/2, uₕ, pₕ) b.

The first term is the error of quadrature, lumping and interpolated data. The second is the adjoint
equation's residual, weighted by b. Multipliers of state bounds drop out, as b is 0 at their nodes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..basics.signals import stop_if_signalled
from ..fem.fourier import Harmonics
from ..fem.nodes import nodal_function, owned_cells, summed
from ..fem.space import Space
from ..linalg.matrices import Owner
from .boundary import Boundary
from .corrections import System
from .lagrangian import Lagrangian
from .slabs import Instant, Slab, Slabs


@dataclass
class SpaceError:
    """Arrays have this rank's cells, in the order of the mesh.

    Attributes:
        error: All of it, on all ranks together.
        consistency: The first term.
        residuals: The size of the second, added up over time.
        discrete: The objective without the penalty, as these forms give it for the model's data.
        surplus: The largest of b, relative to the range of the state.
    """

    consistency: Array
    residuals: Array
    error: float = 0.0
    discrete: float = 0.0
    surplus: float = 0.0


class Shares:
    """It deals out a number for each unknown to the cells that hold the unknown. Collective."""

    def __init__(self, space: Space) -> None:
        self._V, dofmap = space.V, space.V.dofmap
        self._nodes = dofmap.list[owned_cells(space.mesh)]
        length = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        counts = np.bincount(self._nodes.ravel(), minlength=length).astype(float)
        self._counts = np.maximum(summed(space.V, np.repeat(counts, space.block)), 1)
        self._block = space.block

    def __call__(self, owned: Array) -> Array:
        shares = nodal_function(self._V, owned / self._counts, "shares").x.array
        return shares.reshape(-1, self._block).sum(axis=1)[self._nodes].sum(axis=1)


class SpaceSweep(Owner):
    """Through the slabs. In time δ is constant on each step, which damps its stiff parts.

    Args:
        is_optimal: Whether the control would adapt to the finer state. Otherwise all of δ counts.
    """

    def __init__(
        self, lagrangian: Lagrangian, boundary: Boundary, slabs: Slabs, *, is_optimal: bool
    ) -> None:
        super().__init__()
        self._lagrangian, self._boundary, self._slabs = lagrangian, boundary, slabs
        self._spaces, self._is_optimal = lagrangian.spaces, is_optimal
        self._system: System | None = None
        self._systems = self.keep(Owner())
        self._to_cells = Shares(self._spaces.fine)
        self._cells = lagrangian.objective.cells.dofmap.list[owned_cells(self._spaces.fine.mesh), 0]

    def run(self, initial: Array | None, lumping: Array | float) -> SpaceError:
        """Collective.

        Args:
            initial: The error of the initial state, in the enriched space.
            lumping: What the model's lumping adds to p · R at each unknown. It has been counted.
        """
        spaces, comm = self._spaces, self._spaces.fine.comm
        found = SpaceError(np.zeros(len(self._cells)), np.zeros(len(self._cells)))
        nodal = np.zeros(spaces.coarse.size) - lumping
        before = np.zeros(spaces.fine.size) if initial is None else initial
        slope = np.zeros(spaces.fine.size)  # of the row before, which the next one completes
        for slab in self._slabs:
            stop_if_signalled(comm)
            residuals = np.array([_mean(row, self._lagrangian.residual) for row in slab.rows])
            adjoints = np.array([_weight(row) * row[0].adjoint for row in slab.rows])
            for p, residual in zip(adjoints, residuals, strict=True):
                nodal += p * spaces.embedding.transposed(residual)
            for row in slab.rows:
                for instant in row:
                    self._add_data_error(found, instant)
            corrections, inertia = self._corrected(slab, residuals, adjoints, before)
            self._add_weighted(found, slope - slab.lag * inertia[0], before)
            for row, correction, of_rate in zip(
                slab.rows, corrections, slab.rates.T @ inertia, strict=True
            ):
                half = self._counted(correction) / 2
                slope = of_rate + sum(self._lagrangian.slope(instant, half) for instant in row)
                before = correction
                if row is not slab.rows[-1]:
                    self._add_weighted(found, slope, before)
        self._add_weighted(found, slope, before)
        found.consistency += Shares(spaces.coarse)(nodal)
        found.error += total(comm, found.consistency.sum())[0]
        states = self._slabs.states
        found.surplus /= largest(comm, states) + largest(comm, -states) or 1.0
        return found

    def _counted(self, correction: Array) -> Array:
        return self._spaces.surplus(correction) if self._is_optimal else correction

    def _add_weighted(self, found: SpaceError, slope: Array, correction: Array) -> None:
        comm, surplus = self._spaces.fine.comm, self._spaces.surplus(correction)
        found.error += total(comm, slope @ (surplus if self._is_optimal else correction))[0]
        found.residuals += np.abs(self._to_cells(slope * surplus))
        found.surplus = max(found.surplus, largest(comm, np.abs(surplus)))

    def _add_data_error(self, found: SpaceError, at: Instant) -> None:
        objective, values = self._lagrangian.objective, self._lagrangian.values(at)
        exact, own = (objective.by_cell(values, exact=each)[self._cells] for each in (True, False))
        true, read = (objective.of_sensors(at, values, exact=each) for each in (True, False))
        found.consistency += exact - own
        found.error += true - read
        found.discrete += total(self._spaces.fine.comm, own.sum())[0] + read

    def _corrected(
        self, slab: Slab, residuals: Array, adjoints: Array, before: Array
    ) -> tuple[Array, Array]:
        """δ, and Mᵀp, in each row."""
        lagrangian, spaces = self._lagrangian, self._spaces
        K, M = lagrangian.matrices(slab.rows[0][-1])
        is_kept = self._system is not None and np.array_equal(self._system.rates, slab.rates)
        if self._system is None or not (is_kept and lagrangian.has_fixed_matrices):
            self._systems.destroy()
            self._system = self._systems.keep(System(spaces.fine, K, M, slab.rates, spaces))
        fixed = np.array([_mean(row, self._boundary_error) for row in slab.rows])
        if M is None:
            return self._system.solve(-residuals, fixed), np.zeros_like(residuals)
        inertia = np.array([M.transposed(spaces.embedding @ p) for p in adjoints])
        return self._system.solve(slab.lag * (M @ before) - residuals, fixed), inertia

    def _boundary_error(self, at: Instant) -> Array:
        time, state = self._slabs.time, self._spaces.embedding @ at.state
        if isinstance(time, Harmonics):  # whose Dirichlet values belong to the mean
            return self._boundary.error(state, 0.0, time.labels[int(at.when)] == (0, "cos"))
        return self._boundary.error(state, at.when)


def _weight(row: list[Instant]) -> float:
    return sum(instant.weight for instant in row)


def _mean(row: list[Instant], evaluate: Any) -> Array:
    return np.sum([each.weight * evaluate(each) for each in row], axis=0) / _weight(row)
