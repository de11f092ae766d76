"""The matching preconditioner, for conjugate gradients in the control space.

Scaled by the weights, a step's matrix is I + KᵀK with K = m A⁻¹ g, where m² is the lumped
observation and g² = G. It is close to (I + K)ᵀ(I + K), and each factor takes one sweep:
(I + K)⁻¹ = I − m (A + g m)⁻¹ g.
"""

from collections.abc import Callable

import numpy as np

from ...basics.checks import Array
from ...linalg.krylov import Operator
from ...models.saddle import Surrogate
from ..problem import blockwise
from .derivative_factor import DerivativeFactor


class Matching:
    def __init__(self, surrogate: Surrogate) -> None:
        self._control, self._lumped, self._sweeps, self._tau = surrogate

    def inverse(self, factor: DerivativeFactor, barrier: Array | None) -> Operator:
        """With that diagonal added to M."""
        layout, space, nodes = self._control.layout, self._control.space, self._control.nodes
        lumped = self._lumped + (0 if barrier is None else barrier / self._tau)
        free = space.free.reshape(-1, space.block)[nodes]
        m = free * np.sqrt(lumped.reshape(len(lumped), space.nodes, space.block)[:, nodes])
        root = (factor.axes * np.sqrt(factor.spectrum)[:, None]) @ factor.axes.swapaxes(1, 2)
        g = (free * np.sqrt(layout.place_weights[:, None]))[:, :, None] * layout.split(root)
        self._sweeps.shift(self._tau * self._on_nodes(g * m[:, :, None]))

        def apply(v: Array) -> Array:
            w = layout.split(blockwise(factor.axes, v.reshape(factor.lengths.shape)))
            w = w - np.einsum("tnji,tnj->tni", g, self._solve(self._sweeps.backward, m * w))
            w = w - m * self._solve(self._sweeps.forward, np.einsum("tnij,tnj->tni", g, w))
            along = factor.along_axes(w.reshape(factor.lengths.shape))
            return np.where(factor.lengths.ravel() > 0, along.ravel(), v)

        return apply

    def _solve(self, sweep: Callable[[Array], Array], loads: Array) -> Array:
        nodal = self._on_nodes(self._tau * loads)
        return sweep(nodal.reshape(len(nodal), -1)).reshape(nodal.shape)[:, self._control.nodes]

    def _on_nodes(self, values: Array) -> Array:
        nodal = np.zeros((len(values), self._control.space.nodes, *values.shape[2:]))
        nodal[:, self._control.nodes] = values
        return nodal
