"""The sections [[constraint]], and what they mean on one mesh."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..errors import InputError
from ..models.base import Model, layout_of
from ..models.constraining import constraint_rows_of
from ..objectives.constraints import Budget, Constraint, StateBounds
from . import values
from .control import variables_of
from .equation import form_of_state
from .formulas import Formula
from .report import Report
from .site import Site
from .tables import Table
from .values import Field, Where

MOST_CONSTRAINTS = 100
_SIDES = {"lower": -math.inf, "upper": math.inf}


@dataclass(frozen=True)
class CaseConstraint:
    """`sides` has numbers for a budget, and fields for a state."""

    key: str
    type: str | None
    sides: dict[str, Any]
    where: Where | None
    weight: Field | None


def read_constraint(table: Table, equation: str | None) -> CaseConstraint:
    kind = table.get("type", values.choice("state", "budget"), required=True)
    form, where, weight = form_of_state(equation), None, None
    sides: dict[str, Any] = {}
    if kind == "state":
        sides, where = {side: table.field(side, **form) for side in _SIDES}, table.where()
        if equation == "periodic":
            table.fault("type", "a periodic problem takes budgets, but no bounds on the state")
    elif kind == "budget":
        sides = {side: table.get(side, values.bound) for side in _SIDES}
        weight = table.field("weight", vector=None, timed=form["timed"])
    if kind and not any(side in table for side in _SIDES):
        table.report.add(table.name, "needs a lower or an upper limit")
    subject = kind and ("a budget" if kind == "budget" else "a bound on the state")
    table.finish([*_SIDES, "group", "dimension", "weight"], subject)
    stated = {side: value for side, value in sides.items() if value is not None}
    return CaseConstraint(table.name, kind, stated, where, weight)


def state_bounds(given: CaseConstraint, site: Site, times: list[float]) -> StateBounds | None:
    """Collective."""
    dimensions = range(site.dimension, -1, -1)
    region = site.region(given.where, dimensions) if given.where else site.everywhere
    sides = {}
    for side, field in given.sides.items():
        with site.report.at(field.key):
            site.check_form(field)
            parts: list[Any] = []
            for formula in field.formulas or [Formula((0.0,))] * site.dimension:
                if not formula.variables and values.constant(formula) == _SIDES[side]:
                    parts.append(None)
                    continue
                nodal = site.nodal(Field(field.key, [formula], False), region, times[-1:])
                parts.append(nodal and nodal.data())
            sides[side] = parts
    return StateBounds(**sides, where=region) if sides else None


def constraints_for(
    model: Model,
    entries: list[CaseConstraint],
    bounds: dict[str, StateBounds | None],
    report: Report,
) -> list[Constraint]:
    """Each is tried on the model, so that its faults get its key. Collective."""
    found = []
    for given in entries:
        with report.at(given.key):
            constraint = bounds.get(given.key) or Budget(
                **given.sides, weight=_weight(given, model)
            )
            constraint_rows_of(model, layout_of(model), constraint)
            found.append(constraint)
    return found


def _weight(given: CaseConstraint, model: Model) -> Any:
    field, layout, count = given.weight, layout_of(model), model.components
    if field is None:
        return 1.0
    if field.is_vector and len(field.formulas) != count:
        raise InputError(
            f"weight has {len(field.formulas)} entries, but the control has {count} component(s)"
        )
    each = Field("weight", field.formulas * (count // len(field.formulas)), count > 1)
    at = each.for_model(count)
    if not field.variables:
        return np.ravel(at(np.zeros((3, 1)), 0.0))
    known = variables_of(layout)
    if absent := field.variables - known:
        raise InputError(f"weight cannot depend on {min(absent)}, since this control does not")

    def in_time(t: float) -> Array:
        return at(np.zeros((3, 1)), t)

    return in_time if layout.places == 1 else at if "t" in known else lambda x: at(x, 0.0)
