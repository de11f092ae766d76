"""A control that is a Function in the user's own forms."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..errors import InputError
from ..fem.regions import Where, as_region
from ..fem.space import Space
from ..fem.terms import Term
from .layout import ControlLayout
from .nodal import NodalLayout
from .operators import DirichletControl
from .trace import Trace


class FieldControl:
    """Between the rows of a layout and the unknowns of the Function's space. Collective.

    Attributes:
        space: That of the Function, which the state's space destroys.
        trace: For a `DirichletControl`.
        spatial, layout: The places, and those with their intervals if there are any.
        unknowns: The owned unknowns that are controlled. The others keep the values `held`.
    """

    def __init__(
        self, state: Space, u: Any, where: Where | DirichletControl, times: Array | None
    ) -> None:
        is_real = u.function_space.ufl_element().is_real
        self.space = space = state.keep(Space(u.function_space, any_element=is_real))
        self.trace: Trace | None = None
        if isinstance(where, DirichletControl):
            self.trace = Trace(state, space.V, where)
            space.free, where = self.trace.acting(), None if is_real else self.trace.region
        self.spatial: ControlLayout
        if is_real:
            if where is not None:
                raise InputError("control does not apply, because u is the same everywhere")
            names = [f"u{k + 1}" for k in range(space.block)]
            self.spatial = ControlLayout(weights=np.ones(space.nodes), names=names, comm=space.comm)
            self.unknowns = np.arange(space.size, dtype=np.int32)
        else:
            self.spatial = nodal = NodalLayout(
                space, as_region(space.mesh, where, "the control region"), any_degree=True
            )
            self.unknowns = nodal.unknowns
        self.layout = self.spatial if times is None else self.spatial.over(times)
        self.held = space.finite(u.x.array[: space.size].copy(), "u")

    def spread(self, u: Array, elsewhere: Array | float) -> Array:
        """A row of the space's unknowns for each round."""
        rows = np.zeros((self.layout.rounds, self.space.size)) + elsewhere
        rows[:, self.unknowns] = u.reshape(self.layout.rounds, len(self.unknowns))
        return rows

    def density(self, loads: Array) -> Array:
        """The adjoint of `spread`, with respect to the weights."""
        return loads[:, self.unknowns].reshape(-1, self.space.block) / self.layout.weights[:, None]

    def cost(self, alphas: Array) -> Term:
        """∫ Σⱼ αⱼ uⱼ²/2 over one round, without lumping."""
        u = self.space.function(self.held, "control")
        form = self.cost_form(u, self.layout.durations[0] * alphas)
        return Term(form, self.space.mesh, {"control": u}, "the control's cost")

    def cost_form(self, u: Any, alphas: Array) -> ufl.Form:
        assert isinstance(self.spatial, NodalLayout)
        factors = fem.Constant(self.space.mesh, alphas.reshape(u.ufl_shape) / 2)
        return self.spatial.region.integral(ufl.inner(ufl.elem_mult(factors, u), u))

    def guess(self) -> Array:
        return np.tile(
            self.held[self.unknowns].reshape(-1, self.space.block), (self.layout.rounds, 1)
        )
