"""What `Stationary` and `Transient` take: elements, controls on the boundary, data and options."""

import warnings

import mbcontrol as mb
import numpy as np
import pytest
import ufl
from basix.ufl import element, enriched_element, mixed_element, real_element
from dolfinx import fem, mesh
from equations import (
    COMBINED,
    DG0,
    P1,
    SELF,
    bump,
    flow,
    left,
    on_half,
    square,
    unknowns,
    wall_flux,
)
from support import run_parallel
from ufl import dx, grad, inner

UNIT_COST = mb.Quadratic(1.0)
BUBBLE = enriched_element([element("P", "triangle", 1), element("Bubble", "triangle", 3)])


def solve(model, penalty=UNIT_COST, **options):
    return mb.solve(model, penalty, verbose=False, **options)


@pytest.mark.parametrize(
    "kind",
    [
        ("RT", 2),
        ("N1curl", 2),
        ("BDM", 1),
        ("CR", 1),
        BUBBLE,
        ("Lagrange", 1, (2, 2)),
        element("P", "triangle", 1, shape=(2, 2), symmetry=True),
    ],
    ids=["RT", "N1curl", "BDM", "CR", "MINI", "tensor", "symmetric"],
)
@pytest.mark.parametrize("given", ["constant", "callable", "ufl"])
def test_dirichlet_values_in_any_element(kind, given):
    """The state is the projection of a field that lies in the space, with its own values."""
    y, u, v = unknowns(grid := square(2), kind, DG0)
    factors = {0: 2.0, 1: [2.0, -1.0], 2: [[2.0, -1.0], [-1.0, 3.0]]}[len(y.ufl_shape)]
    x, slope = ufl.SpatialCoordinate(grid), fem.Constant(grid, float(given != "constant"))
    exact = fem.Constant(grid, factors) * (1 + slope * (x[0] + 2 * x[1]))
    value = {
        "constant": factors,
        "callable": lambda x: np.multiply.outer(factors, 1 + x[0] + 2 * x[1]),
        "ufl": exact,
    }[given]
    bc, F = mb.dirichlet(y.function_space, value=value), inner(y - (1 + u) * exact, v) * dx
    nodes = fem.locate_dofs_topological(y.function_space, 1, mb.boundary(grid).entities)
    assert len(bc.dof_indices()[0]) == len(nodes) * y.function_space.dofmap.bs
    error = mb.Stationary(F, y, u, target=0, bcs=bc).simulate() - exact
    assert fem.assemble_scalar(fem.form(inner(error, error) * dx)) < 1e-24


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_flux_through_a_wall_is_observed(dimension, tmp_path):
    tracked, stated = (wall_flux(dimension, is_tracked=each) for each in (True, False))
    result = solve(tracked, mb.Quadratic(1e-3))
    assert result.objective == pytest.approx(solve(stated, mb.Quadratic(1e-3)).objective, rel=1e-7)
    assert result.details["tracking_error"]["rms"] > 0
    result.write(tmp_path, plot=True)


def test_a_hoop_strain_is_observed_up_to_the_axis():
    y, u, v = unknowns(grid := square(4), control=DG0)
    F, r = (inner(grad(y), grad(v)) - u * v) * dx, ufl.SpatialCoordinate(grid)[0]
    goals = (
        {"observed": y / r, "target": 1.0, "weight": r},
        {"objective": (y / r - 1) ** 2 / 2 * r * dx(degree=6)},
    )
    tracked, stated = (
        solve(
            mb.Stationary(F, y, u, bcs=mb.dirichlet(y.function_space), **goal), mb.Quadratic(1e-3)
        )
        for goal in goals
    )
    assert tracked.objective == pytest.approx(stated.objective, rel=1e-7)
    assert tracked.gap < 1e-8 * tracked.objective


def test_a_normal_needs_facets():
    y, u, v = unknowns(grid := square(2))
    flux, F = ufl.dot(grad(y), ufl.FacetNormal(grid)), (inner(grad(y), grad(v)) + (y - u) * v) * dx
    for where, cause in ((None, "must be facets"), (mb.Sensors([(0, 0.5)]), "sensors can read")):
        with pytest.raises(mb.InputError, match=cause):
            mb.Stationary(F, y, u, observed=flux, target=0.0, observation=where)


