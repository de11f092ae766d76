"""Sensors, final states, weights, and the controls of a real job, against CVXPY and the field."""

import mbcontrol as mb
import numpy as np
import oracles
import pytest
import ufl
from dense_heat import Plate, assert_optimal, control, minimum, wanted
from dolfinx import fem, mesh
from equations import SELF, unknowns
from support import run_parallel

PENALTY = mb.Multibang([-3, 0, 2], 2e-2)
POINTS = np.array([[0.5, 0.5], [0.3, 0.8], [1.0, 0.1]])


def solve(model, penalty=PENALTY, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def distributed(plate):
    weights, B = plate.lumped()
    u, cost, constraints = control(PENALTY, weights, rounds=plate.steps or 1)
    y, equations = plate.states([B @ each for each in u])
    return y, cost, constraints + equations


def probes(V, points):
    """By DOLFINx's own search and evaluation."""
    from dolfinx import geometry

    x = np.column_stack([points, np.zeros((len(points), 3 - points.shape[1]))])
    near = geometry.compute_collisions_points(geometry.bb_tree(V.mesh, V.mesh.topology.dim), x)
    cells = [geometry.compute_colliding_cells(V.mesh, near, x).links(k)[0] for k in range(len(x))]
    f, columns = fem.Function(V), []
    for unit in np.eye(len(f.x.array)):
        f.x.array[:] = unit
        columns.append(f.eval(x, cells).ravel())
    return np.transpose(columns)


@pytest.mark.parametrize("steps", [0, 3])
def test_sensors(steps):
    plate = Plate(steps, 0.5)
    readings = np.array([wanted(POINTS.T, t) for t in (plate.times if steps else [1.0])])
    y, cost, constraints = distributed(plate)
    C, sizes = probes(plate.V, POINTS), np.array([1, 2, 0.5])
    rows = zip(plate.quadrature, y, readings, strict=True)
    best = minimum(
        cost + sum(c * sizes @ (C @ each - z) ** 2 / 2 for c, each, z in rows), constraints
    )
    targets = [readings, wanted, lambda t: wanted(POINTS.T, t)] if steps else [readings[0], wanted]
    for target in targets:
        result = solve(plate.model(target=target, observation=mb.Sensors(POINTS), weight=sizes))
        assert_optimal(result, best)
    assert result.target == pytest.approx(readings.squeeze())
    assert result.observed.reshape(-1, 3)[-1] == pytest.approx(C @ y[-1].value, abs=1e-3)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_sensors_of_a_vector_of_degree_two_on_tiny_skewed_cells(cell):
    kind = getattr(mesh.CellType, cell)
    grid = (
        mesh.create_unit_cube(SELF, 2, 2, 1, kind)
        if cell[0] == "t"
        else mesh.create_unit_square(SELF, 2, 2, kind)
    )
    x, dimension = grid.geometry.x, grid.topology.dim
    x[:, 0] *= 1 + x[:, 1] / 2
    x *= 1e-8
    y, u, v = unknowns(grid, ("Lagrange", 2, (2,)), ("DG", 0, (2,)))
    points = 1e-8 * np.random.default_rng(0).random((5, dimension))
    u.x.array[:], X = 1, 1e8 * ufl.SpatialCoordinate(grid)
    F = ufl.inner(y - ufl.as_vector([u[0] * X[0] ** 2, u[1] * X[1]]), v) * ufl.dx
    readings = np.column_stack([(1e8 * points[:, 0]) ** 2, 1e8 * points[:, 1]])
    model = mb.Stationary(F, y, u, target=readings, observation=mb.Sensors(points))
    assert abs(model.residual(np.ones((len(model.weights), 2)))).max() < 1e-10


@pytest.mark.parametrize("theta", [1.0, 0.5])
@pytest.mark.parametrize("kind", ["final", "both", "product", "moving weight"])
def test_final_states_and_weights(theta, kind):
    plate = Plate(3, theta)
    (y, cost, constraints), x = distributed(plate), ufl.SpatialCoordinate(plate.V.mesh)
    final, clock = wanted(plate.x, 2.0), fem.Constant(plate.V.mesh, 0.0)
    options = {"final_target": lambda x: wanted(x, 2.0)}
    objective = plate.distance(y[-1], final)
    if kind == "both":
        options |= {"target": wanted, "final_weight": 0.3}
        objective = 0.3 * objective + plate.tracking(y)
    elif kind != "final":
        weight = (1 + clock) * x[0] if kind == "product" else x[0] + clock * x[1]
        options |= {"target": wanted, "weight": weight, "time": clock}
        for c, each, clock.value in zip(plate.quadrature, y, plate.times, strict=True):
            objective += c * plate.distance(each, wanted(plate.x, clock.value), weight)
    best, model = minimum(objective + cost, constraints), plate.model(**options)
    for solver in ("reduced", "minres"):
        assert_optimal(solve(model, solver=solver), best)
    state, u, v = unknowns(plate.V.mesh)
    F = (
        ufl.inner(ufl.grad(state), ufl.grad(v))
        + (fem.Constant(plate.V.mesh, 0.0) * state**3 - 1) * v
    ) * ufl.dx
    F -= u * v * ufl.dx(scheme="vertex", degree=1)
    bc = mb.dirichlet(state.function_space, lambda x: x[0] < 1e-9, 0.2)
    scheme = "backward-euler" if theta == 1 else "crank-nicolson"
    nonlinear = mb.Transient(F, state, u, end_time=1, steps=3, scheme=scheme, bcs=bc, **options)
    assert solve(nonlinear).objective == pytest.approx(best, rel=2e-7)


def rod(cells):
    return fem.functionspace(mesh.create_unit_interval(SELF, cells), ("Lagrange", 1))


def test_the_exact_final_time_problem_at_second_order():
    def miss(n):
        V = rod(n)
        setting = {
            "end_time": 1,
            "steps": 4 * n,
            "scheme": "crank-nicolson",
            "bcs": mb.dirichlet(V),
        }
        model = mb.Parabolic(
            mb.diffusion(V), final_target=lambda x: np.sin(np.pi * x[0]), **setting
        )
        return solve(model, mb.Quadratic(0.01)).objective - 0.04121291815

    assert miss(20) / miss(40) == pytest.approx(4, rel=0.05)


def test_schittkowskis_problem():
    V = rod(80)
    end = mb.boundary(V.mesh, lambda x: x[0] > 0.99)
    a = mb.diffusion(V) + end.integral(ufl.TrialFunction(V) * ufl.TestFunction(V))
    setting = {
        "end_time": 1.58,
        "steps": 800,
        "scheme": "crank-nicolson",
        "control": mb.Actuators([end]),
    }
    model = mb.Parabolic(a, final_target=lambda x: (1 - x[0] ** 2) / 2, **setting)
    result = solve(model, mb.Quadratic(1e-3, -1, 1))
    assert result.objective == pytest.approx(6.5318e-4, rel=5e-4)
    assert isinstance(result.target, fem.Function)


@pytest.mark.parametrize(("steps", "theta"), [(0, 1.0), (3, 1.0), (3, 0.5)])
def test_dirichlet_control(steps, theta):
    plate, top = Plate(steps, theta), lambda x: np.isclose(x[1], 1)
    weights, B = plate.lumped(oracles.tagged(plate.V, top, 1))
    u, cost, constraints = control(PENALTY, weights, rounds=steps or 1)
    y, equations = plate.states([0] * len(u), (B.argmax(axis=0), u))
    best = minimum(plate.tracking(y) + cost, constraints + equations)
    model = plate.model(target=wanted, control=mb.DirichletControl(top))
    for solver in (None, "minres" if steps else "direct"):
        assert_optimal(solve(model, solver=solver), best)


def test_dirichlet_control_of_a_periodic_mean_is_stationary():
    plate, boundary = Plate(), mb.DirichletControl(lambda x: np.isclose(x[1], 1))
    setting = {"bcs": plate.bc, "control": boundary}
    periodic = mb.Periodic(
        mb.diffusion(plate.V), target={0: wanted, 1: (0, 0)}, period=1, **setting
    )
    stationary = mb.Elliptic(mb.diffusion(plate.V), target=wanted, **setting)
    assert solve(periodic).objective == pytest.approx(solve(stationary).objective, rel=3e-8)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("as_ufl", [False, True])
def test_a_moving_source(steady, as_ufl):
    plate = Plate(4, 0.5)
    clock, x = fem.Constant(plate.V.mesh, 0.0), ufl.SpatialCoordinate(plate.V.mesh)
    spot = x[0] * clock + x[1] * (1 - clock) if as_ufl else lambda x, t: x[0] * t + x[1] * (1 - t)
    profiles = [
        oracles.mass(plate.V) @ (plate.x[0] * t + plate.x[1] * (1 - t)) for t in plate.times
    ]
    u, cost, constraints = control(PENALTY, np.ones(1), rounds=1 if steady else 4)
    y, equations = plate.states(
        [(profiles[n] + profiles[n + 1]) / 2 * u[n % len(u)] for n in range(4)]
    )
    best = minimum(plate.tracking(y) + cost, constraints + equations)
    model = plate.model(
        target=wanted, control=mb.Actuators([spot]), time=clock, steady_control=steady
    )
    for solver in ("reduced", "minres"):
        assert_optimal(solve(model, solver=solver), best)


def test_a_steady_field_in_time():
    plate = Plate(3)
    weights, B = plate.lumped()
    (u,), cost, constraints = control(PENALTY, weights)
    y, equations = plate.states([B @ u] * 3)
    result = solve(plate.model(target=wanted, steady_control=True))
    assert_optimal(result, minimum(plate.tracking(y) + cost, constraints + equations))
    assert isinstance(result.control, fem.Function)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("give a target, or a final_target", {}),
        ("final_weight does not apply", {"target": 1, "final_weight": 2}),
        ("weight does not apply", {"final_target": 1, "weight": 2}),
        ("must not be negative", {"target": 1, "weight": lambda x: x[0] - 0.5}),
        ("zero everywhere", {"target": 1, "weight": 0}),
        ("sensor at .2, 2. is outside", {"target": 1, "observation": mb.Sensors([[2, 2]])}),
        ("sensors need", {"target": [1, 2], "observation": mb.Sensors(POINTS)}),
        ("needs 3 rows in time", {"target": np.ones((2, 3)), "observation": mb.Sensors(POINTS)}),
        (
            "every node of the control",
            {"target": 1, "control": mb.DirichletControl(lambda x: x[0] < 1e-9)},
        ),
    ],
)
def test_bad_input_is_named(message, options):
    with pytest.raises(mb.InputError, match=message):
        Plate(2).model(**options)


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    found, expected = run_parallel("jobs.py", ranks=3)
    assert found == pytest.approx(expected, rel=1e-7)
