"""A linear model whose state has nodal values in time, and so can be bounded."""

from ..basics.checks import Array
from .abilities import StateGrid
from .linear import LinearModel


class BoundableModel(LinearModel):
    def state_grid(self) -> StateGrid:
        return StateGrid(self._space, self._times if len(self._times) > 1 else None, self._clock)

    def uncontrolled_states(self) -> Array:
        return self._bounded(self._uncontrolled)

    def residual_and_states(self, u: Array) -> tuple[Array, Array]:
        image, states = self.tangent_and_states(u, u)
        return image - self._mismatch, states + self.uncontrolled_states()

    def tangent_and_states(self, u: Array, direction: Array) -> tuple[Array, Array]:
        y = self._solve(self._loading.loads(direction))
        return self._tracking.observe(y), self._bounded(y)

    def adjoint_with_loads(self, u: Array, r: Array, loads: Array) -> Array:
        return -self._loading.sample(
            self._solve(self._tracking.adjoint_rhs(r, loads), adjoint=True)
        )

    def hessian_with_loads(
        self, u: Array, direction: Array, loads: Array | None, springs: Array
    ) -> Array:
        image, states = self.tangent_and_states(u, direction)
        return self.adjoint_with_loads(u, image, springs * states)
