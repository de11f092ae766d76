"""What the primal-dual steps of all pointwise programs have in common."""

from abc import ABC, abstractmethod

import numpy as np

from ...basics.checks import Array
from ...penalties.programs import Program


def towards_centre(products: Array, mu: Array | float) -> Array:
    """Gondzio's centrality correction: zero for complementarity products in [μ/10, 10μ]."""
    return np.maximum(np.clip(products, mu / 10, 10 * mu) - products, -10 * mu)


class Chunk(ABC):
    """Some points. Arrays have a column for each, and `PenaltyCone` says what the methods do.

    Attributes:
        slacks, duals: A row for each bound. The first slacks are the program's variables x.
        free: The variables without a bound, of which the first is the coupling row's multiplier ν.
        regularisation: The primal one, which is added to the barrier Hessian.
    """

    regularisation: Array
    _system: "CoupledSystem"
    _dslacks: Array
    _dduals: Array
    _dfree: Array

    def __init__(self, program: Program, rows: slice) -> None:
        self._values = np.array([variable.value for variable in program.variables])
        self._origin = program.origin[rows] if program.origin.ndim == 2 else program.origin
        self._curvature = program.column("curvature", rows)
        self._upper = program.column("upper", rows)
        # All points have the same variables; one that is bounded by zero gets no effect instead.
        self._mask = np.sign(self._upper)

    def _start_at(self, slacks: Array, free: Array) -> None:
        self.slacks, self.duals, self.free = slacks, np.zeros_like(slacks), free

    @abstractmethod
    def fit_duals(self, p: Array) -> None: ...

    @abstractmethod
    def linearise(self, p: Array) -> Array: ...

    @abstractmethod
    def _right_hand_side(self) -> Array:
        """That of `_system`, with the present centring terms."""

    @abstractmethod
    def _changes(self, step: Array) -> tuple[Array, Array]:
        """From the solution of `_system`, those of the slacks and of the free variables after ν."""

    def control(self) -> Array:
        return self._origin + (self._mask * self._x).T @ self._values

    @property
    def _x(self) -> Array:
        return self.slacks[: len(self._values)]

    def _pairing(self, p: Array) -> Array:
        """value · p for each variable."""
        return self._mask * (self._values @ p.T)

    def _predicted_control(self) -> Array:
        """After a full step, if p stays."""
        self._rhs = self._right_hand_side()
        return self.control() + self._system.change(self._rhs)

    def complementarity(self, length: float) -> Array:
        if length == 0:
            return np.einsum("kn,kn->n", self.slacks, self.duals)
        slacks, duals = self.slacks + length * self._dslacks, self.duals + length * self._dduals
        return np.einsum("kn,kn->n", slacks, duals)

    def aim(self, mu: float | None) -> Array:
        self._centring = np.zeros_like(self.slacks)
        if mu is not None:
            self._centring = (mu - self._dslacks * self._dduals) / self.slacks
        return self._predicted_control()

    def recentre(self, mu: float, length: float) -> Array:
        if length > 0:
            trial = (self.slacks + length * self._dslacks) * (self.duals + length * self._dduals)
            self._correction = towards_centre(trial, mu) / self.slacks
        else:
            self._correction = -self._correction
        self._centring = self._centring + self._correction
        return self._predicted_control()

    def move(self, dp: Array) -> float:
        step, dmultiplier = self._system.solve(self._rhs, dp)
        self._dslacks, others = self._changes(step)
        self._dfree = np.vstack([dmultiplier, others])
        growth = self._dslacks / self.slacks
        self._dduals = self._centring - self.duals * (1 + growth)
        return -float(min(growth.min(initial=0), (self._dduals / self.duals).min(initial=0)))

    def advance(self, length: float) -> None:
        self.slacks += length * self._dslacks
        self.duals += length * self._dduals
        self.free += length * self._dfree


class CoupledSystem:
    """The Newton system at each point: a diagonal Hessian H, bordered by the coupling row.

        H δx = rhs + scale · value · δp − coupling · δν,
        Σ coupling · δx + residual = δν / penalty_parameter.

    It is solved through the scalar Schur complement, and δu = Σ scale · value · δx.
    """

    def __init__(
        self,
        values: Array,
        scale: Array,
        coupling: Array,
        inverse_hessian: Array,
        penalty_parameter: float,
        residual: Array,
    ) -> None:
        self._values, self._scale, self._coupling = values, scale, coupling
        self._inverse_hessian, self._penalty_parameter = inverse_hessian, penalty_parameter
        self._residual, self._inverse_schur = residual, np.zeros_like(residual)
        self._mean = np.zeros((values.shape[1], len(residual)))
        if penalty_parameter:
            schur = (coupling**2 * inverse_hessian).sum(axis=0) + 1 / penalty_parameter
            self._inverse_schur = 1 / schur
            self._mean = values.T @ (scale * coupling * inverse_hessian) * self._inverse_schur

    def derivative(self) -> Array:
        """That of u with respect to p."""
        offsets, mean = self._offsets(), self._mean
        covariance = np.einsum("ikn,jkn->nij", offsets * self._inverse_hessian, offsets)
        rank_one = np.einsum("in,jn->nij", mean, mean)
        return covariance + rank_one / (self._penalty_parameter or np.inf)

    def change(self, rhs: Array) -> Array:
        """δu if p stays."""
        change = np.einsum("ikn,kn->ni", self._offsets(), self._inverse_hessian * rhs)
        return change - (self._mean * self._residual).T

    def solve(self, rhs: Array, dp: Array) -> tuple[Array, Array]:
        """δx and δν."""
        rhs, residual = rhs + self._scale * (self._values @ dp.T), self._residual
        dmultiplier = np.zeros(len(dp))
        # One step of refinement, since a large entry of H⁻¹ magnifies the round-off.
        for _ in range(2 if self._penalty_parameter else 0):
            row = (self._coupling * self._inverse_hessian * rhs).sum(axis=0) + residual
            step = row * self._inverse_schur
            rhs -= self._coupling * step
            dmultiplier += step
            residual = residual - step / self._penalty_parameter
        return self._inverse_hessian * rhs, dmultiplier

    def _offsets(self) -> Array:
        """The values relative to their mean, since differences of sums would cancel."""
        return self._values.T[:, :, None] * self._scale - self._coupling * self._mean[:, None]