def test_a_state_on_a_submesh_with_data_of_the_whole_mesh():
    """y = u on half of the square, whatever the conductivity, so J = min ((u − 1)² + u²)/4."""
    assert solve(on_half(), UNIT_COST).objective == pytest.approx(0.125)


@pytest.mark.parametrize("kind", ["callable", "Function", "UFL", "Trajectory"])
def test_a_bound_that_is_infinite_in_places(kind):
    grid = mesh.create_unit_interval(SELF, 4)
    V, t, x = fem.functionspace(grid, P1), fem.Constant(grid, 0.0), ufl.SpatialCoordinate(grid)
    a = mb.diffusion(V, 0.1, reaction=1.0)
    model = mb.Parabolic(a, target=1.0, end_time=1, steps=4, time=t)

    def bound(none):
        values = lambda x, t=1: np.where((x[0] < 0.3) & (t > 0.7), 0.2, none)  # noqa: E731
        (function := fem.Function(V)).interpolate(values)
        (series := model.simulate()).values[:] = function.x.array
        formula = ufl.conditional(ufl.And(x[0] < 0.3, t > 0.7), 0.2, none)
        return {"callable": values, "Function": function, "UFL": formula, "Trajectory": series}[
            kind
        ]

    cheap, free = mb.Quadratic(1e-2), solve(model, mb.Quadratic(1e-2)).objective
    for solved in (
        lambda limit: solve(model, cheap, constraints=mb.StateBounds(upper=limit)),
        lambda limit: solve(model, mb.Quadratic(1e-2, upper=limit)),
    ):
        infinite, large = (solved(bound(none)).objective for none in (np.inf, 100.0))
        assert infinite == pytest.approx(large, rel=1e-7)
        assert infinite > 1.01 * free


def test_a_bound_on_one_component_of_a_real_space():
    """x′ = (u, −u) is to reach (1, −1), and is stopped at (0.5, −0.5)."""
    x, u, v = unknowns(mesh.create_unit_interval(SELF, 1), real_element("interval", (2,)), DG0)
    model = mb.Transient(u * (v[1] - v[0]) * dx, x, u, final_target=[1, -1], end_time=1, steps=4)
    for bounds in ({"upper": [0.5, None]}, {"lower": [None, lambda x, t: -t / 2]}):
        result = solve(model, mb.Quadratic(0, -2, 2), constraints=mb.StateBounds(**bounds))
        assert result.objective == pytest.approx(0.25, abs=1e-6)


# Controls on the boundary


@pytest.mark.parametrize("extra", ["nothing", "cube"])
@pytest.mark.parametrize("scheme", [None, "backward-euler", "crank-nicolson"])
def test_a_dirichlet_control_agrees_with_the_linear_models(scheme, extra):
    y, u, v = unknowns(grid := square(4))
    V, zero, penalty = y.function_space, fem.Constant(grid, 0.0), mb.Quadratic(1e-2, -1, 0.4)
    F = (inner(grad(y), grad(v)) - v + zero * (y**3 if extra == "cube" else y) * v) * dx
    control = mb.DirichletControl(lambda x: np.isclose(x[1], 0))
    setting = {"target": bump, "bcs": mb.dirichlet(V, left, 0.2), "control": control}
    if scheme is None:
        models = (
            mb.Stationary(F, y, u, **setting),
            mb.Elliptic(mb.diffusion(V), load=v * dx, **setting),
        )
    else:
        setting |= {"end_time": 0.5, "steps": 3, "scheme": scheme}
        models = (
            mb.Transient(F, y, u, **setting),
            mb.Parabolic(mb.diffusion(V), source=1.0, **setting),
        )
    ours, theirs = (solve(model, penalty) for model in models)
    assert ours.objective == pytest.approx(theirs.objective, rel=3e-8)
    assert ours.values == pytest.approx(theirs.values, abs=1e-3)
    assert (ours.gap is None) == (extra == "cube")


