"""The objective without the penalty, for a state in the enriched space."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..basics.parallel import total
from ..fem.interpolation import as_field
from ..fem.measures import with_fixed_quadrature
from ..fem.regions import as_region
from ..fem.residuals import as_observed
from ..fem.series import takes_time
from ..fem.terms import Term
from ..linalg.matrices import Owner
from ..models.formulation import Formulation
from ..objectives.sampling import QuadraturePoints
from ..objectives.sensors import Sensors
from .data import Data, Values
from .enrichment import Enrichment
from .readings import Readings
from .rules import with_rule
from .slabs import Instant


class Objective(Owner):
    """Twice: with the true data and a fine rule, and as the model has discretised it. Collective.

    Args:
        variables: Those of the Lagrangian.
        unknowns: What takes the place of the user's y and u.
        enriched: Rewrites a form of the user's, with a fine rule.

    Attributes:
        exact: The form of the first, without any sensors; None if nothing else is left.
    """

    def __init__(
        self,
        formulation: Formulation,
        spaces: Enrichment,
        data: Data,
        variables: dict[str, Any],
        unknowns: dict[Any, Any],
        enriched: Callable[[ufl.Form], ufl.Form],
    ) -> None:
        super().__init__()
        self._formulation, self._data, self._variables = formulation, data, variables
        given, mesh = formulation.arguments, data.mesh
        self._observed = variables["state"]
        if given["observed"] is not None:
            self._observed = ufl.replace(as_observed(given["observed"]), unknowns)
        pairs, self._readings = [], None
        if isinstance(given["observation"], Sensors):
            self._readings = self.keep(
                Readings(formulation, spaces, data, self._observed, variables)
            )
        else:
            pairs += self._tracking()
        for name, factor in (("objective", "weight"), ("final_objective", "final")):
            if (form := given[name]) is not None:
                own = ufl.replace(with_fixed_quadrature(form), unknowns)
                pairs.append((variables[factor] * enriched(form), variables[factor] * own))
        if formulation.control is not None and formulation.control_cost is not None:
            cost = formulation.control.cost_form(variables["control"], formulation.control_cost)
            pairs.append((variables["weight"] * cost,) * 2)
        # A control's own cost may be integrated over its submesh, where it has no error.
        pairs = [pair for pair in pairs if pair[0].ufl_domain() is mesh.ufl_domain()]
        self.cells = fem.functionspace(mesh, ("DG", 0))
        forms = [sum(each[1:], each[0]) for each in zip(*pairs, strict=True)]
        self.exact = forms[0] if forms else None
        named = variables | data.variables
        self._terms = [Term(self._by_cell(form), mesh, named, "the objective") for form in forms]

    def _tracking(self) -> list[tuple[ufl.Form, ufl.Form]]:
        formulation, variables = self._formulation, self._variables
        given, pairs = formulation.arguments, []
        if given["target"] is not None:
            weight = given["weight"]
            pairs.append(self._misfits(given["target"], "the target", weight, variables["weight"]))
        if given["final_target"] is not None:
            factor = variables["final"] * fem.Constant(
                self._data.mesh, given["final_weight"] or 1.0
            )
            pairs.append(self._misfits(given["final_target"], "the final target", None, factor))
        return pairs

    def _misfits(self, target: Any, name: str, weight: Any, factor: Any) -> tuple[Any, Any]:
        data, formulation, observed = self._data, self._formulation, self._observed
        given, goal = formulation.arguments, formulation.goal
        region = as_region(data.mesh, given["observation"], "the observed region")
        of_gradient = bool(given["observe_gradient"])
        at_nodes = of_gradient or region.dimension < data.mesh.topology.dim
        space = formulation.space if goal is None else goal.space
        if formulation.time is None and takes_time(target):
            target = _of_space(target)
        exact = [data.exact(target, observed.ufl_shape, name, at_nodes=at_nodes), 1]
        if weight is not None:
            exact[1] = data.exact(weight, (), "the weight", at_nodes=at_nodes)
        own = exact
        if not isinstance(space, QuadraturePoints):
            own = [data.interpolated(target, space.V, name), 1]
            if not at_nodes:
                data.check_resolution(own[0], name)
            if weight is not None:
                scalars = space.for_weights(as_field(weight)).V
                own[1] = data.interpolated(weight, scalars, "the weight")

        def form(z: Any, w: Any) -> ufl.Form:
            misfit = ufl.grad(observed - z) if of_gradient else observed - z
            return with_rule(region.integral(factor * w * ufl.inner(misfit, misfit) / 2), data.rule)

        return form(*exact), form(*own)

    def _by_cell(self, form: ufl.Form) -> ufl.Form:
        test, integrals = ufl.TestFunction(self.cells), []
        for each in form.integrals():
            share = ufl.avg(test) if each.integral_type() == "interior_facet" else test
            integrals.append(each.reconstruct(integrand=each.integrand() * share))
        return ufl.Form(integrals)

    def by_cell(self, values: Values, *, exact: bool) -> Array:
        """Without the sensors, which belong to no cell."""
        if not self._terms:
            return np.zeros(self.cells.dofmap.index_map.size_local)
        return self._terms[not exact].vector(values)

    def of_sensors(self, at: Instant, values: Values, *, exact: bool) -> float:
        return 0.0 if self._readings is None else self._readings.value(at, values, exact=exact)

    def discrete(self, at: Instant, values: Values) -> float:
        (cells,) = total(self._data.mesh.comm, self.by_cell(values, exact=False).sum())
        return cells + self.of_sensors(at, values, exact=False)

    def slope(self, at: Instant, values: Values) -> Array | float:
        """The derivative in the state of what the form leaves out."""
        return 0.0 if self._readings is None else self._readings.slope(at, values)


def _of_space(function: Any) -> Any:
    """A stationary model leaves a parameter t at its default."""
    return lambda x: function(x)
