"""The augmented Lagrangian, as a model that any solver for nonlinear ones takes."""

from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import total
from ...models.abilities import HasFunctional
from ...models.base import Model, functional_of
from ..constrained_model import Reading
from ..problem import Problem


class _Point(NamedTuple):
    u: Array
    reading: Reading
    excess: Array
    scales: Array  # √ρ in the rows that are active


class Augmented(Model):
    """F + ½ Σ ρ · (the excess of v + multiplier / ρ)², for the penalty parameters ρ.

    Args:
        is_smooth: Whether that sum is in the functional, since a dual variable for it would lag at
            its kinks. Otherwise it is in the residual, which is flat.
    """

    linear = False

    def __init__(
        self,
        problem: Problem,
        multipliers: Array,
        rho: Array,
        start: Array,
        is_smooth: bool = False,
    ) -> None:
        model = self._model = problem.model
        self.comm, self.weights, self.components = model.comm, model.weights, model.components
        assert problem.constraints is not None
        self._constraints, self._constrained = problem.constraints, problem.constrained
        self._shift, self._rho, self._start, self._is_smooth = (
            multipliers / rho,
            rho,
            start,
            is_smooth,
        )
        self._points: list[_Point] = []
        self._shape = self.reading(start).residual.shape

    def _at(self, u: Array) -> _Point:
        """Solvers never change a control in place, so that its identity tells it."""
        for point in self._points:
            if point.u is u:
                return point
        constraints, reading = self._constraints, self._constrained.at(u)
        excess = constraints.excess(reading.values + self._shift)
        is_active = (excess != 0) | (constraints.lower == constraints.upper)
        self._points = [
            _Point(u, reading, excess, np.sqrt(self._rho) * is_active),
            *self._points[:2],
        ]
        return self._points[0]

    def reading(self, u: Array) -> Reading:
        return self._at(u).reading

    def multipliers(self, u: Array) -> Array:
        """The next ones, if u is a minimiser."""
        return self._rho * self._at(u).excess

    def duals(self, u: Array, r: Array | None) -> tuple[Array, Array]:
        """The residual and the multipliers for which an estimate of its own residual stands."""
        if r is None:
            return self.reading(u).residual, self.multipliers(u)
        own, rows = self._parts(r)
        return own, self._constraints.admissible(self._at(u).scales * rows)

    def curvatures(self, u: Array) -> Array:
        return self._at(u).scales ** 2

    def first_control(self) -> Array:
        return self._start

    def _joined(self, u: Array, r: Array, rows: Array) -> Array:
        return r if self._is_smooth else np.concatenate([r.ravel(), self._at(u).scales * rows])

    def _parts(self, r: Array) -> tuple[Array, Array]:
        own = r.size - len(self._rho)
        return (r, 0 * self._rho) if self._is_smooth else (r[:own].reshape(self._shape), r[own:])

    def residual(self, u: Array) -> Array:
        return self._joined(u, self.reading(u).residual, self._at(u).excess)

    def tangent(self, u: Array, direction: Array) -> Array:
        moved = self._constrained.tangent(u, direction)
        return self._joined(u, moved.residual, moved.values)

    def adjoint(self, u: Array, r: Array) -> Array:
        own, rows = self._parts(r)
        return self._constrained.adjoint(u, own, self._at(u).scales * rows)

    def inner(self, r: Array, s: Array) -> float:
        (r_own, r_rows), (s_own, s_rows) = self._parts(r), self._parts(s)
        return self._model.inner(r_own, s_own) + total(self.comm, r_rows @ s_rows)[0]

    def hessian(self, u: Array, direction: Array) -> Array:
        return self._constrained.hessian(u, direction, self.curvatures(u), self.multipliers(u))

    def functional(self, u: Array) -> float:
        squares = total(self.comm, self.multipliers(u) @ self._at(u).excess)[0]
        return functional_of(self._model, u) + self._is_smooth * squares / 2

    def functional_gradient(self, u: Array) -> Array:
        model = self._model
        own = model.functional_gradient(u) if isinstance(model, HasFunctional) else 0 * u
        if not self._is_smooth:
            return own
        return own + self._constrained.slope(u, self.multipliers(u), self.reading(u).residual)
