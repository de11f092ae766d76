"""The Gauss–Newton model of a nonlinear one."""

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...models.abilities import HasFunctional
from ...models.base import Model, functional_of
from ..problem import dots


class Linearised(Model):
    """S, and the functional if there is one, to first order around u."""

    def __init__(self, model: Model, u: Array) -> None:
        self.comm, self.weights, self.components = model.comm, model.weights, model.components
        self._model, self._u, self._residual = model, u, model.residual(u)
        self._value, self._slope = functional_of(model, u), np.zeros_like(u)
        if isinstance(model, HasFunctional):
            self._slope = model.functional_gradient(u)

    def residual(self, u: Array) -> Array:
        return self._residual if u is self._u else self._residual + self.tangent(u, u - self._u)

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._model.tangent(self._u, direction)

    def adjoint(self, u: Array, r: Array) -> Array:
        return self._model.adjoint(self._u, r)

    def inner(self, r: Array, s: Array) -> float:
        return self._model.inner(r, s)

    def functional(self, u: Array) -> float:
        return self._value + total(self.comm, self.weights @ dots(self._slope, u - self._u))[0]

    def functional_gradient(self, u: Array) -> Array:
        return self._slope
