"""L(y, u, p) = J(y, u) + R(y, u; p) in the enriched space, with the true data and a fine rule."""

from collections import ChainMap
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..controls.layout import ControlLayout
from ..fem.forms import mass_form
from ..fem.fourier import Harmonics
from ..fem.nodes import nodal_function
from ..fem.terms import Term
from ..linalg.matrices import Matrix, Owner
from ..models.formulation import Formulation
from .control_term import ControlTerm
from .data import Data, Values
from .enrichment import Enrichment
from .objective import Objective
from .rules import with_finer_rule, with_rule
from .slabs import Instant


class Lagrangian(Owner):
    """Its vectors are in the enriched space, and hold no Dirichlet conditions. Collective.

    Attributes:
        control, objective: Those parts of it.
        loads: The user's linear forms, if any. `term` leaves them out.
        term: All that UFL can say of it at an instant, times that instant's weight.
    """

    def __init__(self, formulation: Formulation, layout: ControlLayout, spaces: Enrichment) -> None:
        super().__init__()
        given, W, time = formulation.arguments, spaces.fine.V, formulation.time
        harmonics = time if isinstance(time, Harmonics) else None
        self.spaces = spaces
        self.data = data = Data(W.mesh, spaces.degree, formulation.clock, harmonics)
        names = "state", "rate", "adjoint"
        self._variables = {name: nodal_function(W, np.zeros(0), name) for name in names}
        y, rate, p = self._variables.values()
        self.control = ControlTerm(formulation, layout, spaces.fine, data)
        v = ufl.TestFunction(W)
        unknowns = {} if given["F"] is None else {given["y"]: y, given["u"]: self.control.u}

        def enriched(form: ufl.Form, trial: Any = None) -> ufl.Form:
            arguments = dict(zip(form.arguments(), (v, trial), strict=False))
            finer = data.with_formulas(with_finer_rule(form, data.rule))
            return ufl.replace(finer, unknowns | arguments)

        R = enriched(given["a"] if given["F"] is None else given["F"], y)
        if time is not None:
            R += enriched(mass_form(formulation.space.V, given["mass"]), rate)
        if self.control.load is not None:
            R -= self.control.load
        source = given["source"] if given["load"] is None else given["load"]
        parts = source if isinstance(source, (list, tuple)) else [source]
        self._load, self.loads = None, None
        if all(isinstance(part, ufl.Form) for part in parts):
            if parts:
                self.loads = sum(map(enriched, parts[1:]), enriched(parts[0]))
                term = Term(self.loads, W.mesh, {}, "the load")
                is_timed = data.is_timed(self.loads)
                self._load = data.series(lambda _: term.vector({}), is_timed=is_timed)
        elif source is not None:
            density = data.exact(source, spaces.fine.shape, "the source", at_nodes=False)
            R -= with_rule(ufl.inner(density, v) * ufl.dx, data.rule)
        self._factors = {name: fem.Constant(W.mesh, 0.0) for name in ("weight", "final")}
        self._variables |= self._factors | self.control.variables
        self.objective = self.keep(
            Objective(formulation, spaces, data, self._variables, unknowns, enriched)
        )
        self._variables |= data.variables
        self._residual = Term(R, W.mesh, self._variables, "the equation")
        L = ufl.replace(R, {v: p})
        L = L if self.objective.exact is None else L + self.objective.exact
        self.term = Term(L, W.mesh, self._variables, "the Lagrangian")
        self._matrices: dict[str, Matrix | None] = {}

    def values(self, at: Instant, shift: Array | float = 0.0) -> Values:
        """Those of the terms' variables, with the state shifted within the enriched space."""
        embedding = self.spaces.embedding
        own = {
            "state": embedding @ at.state + shift,
            "rate": embedding @ at.rate,
            "adjoint": embedding @ (at.weight * at.adjoint),
            "weight": at.weight,
            "final": float(at.is_final),
        }
        return ChainMap(own | self.control.values(at.control), self.data.at(at.when))

    def residual(self, at: Instant) -> Array:
        values = self.values(at)
        load = 0.0 if self._load is None else self._load(at.when)
        return self._residual.vector(values) - load

    def slope(self, at: Instant, shift: Array) -> Array:
        """The derivative in the state, without that through its rate."""
        values, slope = self.values(at, shift), self.term.derivative("state")
        own = np.zeros_like(shift) if slope is None else slope.vector(values)
        return own + self.objective.slope(at, values)

    def matrices(self, at: Instant) -> tuple[Matrix | None, Matrix | None]:
        """The residual's derivatives in the state and in its rate, until the next call."""
        if not (self._matrices and self.has_fixed_matrices):
            values = self.values(at)
            for name in ("state", "rate"):
                slope, old = self._residual.derivative(name), self._matrices.get(name)
                new = None if slope is None else slope.matrix(values, old)
                self._matrices[name] = new if new is old else self.keep(new)
        return self._matrices["state"], self._matrices["rate"]

    @cached_property
    def has_fixed_matrices(self) -> bool:
        slopes = [slope for name in ("state", "rate") if (slope := self._residual.derivative(name))]
        return not any(slope.uses or self.data.is_timed(slope.form) for slope in slopes)
