"""The total variation of a control that is linear on each cell."""

import numpy as np

from ..basics.checks import Array
from ..fem.cell_gradient import CellGradient
from .loading import ControlPoints
from .variation import Differences, Variation


class _NodalVariation:
    """Over the cells whose vertices are all control points, so that fixed nodes add no jump."""

    def __init__(self, control: ControlPoints, gradient: CellGradient) -> None:
        self._control, self._gradient = control, gradient
        inside = gradient.mean(control.spread(np.ones((len(control.weights), 1)), 0.0)[1])
        self._inside = np.flatnonzero(inside > 1 - 1e-9)
        self.weights, self.ids = gradient.volumes[self._inside], gradient.ids[self._inside]

    def apply(self, u: Array) -> Array:
        nodal = [self._control.spread(column[:, None], 0.0)[1] for column in u.T]
        return np.hstack([self._gradient.of(values)[self._inside] for values in nodal])

    def adjoint(self, flux: Array) -> Array:
        control = self._control
        everywhere = np.zeros((len(self._gradient.volumes), flux.shape[1]))
        everywhere[self._inside] = flux
        parts = np.hsplit(everywhere, control.components)
        loads = np.column_stack([self._gradient.divergence_load(part) for part in parts])
        return loads[control.nodes] / control.weights[:, None]


def variation_of(control: ControlPoints) -> Variation:
    if control.region is None:
        return Differences(control.weights)
    return _NodalVariation(control, CellGradient(control.space, control.region, "total variation"))
