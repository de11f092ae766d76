"""From a case and a mesh to a model and its constraints."""

from typing import Any

import ufl

from ..controls.actuators import Actuators, Strips
from ..controls.operators import DirichletControl
from ..fem.clock import Clock
from ..fem.forms import diffusion, elasticity
from ..meshes import MeshFile
from ..models.base import Model
from ..models.elliptic import Elliptic
from ..models.parabolic import Parabolic
from ..models.periodic import Periodic
from ..objectives.constraints import Constraint
from .case import Case
from .conditions import Conditions
from .constraints import constraints_for, state_bounds
from .loads import Load
from .report import Report
from .site import NOT_NEGATIVE, POSITIVE, Range, Site
from .target import goal_arguments

_RANGES: dict[str, Range] = {
    "conductivity": POSITIVE,
    "reaction": NOT_NEGATIVE,
    "capacity": NOT_NEGATIVE,
    "youngs_modulus": POSITIVE,
    "poisson_ratio": (lambda nu: (nu > -1) & (nu < 0.5), "lie between -1 and 0.5"),
}


def build(case: Case, meshfile: MeshFile, report: Report) -> tuple[Model, list[Constraint]]:
    """Collective. Raises InputError with the report's faults and those that the mesh shows."""
    site, time = Site(meshfile, case.regions, report), case.equation.time
    times = [0.0, *([time["end_time"]] if "end_time" in time else [])]
    states = [each for each in case.constraints if each.type == "state"]
    bounds = {each.key: state_bounds(each, site, times) for each in states}
    model = _model(case, site, times)
    constraints = constraints_for(model, case.constraints, bounds, report)
    if report:
        model.close()
        report.raise_if_any()
    return model, constraints


def _model(case: Case, site: Site, times: list[float]) -> Model:
    equation = case.equation
    V = site.vectors if equation.type == "elasticity" else site.scalars
    coefficients = {
        name: site.coefficient(given, _RANGES[name])
        for name, given in equation.coefficients.items()
    }
    loads = []
    for where, field in equation.source.pieces:
        region = site.region(where, [site.dimension]) if where else site.everywhere
        if density := site.nodal(field, region, times):
            loads.append(Load(density))
    initial = site.nodal(equation.initial, site.everywhere)
    velocity = site.nodal(equation.velocity, site.everywhere)
    conditions = Conditions(site, case.conditions, times)
    goal = goal_arguments(case.target, site, V if equation.type else None, times)
    control = _control(case, site, conditions, times)
    site.report.raise_if_any()

    capacity = coefficients.pop("capacity", 1.0)
    a = (elasticity if equation.type == "elasticity" else diffusion)(V, **coefficients)
    if velocity:
        drift = ufl.dot(velocity.function, ufl.grad(ufl.TrialFunction(V)))
        a += capacity * drift * ufl.TestFunction(V) * ufl.dx
    a = sum(conditions.robin_terms(V), a)
    fields = [load.density for load in loads] + conditions.values()
    clock = Clock({each.function: each.values_at for each in fields if each.is_timed})
    forms = [load.form(V) for load in loads + conditions.loads()] or None
    shared = {"bcs": conditions.fixed(V), "control": control, **goal}
    in_time = {"mass": capacity, "source": forms, "time": clock, **equation.time, **shared}
    if equation.type == "heat":
        start = initial.function if initial else 0.0
        return Parabolic(a, initial=start, steady_control=case.control.steady, **in_time)
    if equation.type == "periodic":
        return Periodic(a, observe_gradient=case.target.gradient, **in_time)
    return Elliptic(a, load=forms, **shared)


def _control(case: Case, site: Site, conditions: Conditions, times: list[float]) -> Any:
    given, report, dimension = case.control, site.report, site.dimension
    components = len(given.actuators) or (dimension if case.equation.type == "elasticity" else 1)
    if case.equation.type and case.penalty and case.penalty.dimension not in (None, components):
        cause = ", one for each actuator" if given.actuators else ""
        report.add(
            "penalty",
            f"is for controls with {case.penalty.dimension} component(s), but this control has "
            f"{components}{cause}",
        )
    if given.dirichlet and not given.actuators:
        region = site.region(given.where, [dimension - 1]) if given.where else None
        if region or not given.where:
            conditions.refuse_on(region, "control")
        return DirichletControl(region)
    if not given.actuators:
        return site.cells_or_facets(given.where)
    profiles = []
    for actuator in given.actuators:
        shape = site.nodal(actuator.profile, site.everywhere, times)
        profiles.append(shape.data() if shape else site.cells_or_facets(actuator.where))
        if actuator.direction and len(actuator.direction) != dimension:
            report.add(f"{actuator.key}.direction", f"must have {dimension} components")
    if given.strips and given.strips["axis"] >= dimension:
        report.add("control.strips.axis", f"the mesh has dimension {dimension}")
    if report:
        return None
    details: dict[str, Any] = {"names": [each.name for each in given.actuators]}
    if case.equation.type == "elasticity":
        details["directions"] = [each.direction for each in given.actuators]
    if given.strips:
        return Strips(profiles, **given.strips, **details)
    return Actuators(profiles, **details)
