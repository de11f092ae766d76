"""The control in the enriched forms: as a Function, or as the amplitudes of profiles."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..controls.actuators import Profiles, Strips
from ..controls.layout import ControlLayout
from ..controls.nodal import NodalLayout
from ..controls.operators import DirichletControl
from ..fem.nodes import nodal_function, node_coordinates
from ..fem.series import needs_time
from ..fem.space import Space
from ..models.formulation import Formulation
from .data import Data
from .rules import with_finer_rule, with_rule


class ControlTerm:
    """Collective.

    Attributes:
        spatial: The control's places.
        u: Its Function, unless it has profiles.
        load: The form B u that a linear model adds to its equation, without lumping.
        is_lumped: Whether the model itself lumps that form.
    """

    def __init__(
        self, formulation: Formulation, layout: ControlLayout, fine: Space, data: Data
    ) -> None:
        control, own = formulation.arguments["control"], formulation.control
        self.spatial = spatial = layout.spatial
        self.u: Any = None
        self.load: ufl.Form | None = None
        self.is_lumped, self.variables = False, dict[str, Any]()
        self._along: tuple[Array, Array] | None = None
        if isinstance(control, Profiles):
            self.load = self._of_profiles(control, fine, data)
            return
        space = spatial.space if own is None else own.space
        self.u = self.variables["control"] = nodal_function(space.V, np.zeros(0), "control")
        if own is None and not isinstance(control, DirichletControl):
            assert isinstance(spatial, NodalLayout)
            form = spatial.region.integral(ufl.inner(self.u, ufl.TestFunction(fine.V)))
            self.load, self.is_lumped = with_rule(form, data.rule), space is formulation.space

    def _of_profiles(self, control: Profiles, fine: Space, data: Data) -> ufl.Form:
        """The points of strips belong to the problem, and are not refined."""
        count, mesh = len(control.ingredients()), fine.mesh
        amplitudes = fem.Constant(mesh, np.zeros(count))
        if isinstance(control, Strips):
            V = data.space((count,), at_nodes=True)
            amplitudes, axis = nodal_function(V, np.zeros(0), "control"), self.spatial.table()
            ((name, grid),) = axis.items()
            self._along = node_coordinates(V)[:, "xyz".index(name)], grid
        self.variables["control"], forms = amplitudes, []
        shape = () if control.has_directions else fine.shape
        for k, given in enumerate(control.ingredients()):
            if needs_time(given):
                profile = data.exact(given, shape, "a profile", at_nodes=False)
                forms.append(with_rule(control.form(fine, k, profile, amplitudes[k]), data.rule))
            else:
                form = with_finer_rule(control.form(fine, k, given, amplitudes[k]), data.rule)
                forms.append(data.with_formulas(form))
        return sum(forms[1:], forms[0])

    def values(self, control: Array) -> dict[str, Array]:
        if self._along is not None:
            s, grid = self._along
            control = np.column_stack([np.interp(s, grid, row, 0, 0) for row in control.T]).ravel()
        return {"control": control}
