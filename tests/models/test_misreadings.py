"""Forms and data that are easily taken for others, each against its right value."""

import mbcontrol as mb
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element, real_element
from dolfinx import fem, mesh
from equations import DG0, P1, SELF, channel, darcy, flow, left, square, unknowns
from ufl import dx, grad, inner

P2 = ("Lagrange", 2)
UNIT_COST = mb.Quadratic(1.0)


def solve(model, penalty=UNIT_COST, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def following_u(grid, state=P1, control=P1):
    """y = u, if u is a constant."""
    y, u, v = unknowns(grid, state, control)
    return (inner(grad(y), grad(v)) + (y - u) * v) * dx, y, u


def rod(cells=4):
    return mesh.create_unit_interval(SELF, cells)


def one_number(grid):
    return real_element(grid.basix_cell(), ())


# Quadrature


@pytest.mark.parametrize("is_affine", [False, True])
def test_a_one_point_rule_leaves_the_mass_alone(is_affine):
    """Both rules integrate F exactly."""
    grid = square(4)
    (y, u, v), t = unknowns(grid, control=DG0), fem.Constant(grid, 0.0)
    y.interpolate(lambda x: 1 + np.cos(3 * x[0]) * x[1])
    f = (1 + (t if is_affine else y)) * inner(grad(y), grad(v)) / 20 - u * v
    one, three = (
        solve(mb.Transient(f * dx(degree=k), y, u, target=1.0, end_time=0.1, steps=3, time=t))
        for k in (1, 2)
    )
    assert one.objective == pytest.approx(three.objective, rel=1e-9)


@pytest.mark.parametrize("measure", [dx, ufl.ds])
def test_a_one_point_rule_beside_another_in_a_bilinear_form(measure):
    V = fem.functionspace(square(3), P1)
    y, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k.interpolate(lambda x: 1 + 9 * x[0] ** 2)
    terms = [k * inner(grad(y), grad(v)) * measure(degree=1), k * y * v * measure(degree=3)]
    terms.append(y * v * dx(degree=2))
    A = sum(fem.assemble_matrix(fem.form(term)).to_dense() for term in terms)
    found = mb.Elliptic(sum(terms), target=0, load=v * dx).simulate().x.array
    assert A @ found == pytest.approx(fem.assemble_vector(fem.form(v * dx)).array, abs=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_what_is_observed_may_hold_quadrature_data(degree, tmp_path):
    """With k = 2 the minimum of (2u − 1)²/2 + u²/2 is 0.1; with rough data, that of the sum."""
    F, y, u = following_u(grid := square(3))
    k = fem.Function(fem.functionspace(grid, quadrature_element("triangle", degree=degree)))
    k.x.array[:] = 2
    result = solve(mb.Stationary(F, y, u, target=1.0, observed=k * y))
    assert result.objective == pytest.approx(0.1, abs=1e-10)
    assert result.observed.x.array == pytest.approx(0.8)
    result.write(tmp_path)
    k.x.array[:] = np.random.default_rng(0).random(len(k.x.array))
    rough = solve(mb.Stationary(F, y, u, target=1.0, observed=k * y))
    misfit = fem.assemble_scalar(fem.form((k * rough.state - 1) ** 2 / 2 * dx))
    cost = rough.problem.model.weights @ rough.values[:, 0] ** 2 / 2
    assert rough.objective == pytest.approx(misfit + cost, rel=1e-10)


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_targets_and_weights_in_a_quadrature_space(degree):
    grid = square(3)
    Q = fem.functionspace(grid, quadrature_element("triangle", degree=degree))
    V, k, x = fem.functionspace(grid, P1), fem.Function(Q), ufl.SpatialCoordinate(grid)
    k.interpolate(fem.Expression(x[0] + 2 * x[1], Q.element.interpolation_points))
    for data, wanted in (({"target": k}, 4 / 3), ({"target": 1.0, "weight": k}, 3 / 4)):
        model = mb.Elliptic(mb.diffusion(V, reaction=1.0), **data)
        assert mb.evaluate(model, UNIT_COST, 0.0).objective == pytest.approx(wanted, rel=1e-12)
    with pytest.raises(mb.InputError, match="quadrature space where it has no values"):
        mb.Elliptic(mb.diffusion(V, reaction=1.0), target=1.0, weight=k, observation=ufl.ds)


@pytest.mark.parametrize("grid", [square(4), mesh.create_unit_cube(SELF, 2, 1, 1)], ids=["2", "3"])
def test_a_weight_that_jumps_is_nowhere_negative(grid):
    V = fem.functionspace(grid, P2)
    a = mb.diffusion(V, 1e-3, reaction=1.0)
    model = mb.Elliptic(a, target=1.0, weight=lambda x: 1.0 * (x[0] <= 0.5))
    units = np.eye(len(model.weights))[:, :, None]
    hessian = [model.weights * model.hessian(unit, unit)[:, 0] for unit in units]
    assert np.linalg.eigvalsh(hessian)[0] > -1e-12 * np.abs(hessian).max()
    dear, cheap = (solve(model, mb.Quadratic(alpha, -10, 10)) for alpha in (1e-2, 1e-3))
    assert cheap.objective < dear.objective


# What the form says


@pytest.mark.parametrize("term", [lambda y: ufl.atan2(y, 0), ufl.sign, lambda y: abs(y) - y])
def test_a_jump_or_a_kink_is_not_affine(term):
    F, y, u = following_u(square(2))
    assert not mb.Stationary(F + term(y) * F.arguments()[0] * dx, y, u, target=1.0).linear


@pytest.mark.parametrize("size", [1e16, 1e30])
def test_a_large_penalty_does_not_hide_convection(size):
    y, u, v = unknowns(square(6))
    F = (inner(grad(y), grad(v)) + 10 * y.dx(0) * v - u * v) * dx
    weak, strong = (
        solve(mb.Stationary(form, y, u, target=lambda x: x[0], bcs=bcs), mb.Quadratic(1e-4))
        for form, bcs in (
            (F + fem.Constant(y.function_space.mesh, size) * y * v * ufl.ds, None),
            (F, mb.dirichlet(y.function_space)),
        )
    )
    assert weak.objective == pytest.approx(strong.objective, abs=1e-9)


# Newton's method


def test_a_source_that_switches_on_is_iterated():
    F, y, u = following_u(square(3))
    u.x.array[:] = 2
    F -= ufl.conditional(y > 1, 3, 0) * F.arguments()[0] * dx
    assert mb.Stationary(F, y, u, target=1.0).simulate().x.array == pytest.approx(5)


@pytest.mark.parametrize("space", ["mixed", "vector"])
@pytest.mark.parametrize("large", [1e5, 1e14])
def test_a_small_part_beside_a_large_one(space, large):
    """s + s³ = 10."""
    grid, line = rod(), element("P", "interval", 1)
    y, u, test = unknowns(grid, mixed_element([line, line]) if space == "mixed" else (*P1, (2,)))
    p, s, level = y[0], y[1] / 1e-3, fem.Constant(grid, large)
    u.x.array[:] = 10
    y.sub(0).interpolate(lambda x: large + 0 * x[0])
    F = inner(grad(p), grad(test[0])) + (p - level) * test[0]
    F += (1 + s**2) * inner(grad(s), grad(test[1])) + (s + s**3 - u) * test[1]
    found = mb.Stationary(F * dx, y, u, target=1.0, observed=s).simulate()
    assert found.sub(1).collapse().x.array == pytest.approx(2e-3, rel=1e-11)


def test_a_fluid_at_rest_under_gravity():
    """Its velocity is round-off, which no test may ask to be accurate."""
    F, y, u, setting = flow()
    u.interpolate(lambda x: [0 * x[0], -9.81 + 0 * x[0]])
    walls = mb.dirichlet(y.function_space.sub(0))
    model = mb.Stationary(F, y, u, **setting | {"bcs": walls})
    state = mb.evaluate(model, UNIT_COST, u).state
    assert np.abs(state.sub(0).collapse().x.array).max() < 1e-12
    assert np.ptp(state.sub(1).collapse().x.array) == pytest.approx(9.81)


@pytest.mark.parametrize("load", [0.0, 1.0])
@pytest.mark.parametrize("conductivity", [lambda y, u: ufl.exp(u), lambda y, u: 1 + y**2])
def test_a_nonlinear_body_that_nothing_holds(load, conductivity):
    y, u, v = unknowns(grid := square(4), control=DG0)
    F = (conductivity(y, u) * inner(grad(y), grad(v)) - (fem.Constant(grid, load) + u) * v) * dx
    with pytest.raises(mb.InputError, match="nothing holds the body"):
        solve(mb.Stationary(F, y, u, target=1.0))


def test_a_part_that_nothing_holds():
    whole = rod(5)
    ends = mesh.create_submesh(whole, 1, np.array([0, 1, 3, 4], dtype=np.int32))[0]
    y, u, v = unknowns(ends, control=DG0)
    F = (ufl.exp(u) * ufl.sqrt(2) * inner(grad(y), grad(v)) - v) * dx
    with pytest.raises(mb.InputError, match="nothing holds the body"):
        mb.Stationary(F, y, u, target=1.0, bcs=mb.dirichlet(y.function_space, left)).simulate()


# Crank–Nicolson

TRAPEZOIDS = {"end_time": 1.0, "scheme": "crank-nicolson"}


def test_an_observed_control_belongs_to_its_own_step():
    """y′ = u for u = (2, 0) gives y = (0, 1, 1), and (y + u)² is 4, 9 and then 1, 1."""
    y, u, v = unknowns(grid := rod(2), control=one_number(rod()))
    F, control = (inner(grad(y), grad(v)) - u * v) * dx, np.array([[2.0], [0.0]])
    t, free = fem.Constant(grid, 0.0), mb.Quadratic(0.0, -9, 9)
    for goal, wanted in (
        ({}, (4 + 9 + 1 + 1) / 8),
        ({"weight": 2 * t, "final_target": 3.0}, (0 + 9 + 1 + 2) / 8 + 2),
        ({"observation": mb.Sensors([0.3, 0.6])}, (4 + 9 + 1 + 1) / 4),
    ):
        model = mb.Transient(
            F, y, u, target=0.0, observed=y + u, steps=2, time=t, **TRAPEZOIDS, **goal
        )
        assert mb.evaluate(model, free, control).objective == pytest.approx(wanted)
    curved = mb.Transient(F, y, u, target=1.0, observed=y * u**2, steps=3, **TRAPEZOIDS)
    orders = mb.taylor_test(curved, 1.0)
    assert (orders["gradient"], orders["hessian"]) == pytest.approx((2, 3), abs=0.1)


@pytest.mark.parametrize("is_affine", [True, False])
def test_a_pressure_needs_no_initial_value(is_affine):
    F, y, u, setting = channel(is_affine=is_affine)
    states = mb.Transient(F, y, u, observed=ufl.split(y)[0], target=0, **setting).simulate()
    drops = [np.ptp(states[n].sub(1).collapse().x.array) for n in range(5)]
    assert drops == pytest.approx([2, 2.5, 3, 3.5, 4])


def test_an_observed_pressure_follows_a_control_that_jumps():
    """A force along the channel only adds to the pressure's slope, which is u − 2 (1 + t)."""
    F, y, u, setting = channel()
    model = mb.Transient(F, y, u, observed=ufl.split(y)[1].dx(0), target=0.0, **setting)
    forces, middles = np.array([5.0, 0.0, 1.0, -3.0]), np.arange(0.125, 1, 0.25)
    result = mb.evaluate(model, mb.Quadratic(0.0, -9, 9), lambda x, t: [forces[int(4 * t)], 0])
    assert result.objective == pytest.approx(np.mean((forces - 2 * (1 + middles)) ** 2) / 2)


def test_a_flow_from_rest_has_no_divergence_after_any_step():
    F, y, u, setting = flow(inertia=False)
    W = y.function_space
    mass = inner(ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]) * dx
    result = solve(mb.Transient(F, y, u, steps=3, mass=mass, **TRAPEZOIDS, **setting))
    q = ufl.TestFunction(fem.functionspace(W.mesh, P1))
    for n in (1, 2, 3):
        divergence = fem.assemble_vector(fem.form(ufl.div(ufl.split(result.state[n])[0]) * q * dx))
        assert np.abs(divergence.array).max() < 1e-12


# Bodies without an outlet


def closed_channel(length, inflow):
    F, y, u, setting = flow(inertia=False)
    y.function_space.mesh.geometry.x[:, 0] *= length
    walls = mb.dirichlet(y.function_space.sub(0), value=inflow)
    return mb.Stationary(F, y, u, **setting | {"bcs": walls})


@pytest.mark.parametrize(
    "inflow",
    [
        lambda x: [4 * x[1] * (1 - x[1]) * (x[0] == 0), 0],
        lambda x: [x[1] * (x[0] < 200), 0],  # under a lid that moves along it
        lambda x: [x[1] * (1 - x[1]) * (1 - x[0] / 1000), 0],  # a fifth stays in
    ],
)
def test_a_long_channel_swallows_nothing(inflow):
    with pytest.raises(mb.InputError, match="more flow in than out"):
        closed_channel(200, inflow)


@pytest.mark.parametrize(
    "inflow",
    [
        lambda x: [np.where(x[0] == 0, 6 * x[1] * (1 - x[1]), np.pi / 2 * np.sin(np.pi * x[1])), 0],
        lambda x: [1.0 * (x[1] == 1) * (x[0] > 0), 0],  # a lid that holds one of its corners
    ],
)
def test_what_interpolation_lets_in_is_spread_evenly(inflow):
    state = solve(closed_channel(1, inflow)).state
    q = ufl.TestFunction(fem.functionspace(state.function_space.mesh, P1))
    rates, areas = (
        fem.assemble_vector(fem.form(f * q * dx)).array for f in (ufl.div(ufl.split(state)[0]), 1)
    )
    assert np.abs(rates).max() > 1e-7
    assert rates / areas == pytest.approx(rates.sum(), rel=1e-6)


@pytest.mark.parametrize("is_affine", [True, False])
def test_a_source_in_a_closed_box_must_be_balanced(is_affine):
    model, penalty = darcy(is_affine=is_affine), mb.Quadratic(1e-3, -1, 5)
    with pytest.raises(mb.InputError, match="enters a body without an outlet"):
        solve(model, penalty)
    with pytest.raises(mb.NotConverged, match="enters a body without an outlet"):
        mb.evaluate(model, mb.Quadratic(1e-3, 1, 5), 1.0, constraints=mb.Budget(0, 0))
    with pytest.raises(mb.InputError, match="enters a body without an outlet"):
        darcy(is_affine=is_affine, source=1.0).simulate()
    start = darcy(cells=2, is_affine=is_affine)
    result = solve(model, penalty, constraints=mb.Budget(0, 0), start=start)
    misses = ufl.div(ufl.split(result.state)[0]) - result.control
    assert fem.assemble_scalar(fem.form(misses**2 * dx)) < 1e-10


# Data


def test_a_sensor_between_cells_reads_their_mean():
    y, u, v = unknowns(rod(4))
    F = (inner(grad(y), grad(v)) - (2 + u) * v) * dx  # y = x (1 − x) at the nodes
    sensors = mb.Sensors([0.0, 0.25, 0.3, 0.5, 0.75 + 1e-12])
    bcs, observed = mb.dirichlet(y.function_space), grad(y)
    model = mb.Stationary(F, y, u, observed=observed, observation=sensors, target=0, bcs=bcs)
    slopes = mb.evaluate(model, UNIT_COST, 0.0).observed
    assert slopes.ravel() == pytest.approx([0.75, 0.5, 0.25, 0, -0.5])


def hidden(values):
    return np.ma.masked_less(values, 0)


@pytest.mark.parametrize(
    ("model", "penalty"),
    [
        ({"target": hidden([1.0, -999.0]), "observation": mb.Sensors([0.2, 0.7])}, {}),
        ({"target": [hidden([1.0, -999.0])] * 3, "observation": mb.Sensors([0.2, 0.7])}, {}),
        ({"target": lambda t: hidden([t, -999.0]), "observation": mb.Sensors([0.2, 0.7])}, {}),
        ({"target": lambda x, t: hidden(x[0] - t)}, {}),
        ({"target": 1.0, "weight": lambda x: np.ma.masked_less(x[0], 0.5)}, {}),
        ({"target": 1.0}, {"upper": np.ma.masked_less([2.0], 3)}),
        ({"target": 1.0}, {"upper": lambda x: np.ma.masked_less(x[0], 0.5)}),
    ],
)
def test_a_mask_is_never_dropped(model, penalty):
    a = mb.diffusion(fem.functionspace(rod(), P1))
    with pytest.raises(mb.InputError, match="has masked entries"):
        solve(mb.Parabolic(a, end_time=1, steps=2, **model), mb.Quadratic(1.0, **penalty))


def test_unknowns_in_data_are_refused_with_the_way_to_say_it():
    F, y, u = following_u(grid := rod(), control=one_number(rod()))
    V, g = y.function_space, fem.Constant(grid, 0.0)
    in_time = {"end_time": 1, "steps": 2}
    for way, model, constraints, bound in (
        ("DirichletControl", {"bcs": mb.dirichlet(V, value=u)}, [], None),
        ("DirichletControl", {"bcs": fem.dirichletbc(y, np.array([0], np.int32))}, [], None),
        ("`observed`", {"target": 1 + u / 2}, [], None),
        ("`observed`", {"weight": 1 + y**2}, [], None),
        ("`observed`", {"final_target": y, **in_time}, [], None),
        ("into F", {"data": {g: u}, **in_time}, [], None),
        ("add a part to the state", {}, [mb.StateBounds(upper=0.1 + u / 2)], None),
        ("add a part to the state", {}, [mb.Budget(upper=1, weight=y)], None),
        ("add a part to the state", {}, [], 1 + y),
    ):
        kind = mb.Transient if "steps" in model else mb.Stationary
        with pytest.raises(mb.InputError, match=f"contains [yu].*{way}"):
            penalty = mb.Quadratic(1.0, upper=bound)
            solve(kind(F, y, u, **{"target": 1.0} | model), penalty, constraints=constraints)


def test_those_ways_give_the_closed_forms():
    """With y = u: the minima of (u − 1)², (u/2 − 1)², and the first if u ≤ 0.1 + u/2; plus u²."""
    F, y, u = following_u(grid := rod(), control=one_number(rod()))
    walls = mb.Stationary(F, y, u, target=1.0, control=mb.DirichletControl())
    assert solve(walls).objective == pytest.approx(0.25)
    assert solve(mb.Stationary(F, y, u, observed=y - u / 2, target=1.0)).objective == pytest.approx(
        0.4
    )
    w, u, v = unknowns(grid, (*P1, (2,)), one_number(grid))
    F = (w[0].dx(0) * v[0].dx(0) + (w[0] - u) * v[0] + (w[1] - w[0] + u / 2) * v[1]) * dx
    model, bounds = mb.Stationary(F, w, u, observed=w[0], target=1.0), [None, 0.1]
    assert solve(model, constraints=mb.StateBounds(upper=bounds)).objective == pytest.approx(0.34)
