"""The augmented Lagrangian, as a model that any solver for nonlinear ones takes."""

from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...models.abilities import HasFunctional
from ...models.base import Model, functional_of
from ...objectives.constraint_rows import ConstraintRows
from ..constrained_model import ConstrainedModel, Reading


class _Point(NamedTuple):
    u: Array
    reading: Reading
    excess: Array
    roots: Array  # of the springs that are stretched


class Augmented(Model):
    """F + ½ Σ spring · (the excess of v + multiplier / spring)². Its residual is flat."""

    linear = False

    def __init__(
        self,
        model: Model,
        constraints: ConstraintRows,
        multipliers: Array,
        penalty_parameters: Array,
        start: Array,
    ) -> None:
        self.comm, self.weights, self.components = model.comm, model.weights, model.components
        self._model, self._constraints, self._constrained = (
            model,
            constraints,
            ConstrainedModel(model, constraints),
        )
        self._shift, self._roots, self._start = (
            multipliers / penalty_parameters,
            np.sqrt(penalty_parameters),
            start,
        )
        self._points: list[_Point] = []
        self._shape = self._at(start).reading.residual.shape

    def _at(self, u: Array) -> _Point:
        """Solvers never change a control in place, so that its identity tells it."""
        for point in self._points:
            if point.u is u:
                return point
        constraints, reading = self._constraints, self._constrained.at(u)
        excess = constraints.excess(reading.values + self._shift)
        is_stretched = (excess != 0) | (constraints.lower == constraints.upper)
        self._points = [_Point(u, reading, excess, self._roots * is_stretched), *self._points[:2]]
        return self._points[0]

    def _parts(self, r: Array) -> tuple[Array, Array]:
        own = len(r) - len(self._roots)
        return r[:own].reshape(self._shape), r[own:]

    def reading(self, u: Array) -> Reading:
        return self._at(u).reading

    def multipliers(self, u: Array) -> Array:
        """The next ones, if u is a minimiser."""
        return self._roots**2 * self._at(u).excess

    def first_control(self) -> Array:
        return self._start

    def residual(self, u: Array) -> Array:
        point = self._at(u)
        return np.concatenate([point.reading.residual.ravel(), self._roots * point.excess])

    def tangent(self, u: Array, direction: Array) -> Array:
        moved = self._constrained.tangent(u, direction)
        return np.concatenate([moved.residual.ravel(), self._at(u).roots * moved.values])

    def adjoint(self, u: Array, r: Array) -> Array:
        own, rows = self._parts(r)
        return self._constrained.adjoint(u, own, self._at(u).roots * rows)

    def inner(self, r: Array, s: Array) -> float:
        (r_own, r_rows), (s_own, s_rows) = self._parts(r), self._parts(s)
        return self._model.inner(r_own, s_own) + total(self.comm, r_rows @ s_rows)[0]

    def hessian(self, u: Array, direction: Array) -> Array:
        return self._constrained.hessian(u, direction, self.multipliers(u), self._at(u).roots ** 2)

    def functional(self, u: Array) -> float:
        return functional_of(self._model, u)

    def functional_gradient(self, u: Array) -> Array:
        model = self._model
        return model.functional_gradient(u) if isinstance(model, HasFunctional) else 0 * u


class SmoothlyAugmented(Augmented):
    """With the springs in the functional, since a dual variable would lag at their kinks."""

    def residual(self, u: Array) -> Array:
        return self._at(u).reading.residual

    def tangent(self, u: Array, direction: Array) -> Array:
        return self._model.tangent(u, direction)

    def adjoint(self, u: Array, r: Array) -> Array:
        return self._model.adjoint(u, r)

    def inner(self, r: Array, s: Array) -> float:
        return self._model.inner(r, s)

    def functional(self, u: Array) -> float:
        stretch = self._roots * self._at(u).excess
        return super().functional(u) + total(self.comm, stretch @ stretch)[0] / 2

    def functional_gradient(self, u: Array) -> Array:
        return super().functional_gradient(u) + self._constrained.slope(
            u, self.multipliers(u), self.residual(u)
        )
