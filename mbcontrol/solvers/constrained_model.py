"""A model together with the values of its constraints."""

from typing import NamedTuple, cast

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
        self._bounded = cast(HasStates, model) if constraints and constraints.needs_states else None

    def at(self, u: Array) -> Reading:
        if self._bounded is None:
            return self._reading(self._model.residual(u), None, u)
        return self._reading(*self._bounded.residual_and_states(u), u)

    def tangent(self, u: Array, direction: Array) -> Reading:
        if self._bounded is None:
            return self._reading(self._model.tangent(u, direction), None, direction)
        return self._reading(*self._bounded.tangent_and_states(u, direction), direction)

    def _reading(self, residual: Array, states: Array | None, u: Array) -> Reading:
        constraints = self._constraints
        return Reading(
            residual, states, np.zeros(0) if constraints is None else constraints.values(states, u)
        )

    def gradient(self, u: Array, r: Array, multipliers: Array | None) -> Array:
        """That of the Lagrangian, with r for the residual."""
        model = self._model
        own = model.adjoint(u, r) if multipliers is None else self.adjoint(u, r, multipliers)
        return own + model.functional_gradient(u) if isinstance(model, HasFunctional) else own

    def adjoint(self, u: Array, r: Array, multipliers: Array) -> Array:
        """S′(u)* r, plus the gradient of Σ multipliers · values."""
        assert self._constraints is not None
        loads, direct = (
            self._constraints.on_states(multipliers),
            self._constraints.on_control(multipliers),
        )
        if self._bounded is None or loads is None:
            return self._model.adjoint(u, r) + direct
        return self._bounded.adjoint_with_loads(u, r, loads) + direct

    def slope(self, u: Array, multipliers: Array, like: Array) -> Array:
        """That gradient alone; `like` is any residual."""
        if self._bounded is None and self._constraints is not None:
            return self._constraints.on_control(multipliers)
        return self.adjoint(u, 0 * like, multipliers)

    def hessian(
        self, u: Array, direction: Array, multipliers: Array, penalty_parameters: Array
    ) -> Array:
        """That of F plus a term whose slopes and curvatures in the values are these."""
        constraints = self._constraints
        assert constraints is not None
        direct = constraints.on_control(penalty_parameters * constraints.values(None, direction))
        loads, stiffness = (
            constraints.on_states(multipliers),
            constraints.on_states(penalty_parameters),
        )
        if self._bounded is None or loads is None or stiffness is None:
            return self._model.hessian(u, direction) + direct
        return self._bounded.hessian_with_loads(u, direction, loads, stiffness) + direct
