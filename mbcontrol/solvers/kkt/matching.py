"""The matching preconditioner, for conjugate gradients in the control space.

Scaled by the weights, a step's matrix is I + KᵀK with K = m A⁻¹ g, where m² is the lumped
observation and g² = G. It is close to (I + K)ᵀ(I + K), and each factor takes one sweep:
(I + K)⁻¹ = I − m (A + g m)⁻¹ g.
"""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...models.saddle import Surrogate


class Matching:
    def __init__(self, surrogate: Surrogate) -> None:
        self._control, self._sweeps, self._tau = surrogate.control, surrogate.sweeps, surrogate.tau
        space, nodes = self._control.space, self._control.nodes
        free = space.free.reshape(-1, space.block)[nodes]
        seen = surrogate.seen.reshape(len(surrogate.seen), space.nodes, space.block)
        self._seen = free * np.sqrt(seen[:, nodes])
        self._reach = free * np.sqrt(self._control.layout.place_weights[:, None])

    def update(self, roots: Array) -> None:
        """With the symmetric root of the derivative at each point."""
        self._gains = self._reach[:, :, None] * self._control.layout.split(roots)
        self._sweeps.shift(self._tau * self._on_nodes(self._gains * self._seen[:, :, None]))

    def apply(self, v: Array) -> Array:
        w = self._control.layout.split(v)
        p = self._solve(self._sweeps.backward, self._seen * w)
        w = w - np.einsum("tnji,tnj->tni", self._gains, p)
        y = self._solve(self._sweeps.forward, np.einsum("tnij,tnj->tni", self._gains, w))
        return (w - self._seen * y).reshape(v.shape)

    def _solve(self, sweep: Callable[[Array], Array], loads: Array) -> Array:
        nodal = self._on_nodes(self._tau * loads)
        return sweep(nodal.reshape(len(nodal), -1)).reshape(nodal.shape)[:, self._control.nodes]

    def _on_nodes(self, values: Array) -> Array:
        nodal = np.zeros((len(values), self._control.space.nodes, *values.shape[2:]))
        nodal[:, self._control.nodes] = values
        return nodal
