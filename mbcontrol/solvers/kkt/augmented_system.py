"""The Newton step of any model with matrices, from the system of all its steps,

    [ H_yy + Σ   H_yu L           Aᵀ     ] [δy]
    [ Lᵀ H_uy    I + Lᵀ H_uu L    (B L)ᵀ ] [ w]
    [ A          B L              0      ] [δp].

Σ is the barrier Hessian of the bounds on the state, and H_uu includes that of the total variation.
"""

from abc import abstractmethod

import numpy as np

from ...basics.checks import Array
from ...models.abilities import HasLinearisation
from ...models.linearisation import Linearisation
from .. import settings
from ..problem import Problem
from .assembly import KKTMatrix
from .solver import KKTSolver, Solved


class AugmentedSolver(KKTSolver):
    """Its vectors are those of a `KKTMatrix`, with w in place of the control."""

    _kkt: KKTMatrix

    def __init__(self, problem: Problem, model: HasLinearisation, kind: type[KKTMatrix]) -> None:
        super().__init__(problem)
        self._model, self._kind, self._weights = model, kind, problem.model.weights[:, None]

    def linearise(self, u: Array, multipliers: Array | None) -> None:
        constraints, is_first = self._problem.constraints, self.is_destroyed
        if self._problem.model.linear and not is_first:
            return
        loads = (
            None
            if constraints is None or multipliers is None
            else constraints.on_states(multipliers)
        )
        linearisation = self._model.linearisation(u, loads)
        self._predict = linearisation.predict
        self._take(linearisation, is_first=is_first)
        self.levels = settings.EXACTNESS if self._kkt.has_optional else (1.0,)

    def _take(self, linearisation: Linearisation, *, is_first: bool) -> None:
        if is_first:
            self._kkt = self.keep(self._kind(self._problem, linearisation))
        else:
            self._kkt.relinearise(linearisation)

    def predict(self, dy: Array | None) -> None:
        assert dy is not None
        self._predict(dy)

    @abstractmethod
    def _invert(self, rhs: Array, rtol: float) -> tuple[Array, int]:
        """The solution and the iterations."""

    def reduced_inverse(self, w: Array) -> Array:
        """(I + Lᵀ H L)⁻¹ w."""
        rhs = np.zeros(len(self._kkt.numbers))
        rhs[self._kkt.controls] = w
        return self._invert(rhs, 0.0)[0][self._kkt.controls]

    def _expand(self, v: Array) -> Array:
        """From the system's unknowns to those of the KKT matrix."""
        kkt, x = self._kkt, v.copy()
        x[: kkt.adjoints.stop] *= np.tile(kkt.free, 2)
        x[kkt.controls] = self._derivatives.factor.expand(v[kkt.controls]).ravel()
        return x

    def _reduce(self, x: Array) -> Array:
        """The transpose of that."""
        kkt, v = self._kkt, x.copy()
        v[: kkt.adjoints.stop] *= np.tile(kkt.free, 2)
        v[kkt.controls] = self._derivatives.factor.reduce(self._density(x))
        return v

    def _density(self, loads: Array) -> Array:
        return loads[self._kkt.controls].reshape(self._kkt.points.shape) / self._weights

    def _solve(
        self, offset: Array, start: Array, loads: Array, misses: Array, rtol: float
    ) -> Solved | None:
        kkt, forces = self._kkt, self._derivatives.rows * misses
        rhs, x = kkt.vector(-forces, self._weights * loads, -misses), np.zeros(len(kkt.numbers))
        x[kkt.controls] = offset.ravel()
        reduced = self._reduce(rhs - kkt.matrix @ x)
        reduced[kkt.controls] += start
        v, iterations = self._invert(reduced, rtol)
        x += self._expand(v)
        descent = self._density(rhs - kkt.matrix @ x)
        return Solved(v[kkt.controls], kkt.states_of(x), x[kkt.budgets], descent, iterations)