def test_a_dirichlet_control_of_a_flow():
    """u is of degree 1 and acts in the volume too, and the velocity is of degree 2."""
    model = COMBINED["inflow"][0]()
    orders = mb.taylor_test(model, 0.1, step=0.1)
    assert (orders["gradient"], orders["hessian"]) == pytest.approx((2, 3), abs=0.1)
    result = solve(model, mb.Quadratic(1e-2))
    slip, inlet = (
        ufl.split(result.state)[0] - result.control,
        mb.boundary(result.state.function_space.mesh, left),
    )
    middle = ufl.conditional(abs(ufl.SpatialCoordinate(inlet.mesh)[1] - 0.5) < 0.25, 1, 0)
    assert fem.assemble_scalar(fem.form(inlet.integral(middle * inner(slip, slip)))) < 1e-24
    assert np.abs(result.values).max() > 0.01


def test_a_dirichlet_control_names_its_part():
    line = element("P", "interval", 1)
    y, u, v = unknowns(mesh.create_unit_interval(SELF, 4), mixed_element([line, line]))
    F = (inner(grad(y), grad(v)) + (y[0] - y[1]) * v[0]) * dx
    setting = {"observed": y[0], "target": 1.0}
    model = mb.Stationary(F, y, u, control=mb.DirichletControl(left, component=1), **setting)
    assert solve(model).objective == pytest.approx(0.25)  # both parts equal u
    with pytest.raises(mb.InputError, match="2 parts of y have the shape of u"):
        mb.Stationary(F, y, u, control=mb.DirichletControl(left), **setting)
    cellwise = fem.Function(fem.functionspace(y.function_space.mesh, DG0))
    with pytest.raises(mb.InputError, match="continuous Lagrange space"):
        mb.Stationary(F, y, cellwise, control=mb.DirichletControl(left, component=0), **setting)


def test_a_dirichlet_control_cannot_fill_a_closed_cavity():
    F, y, u, setting = flow(inertia=False)
    walls = mb.dirichlet(y.function_space.sub(0), lambda x: (x[0] == 1) | (x[1] == 0) | (x[1] == 1))
    setting |= {"bcs": walls, "control": mb.DirichletControl(left), "target": [1.0, 0.0]}
    with pytest.raises(mb.InputError, match="without an outlet"):
        solve(mb.Stationary(F, y, u, **setting))


# Data in time


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("power", [1, 3])
def test_data_in_time_acts_as_the_formula_does(scheme, power):
    """In F, the mass, the Dirichlet values, the target and a bound."""
    y, u, v = unknowns(grid := square(3))
    V, t, x = y.function_space, fem.Constant(grid, 0.0), ufl.SpatialCoordinate(grid)
    setting = {"end_time": 1, "steps": 4, "scheme": scheme}

    def result(g, h, **options):
        F = (g * inner(grad(y), grad(v)) + (y**power - h - u) * v) * dx
        goal = {"target": g + h, "bcs": mb.dirichlet(V, left, h), "mass": g}
        model = mb.Transient(F, y, u, **goal, **setting, **options)
        return solve(model, mb.Quadratic(1e-2, upper=3 + h))

    wanted = result(1 + t, t * x[1], time=t)
    g, h = fem.Constant(grid, 7.0), fem.Function(V)
    series = mb.Parabolic(mb.diffusion(V), target=lambda x, t: t * x[1], end_time=2, steps=3)
    series = mb.evaluate(series, UNIT_COST, 0.0).target
    for first, second in (
        (lambda t: 1 + t, lambda x, t: t * x[1]),
        (np.linspace(1, 2, 5), series),
    ):
        found = result(g, h, data={g: first, h: second})
        assert found.objective == pytest.approx(wanted.objective, rel=1e-7)
        assert (found.gap is None) == (power == 3)
    assert (g.value, np.abs(h.x.array).max()) == (7, 0)


