"""The Newton system of all time steps at once, by GMRES.

With the lumped observation W, let s = √(G/W) and Q = sW, node by node. The preconditioner is the
system with G + As + sAᵀ in place of G, which has the matching Schur complement of Pearson, Stoll
and Wathen, but needs no inverse of M. One sweep forwards and one backwards apply its inverse:

    (A + Q) h = r₂ + s r₁,    (A + Q)ᵀ δp = r₁ − M h,    δy = h + s δp.

GMRES works on unknowns that are scaled to make its norm the energy of the Newton step.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...controls.loading import Loading
from ...linalg.blocks import square_roots
from ...linalg.krylov import gmres
from ...linalg.matrices import Owner
from ...models.saddle import Evolution
from ...objectives.tracking import Tracking
from ...operators.sweeps import Sweeps
from ..problem import blockwise

_UNSEEN = 1e-4  # the weight in that norm of unknowns that have no energy


class SpaceTimeSystem(Owner, ABC):
    """Its unknowns have a row for each step of the sweeps, which it takes over.

    Args:
        seen: The lumped observation in each step, relative to τ.
    """

    def __init__(
        self, control: Loading, tracking: Tracking, sweeps: Sweeps, tau: float, seen: Array
    ) -> None:
        super().__init__()
        self._control, self._tracking, self._space = control, tracking, control.space
        self._sweeps, self._tau, self._seen = self.keep(sweeps), tau, seen
        with self._space.mass() as mass:
            self._volumes = mass.diagonal()
        self._derivative = np.zeros(0)

    @abstractmethod
    def _loads_of(self, defects: tuple[Array, Array]) -> tuple[Array, Array]:
        """r₁ and r₂, from the defects of the adjoint and the state equation."""

    @abstractmethod
    def _rows_of(self, y: Array, p: Array) -> tuple[Array, Array]:
        """The unknowns as the model holds a state and an adjoint."""

    @abstractmethod
    def _product(self, y: Array, p: Array) -> tuple[Array, Array]:
        """M y + Aᵀ p and A y − G p."""

    @abstractmethod
    def _observed(self, y: Array) -> Array:
        """M y."""

    def solve(
        self, derivative: Array, defects: tuple[Array, Array], rtol: float
    ) -> tuple[Array, Array, int]:
        if derivative is not self._derivative:
            self._update(derivative)
        rhs = self._precondition(*self._loads_of(defects))
        shape = self._scales.shape

        def apply(scaled: Array) -> Array:
            return (
                self._scales
                * self._precondition(*self._product(*scaled.reshape(shape) / self._scales))
            ).ravel()

        scaled, iterations = gmres(self._space.comm, apply, (self._scales * rhs).ravel(), rtol)
        return *self._rows_of(*scaled.reshape(shape) / self._scales), iterations

    def _update(self, derivative: Array) -> None:
        control, space, steps = self._control, self._space, len(self._seen)
        self._derivative, block, rounds = derivative, space.block, control.layout.rounds
        self._roots, gains = np.zeros((steps, space.nodes, block, block)), np.zeros_like(self._seen)
        lumped = control.diagonal_of(derivative)
        gains[: len(lumped)] = lumped
        if control.nodes is not None:
            seen = self._seen.reshape(steps, space.nodes, block).max(axis=2)[:, control.nodes]
            ratios = np.sqrt(control.layout.place_weights / np.where(seen > 0, seen, np.inf))
            free = space.free.reshape(-1, block)[control.nodes]
            movable = control.layout.split(derivative) * (free[:, :, None] * free[:, None])
            self._roots[:rounds, control.nodes] = ratios[:rounds, :, None, None] * square_roots(
                movable
            )
        elif control.is_field:  # its lumped gain has to do
            ratios = np.sqrt(gains / np.where(self._seen > 0, self._seen, np.inf))
            self._roots[:] = ratios.reshape(steps, space.nodes, block, 1) * np.eye(block)
        if control.is_field:
            seen = self._seen.reshape(steps, space.nodes, block, 1)
            self._sweeps.shift(self._tau * seen * self._roots)
        typical = (
            total(space.comm, gains.sum())[0] / total(space.comm, steps * self._volumes.sum())[0]
        )
        self._scales = np.sqrt(
            [
                self._seen + _UNSEEN**2 * self._volumes,
                gains + _UNSEEN**2 * (typical or 1.0) * self._volumes,
            ]
        )

    def _gain(self, p: Array) -> Array:
        return self._control.loads(blockwise(self._derivative, self._control.sample(p)))

    def _precondition(self, first: Array, second: Array) -> Array:
        tau = self._tau
        h = self._sweeps.forward(tau * (second + self._matched(first)))
        p = self._sweeps.backward(tau * (first - self._observed(h)))
        return np.array([h + self._matched(p), p])

    def _matched(self, rows: Array) -> Array:
        nodal = rows.reshape(self._roots.shape[:3])
        return np.einsum("tnij,tnj->tni", self._roots, nodal).reshape(rows.shape)


class SteppedSystem(SpaceTimeSystem):
    """For an equation that steps through time from an initial state, which is no unknown."""

    def __init__(self, evolution: Evolution) -> None:
        control, tracking, self._steps = evolution.control, evolution.tracking, evolution.equation
        sweeps, tau = self._steps.sweeps(shifted=control.is_field), self._steps.tau
        self._shares, self._lumped = tracking.quadrature[1:, None] / tau, tracking.lumped_rows()[1:]
        self._springs: Array | float = 0.0
        super().__init__(control, tracking, sweeps, tau, self._lumped / tau)

    def stiffen(self, springs: Array) -> None:
        """Add these to the diagonal of M from now on."""
        self._springs, self._derivative = springs, np.zeros(0)
        self._seen = (self._lumped + springs) / self._tau

    def _observed(self, y: Array) -> Array:
        tracking = self._tracking
        loads = tracking.loads(tracking.observe(np.vstack([np.zeros_like(y[:1]), y])))[1:]
        return self._space.free / self._tau * (loads + self._springs * y)

    def _loads_of(self, defects: tuple[Array, Array]) -> tuple[Array, Array]:
        return self._shares * defects[0][1:], defects[1]

    def _rows_of(self, y: Array, p: Array) -> tuple[Array, Array]:
        return np.vstack([np.zeros_like(y[:1]), y]), p

    def _product(self, y: Array, p: Array) -> tuple[Array, Array]:
        first = self._observed(y) + self._steps.times(p, transposed=True)
        return first, self._steps.times(y) - self._gain(p)
