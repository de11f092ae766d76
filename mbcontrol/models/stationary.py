"""Any stationary equation: F(y, u; v) = 0 for all v."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any, Self

import ufl
from dolfinx import fem

from ..controls.operators import DirichletControl
from ..fem.conditions import BoundaryConditions
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..objectives.sensors import Sensors
from .affine import AffineStationary
from .formulation import Arguments
from .residual import ResidualModel
from .statement import Statement


class Stationary(ResidualModel):
    """Control an equation that is given by its UFL residual. Collective.

    If it is affine in y and u together, it is assembled once and the result has a gap. The model
    reads all coefficients and data now, and changes none of them.

    Args:
        F: The residual, with a test function from the space of y.
        y: The state, a Function in any space. Its values are the first guess.
        u: The control, a Function in DG0, a Lagrange space or a real space. If some nodes have no
            positive weight, its penalty must be None or a plain `Quadratic`. It may live on a
            submesh. Its values are the first guess.
        target: z, in any form that `Elliptic` takes, with the shape of what is observed.
        bcs: Dirichlet conditions, on the space of y or on parts of it.
        control: A region outside which u keeps its values; by default the whole of its mesh. Or
            `DirichletControl`, with which u gives the state's values on the boundary.
        observed: A UFL expression of y and u that is tracked; by default y.
        observation: A region of cells or facets, or `Sensors`; by default the whole mesh.
        weight: A factor ≥ 0 inside the tracking term, in any form of a scalar target.
        objective: A UFL functional of y and u, beside the tracking term or in its place.
        petsc_options: For the state equation: those of SNES, KSP and PC, without a prefix.
    """

    def __new__(
        cls,
        F: ufl.Form,
        y: fem.Function,
        u: fem.Function,
        *,
        target: FieldData | None = None,
        bcs: BoundaryConditions = (),
        control: Where | DirichletControl = None,
        observed: ufl.core.expr.Expr | None = None,
        observation: Where | Sensors = None,
        weight: FieldData | None = None,
        objective: ufl.Form | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> Self:
        arguments, began = Arguments(Stationary, locals()), perf_counter()
        return cls._of(Statement(arguments, None), AffineStationary, began)


Stationary.register(AffineStationary)