def test_a_table_in_time():
    """y′ = g(t) with g = t gives y(1) = (1 + 2 + 3 + 4)/16."""
    y, u, v = unknowns(grid := mesh.create_unit_interval(SELF, 2))
    t, held, table = fem.Constant(grid, 0.0), fem.Function(y.function_space), 1.0
    for k in reversed(range(200)):
        table = ufl.conditional(ufl.lt(t, (k + 0.5) / 200), k / 200, table)
    measured = {held: lambda t: np.interp(t, [0, 1], [0, 1])}
    for g, options in ((table, {"time": t}), (held, {"data": measured})):
        F = (inner(grad(y), grad(v)) - (g + u) * v) * dx
        model = mb.Transient(F, y, u, target=0.0, end_time=1, steps=4, **options)
        assert model.simulate().values[-1] == pytest.approx(0.625)


def test_faulty_data_in_time():
    y, u, v = unknowns(grid := square(2))
    g = fem.Constant(grid, 0.0)
    for data, cause in (
        ([g], "must be a dict"),
        ({1.0: np.sin}, "must be a Constant or a Function"),
        ({g: lambda x, t: t}, "callable of t alone"),
        ({g: [1.0, 2.0]}, "needs 3 rows"),
        ({g: lambda t: [t, t]}, r"has shape \(2,\)"),
        ({g: lambda t: np.nan}, "must not contain NaN"),
    ):
        with pytest.raises(mb.InputError, match=cause):
            mb.Transient((y - g - u) * v * dx, y, u, target=0, end_time=1, steps=2, data=data)


# PETSc's options

OPTIONS = [
    {"snes_type": "qn"},
    {"snes_type": "ngmres"},
    {"snes_type": "newtontr"},
    {"snes_type": "ksponly"},
    {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.5, "snes_max_it": 3},
    {"snes_rtol": 1e-1},
    {"pc_type": "gamg"},
    {"pc_type": "gamg", "ksp_type": "cg", "ksp_rtol": 1e-2},
    {"pc_type": "jacobi", "ksp_type": "preonly"},
    {"pc_type": "cholesky"},
    {"pc_type": "ilu", "ksp_type": "gmres", "ksp_atol": 1e-3},
    {"pc_type": "none", "ksp_type": "cg", "ksp_max_it": 2, "ksp_convergence_test": "skip"},
]


@pytest.mark.parametrize("kind", ["affine", "affine in time", "changing", "nonlinear"])
def test_options_change_the_speed_and_never_the_answer(kind):
    y, u, v = unknowns(grid := square(5), (*P1, (2,)), real_element("triangle", (2,)))
    t = fem.Constant(grid, 0.0)
    reaction = {"changing": 1 + t, "nonlinear": inner(y, y)}.get(kind, 1)
    F = (inner(grad(y), grad(v)) + inner(grad(y)[:, 0] + reaction * y - u, v)) * dx
    setting = {"target": [1.0, 2.0], "bcs": mb.dirichlet(y.function_space)}
    if kind in ("affine in time", "changing"):
        setting |= {"end_time": 1, "steps": 2, "time": t}

    def result(options):
        with warnings.catch_warnings():  # of options that are unused, or given up
            warnings.simplefilter("ignore", UserWarning)
            model = mb.Transient if "steps" in setting else mb.Stationary
            return solve(model(F, y, u, petsc_options=options, **setting), mb.Quadratic(1e-3))

    wanted = result(None)
    for options in OPTIONS:
        found = result(options)
        assert found.objective == pytest.approx(wanted.objective, rel=1e-9), options


def test_a_solver_that_cannot_work_is_replaced_with_a_warning():
    y, u, v = unknowns(square(6))
    F, options = (inner(grad(y), grad(v)) + (y + y**3 - 2 - u) * v) * dx, {"ksp_max_it": 1}
    model = mb.Stationary(F, y, u, target=0, petsc_options=options | {"pc_type": "jacobi"})
    with pytest.warns(UserWarning, match="The default solver takes its place"):
        assert model.simulate().x.array == pytest.approx(1)


def test_long_models_share_the_communicators():
    """Each factor of MUMPS takes five of MPICH's 2,048."""
    first, second = run_parallel("many_factors.py", ranks=1)
    assert first == pytest.approx(second, rel=1e-12)
    assert first == pytest.approx(np.tanh(1), abs=1e-3)


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    for name, objective in run_parallel("combined.py", ranks=3).items():
        build, penalty = COMBINED[name]
        assert objective == pytest.approx(solve(build(), penalty).objective, rel=1e-7), name
