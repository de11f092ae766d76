"""The control that is best at each point, for a result's state and adjoint.

It minimises g(u) + h (u − uₕ)²/2 − q·(u − uₕ), with the switching function q = −∂L/∂u and the
curvature h = ∂²L/∂u². A small proximal term keeps uₕ where q does not decide, as on a singular arc.
"""

from collections import ChainMap
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import total
from ..controls.nodal import NodalLayout
from ..fem.nodes import nodal_function
from ..fem.terms import Term
from ..models.formulation import Formulation
from ..penalties.base import Penalty
from ..solvers.no_penalty import NoPenalty
from ..solvers.problem import dots
from ..solvers.record import Record
from .lagrangian import Lagrangian
from .slabs import Instant

_PROXIMAL = 1e-3  # of |q| / |u|


def proximal_weight(comm: Any, weights: Array, u: Array, q: Array, curvature: Array) -> float:
    """It also stands for h. Collective."""
    slope, size = total(comm, weights @ dots(q, q), weights @ dots(u, u))
    return max(curvature.max(), _PROXIMAL * np.sqrt(slope / size) if size else 0.0)


def recovered(penalty: Penalty, gamma: float, u: Array, q: Array, curvature: Array) -> Array:
    if isinstance(penalty, NoPenalty):
        return u + np.divide(q, curvature, where=curvature > 0, out=np.zeros_like(q))
    return penalty.yosida(q + gamma * u, gamma) if gamma else u


def smooth_part(change: Array, q: Array, curvature: Array) -> Array:
    """What is minimised beside g, for that change of the control."""
    return dots(change, curvature * change / 2 - q)


def switching_function(record: Record) -> Array:
    """The model's own, at the control points and with the constraints' part. Collective."""
    problem, u = record.problem, record.values
    return -problem.constrained.gradient(u, problem.model.residual(u), record.row_multipliers)


class Curvature:
    """For each component, the mean of h over the control's region. Collective."""

    def __init__(self, formulation: Formulation, lagrangian: Lagrangian, components: int) -> None:
        self._lagrangian, self._components = lagrangian, components
        self._control, self._second, self._apart = formulation.control, None, np.zeros(components)
        if self._control is None:
            return
        spatial, term = self._control.spatial, lagrangian.term
        self._measure = spatial.region.measure() if isinstance(spatial, NodalLayout) else 1.0
        if formulation.control_cost is not None and self._control.space.mesh is not term.mesh:
            self._apart = formulation.control_cost  # which the Lagrangian's form cannot hold
        if (slope := term.derivative("control")) is not None and "control" in slope.uses:
            direction = nodal_function(self._control.space.V, np.zeros(0), "direction")
            variables = {**term.variables, "direction": direction}
            along = Term(slope.form, term.mesh, variables, term.name).weighted("direction")
            second = along.derivative("control")
            self._second = second and second.weighted("direction")

    def __call__(self, instants: list[Instant], duration: float) -> Array:
        """In the round that has those instants."""
        found = self._apart * sum(at.weight for at in instants)
        if self._control is not None and self._second is not None:
            for j, unit in enumerate(np.eye(self._components)):
                direction = np.zeros(self._control.space.size)
                direction[self._control.unknowns] = np.resize(unit, len(self._control.unknowns))
                for at in instants:
                    values = ChainMap({"direction": direction}, self._lagrangian.values(at))
                    found[j] += self._second.scalar(values) / self._measure
        return np.maximum(found, 0) / duration
