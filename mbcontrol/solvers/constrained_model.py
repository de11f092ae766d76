"""A model together with the values of its constraints."""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..models.abilities import HasFunctional, HasStates
from ..models.base import Model
from ..objectives.constraint_rows import ConstraintRows


class Reading(NamedTuple):
    """S(u) − z or its change, the states if they are bounded, and the constraints' rows."""

    residual: Array
    states: Array | None
    values: Array


class ConstrainedModel:
    """One solve serves the tracking term and all constraints. Collective."""

    def __init__(self, model: Model, constraints: ConstraintRows | None) -> None:
        self._model, self._constraints = model, constraints
        has_bounds = constraints is not None and constraints.needs_states
        self._bounded = model if has_bounds and isinstance(model, HasStates) else None

    def at(self, u: Array) -> Reading:
        if self._bounded is None:
            return self._reading(self._model.residual(u), None, u)
        return self._reading(*self._bounded.residual_and_states(u), u)

    def tangent(self, u: Array, direction: Array) -> Reading:
        if self._bounded is None:
            return self._reading(self._model.tangent(u, direction), None, direction)
        return self._reading(*self._bounded.tangent_and_states(u, direction), direction)

    def _reading(self, residual: Array, states: Array | None, u: Array) -> Reading:
        values = np.zeros(0) if self._constraints is None else self._constraints.values(states, u)
        return Reading(residual, states, values)

    def gradient(self, u: Array, r: Array, multipliers: Array | None) -> Array:
        """That of the Lagrangian, with r for the residual."""
        model, own = self._model, self.adjoint(u, r, multipliers)
        return own + model.functional_gradient(u) if isinstance(model, HasFunctional) else own

    def adjoint(self, u: Array, r: Array, multipliers: Array | None) -> Array:
        """S′(u)* r, plus the gradient of Σ multipliers · values."""
        if (constraints := self._constraints) is None or multipliers is None:
            return self._model.adjoint(u, r)
        loads, direct = constraints.on_states(multipliers), constraints.on_control(multipliers)
        if self._bounded is None or loads is None:
            return self._model.adjoint(u, r) + direct
        return self._bounded.adjoint_with_loads(u, r, loads) + direct

    def slope(self, u: Array, multipliers: Array, like: Array) -> Array:
        """That gradient alone; `like` is any residual."""
        if self._bounded is None and self._constraints is not None:
            return self._constraints.on_control(multipliers)
        return self.adjoint(u, 0 * like, multipliers)

    def gauss_newton(
        self, u: Array, direction: Array, curvatures: Array | None, loads: Array | float = 0.0
    ) -> tuple[Array, Array | None]:
        """The Hessian without any derivative of S′, and the change of the bounded states.

        It includes a term with these curvatures in the rows, and the gradient of Σ loads · values.
        """
        if self._model.linear and self._bounded is None:
            return self.hessian(u, direction, curvatures, None), None
        moved = self.tangent(u, direction)
        forces = None if curvatures is None else curvatures * moved.values + loads
        return self.adjoint(u, moved.residual, forces), moved.states

    def hessian(
        self, u: Array, direction: Array, curvatures: Array | None, multipliers: Array | None
    ) -> Array:
        """That of the Lagrangian, plus a term with these curvatures in the rows."""
        if (constraints := self._constraints) is None or curvatures is None:
            return self._model.hessian(u, direction)
        direct = constraints.on_control(curvatures * constraints.values(None, direction))
        if self._bounded is None or (barrier := constraints.on_states(curvatures)) is None:
            return self._model.hessian(u, direction) + direct
        loads = None if multipliers is None else constraints.on_states(multipliers)
        return self._bounded.hessian_with_loads(u, direction, loads, barrier) + direct
