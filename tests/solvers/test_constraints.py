"""Bounds on the state and budgets, against CVXPY and SciPy."""

import mbcontrol as mb
import cvxpy as cp
import equations
import numpy as np
import oracles
import pytest
import ufl
from dense_heat import Plate, assert_optimal, control, minimum, wanted
from dolfinx import fem, mesh
from equations import SELF
from scipy import optimize
from support import own

PENALTIES = {
    "multibang": mb.Multibang([-8, 0, 3, 6], 2e-3),
    "smooth": mb.Quadratic(1e-3),
    "sparse": mb.Sparse(1e-3, 2e-3),
    "l1": mb.L1(5e-3, -8, 6),
}
HALVES = [lambda x: x[1] <= 0.5, lambda x: x[1] >= 0.5]


def solve(model, penalty, constraints, **options):
    return mb.solve(model, penalty, constraints=constraints, verbose=False, **options)


def steps_of(result):
    return sum(len(entry["krylov"]) for entry in result.history)


def roof(x, t=1.0):
    return 0.4 + 0.3 * t * x[1]


def plate_problem(steps, penalty, state=True, budget=True):
    """The model, its constraints, and CVXPY's minimum and constraints."""
    plate = Plate(steps)
    weights, B = plate.lumped()
    u, cost, constraints = control(penalty, weights, rounds=steps or 1)
    y, equations = plate.states([B @ each for each in u])
    ours, theirs = [], []
    if state:
        ours.append(mb.StateBounds(-0.1, roof))
        times = plate.times[1:] if steps else [1.0]
        theirs.append(
            cp.hstack(
                [each - roof(plate.x, t) for each, t in zip(y[-len(u) :], times, strict=True)]
            )
            <= 0
        )
        constraints += [each >= -0.1 for each in y]
    if budget:
        ours.append(mb.Budget(upper=-0.4, weight=lambda x: x[0]))
        theirs.append(sum((weights * plate.x[0, plate.free]) @ each for each in u) / len(u) <= -0.4)
    best = minimum(plate.tracking(y) + cost, constraints + equations + theirs)
    return plate.model(target=wanted), ours, best, theirs


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("which", ["state", "budget", "both"])
def test_against_cvxpy(name, steps, which):
    model, constraints, best, theirs = plate_problem(
        steps, PENALTIES[name], which != "budget", which != "state"
    )
    result = solve(model, PENALTIES[name], constraints)
    assert_optimal(result, best)
    assert result.violation <= 1e-7
    fields = (
        getattr(each, "values", None) if steps else getattr(each, "x", None)
        for each in result.multipliers
    )
    prices = [
        price if rows is None else np.maximum(rows if steps else rows.array, 0).sum()
        for price, rows in zip(result.multipliers, fields, strict=True)
    ]
    assert prices == pytest.approx([np.sum(each.dual_value) for each in theirs], rel=1e-2, abs=1e-6)
    assert max(prices) > 1e-3


@pytest.mark.parametrize(
    ("steps", "solver"), [(0, "minres"), (0, "reduced"), (3, "reduced"), (3, "direct")]
)
def test_the_other_linear_solvers(steps, solver):
    model, constraints, best, _ = plate_problem(steps, PENALTIES["multibang"])
    result = solve(model, PENALTIES["multibang"], constraints, solver=solver)
    assert_optimal(result, best)
    assert (
        np.count_nonzero(~np.isin(result.values, [-8, 0, 3, 6]))
        == result.off_set
        < len(result.values)
    )


@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_all_steps_are_factorised_at_once(theta):
    plate, penalty = Plate(3, theta), PENALTIES["multibang"]
    weights, B = plate.lumped()
    u, cost, constraints = control(penalty, weights, rounds=3)
    y, equations = plate.states([B @ each for each in u])
    best = minimum(plate.tracking(y) + cost, constraints + equations)
    assert_optimal(solve(plate.model(target=wanted), penalty, [], solver="direct"), best)


def test_a_bound_that_a_nonlinear_state_never_meets_changes_nothing():
    model, penalty = equations.quasilinear(2), mb.Quadratic(0.1)
    bounded = solve(model, penalty, mb.StateBounds(upper=0.5))
    assert bounded.objective == pytest.approx(solve(model, penalty, []).objective, rel=1e-8)


def test_a_budget_beside_a_bound_costs_the_path_no_digits():
    V = fem.functionspace(mesh.create_unit_interval(SELF, 24), ("Lagrange", 1))
    model = mb.Parabolic(
        mb.diffusion(V, 0.1, reaction=1),
        target=lambda x, t: t * (1 + np.sin(6 * x[0] - 5 * t)),
        end_time=1,
        steps=20,
        control=mb.Actuators([lambda x, k=k: abs(6 * x[0] - k - 0.5) < 0.51 for k in range(6)]),
    )
    limits = [mb.StateBounds(upper=0.4), mb.Budget(upper=2.5)]
    result = solve(model, mb.MultiSwitching(1e-3), limits)
    assert result.gap <= 1e-8 * result.objective
    assert steps_of(result) <= 25


@pytest.mark.parametrize("steps", [0, 3])
def test_a_penalty_of_ones_own_and_the_splitting(steps):
    model, constraints, best, _ = plate_problem(steps, PENALTIES["multibang"])
    assert_optimal(solve(model, own(PENALTIES["multibang"]), constraints), best)
    model, constraints, best, _ = plate_problem(steps, mb.Quadratic(0.1, -8, 6), state=False)
    assert_optimal(
        solve(model, mb.Quadratic(0.1, -8, 6), constraints, solver="splitting"), best, 1e-6
    )


@pytest.mark.parametrize(
    "penalty",
    [
        mb.MultiSwitching(1e-2),
        mb.Switching(1e-2, 1e-2),
        mb.Multibang([[0, 0], [4, 0], [0, 4]], 1e-3),
    ],
    ids=repr,
)
@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_heaters_with_a_final_target_a_limit_and_an_exact_budget(penalty, theta):
    plate = Plate(6, theta)
    B = np.column_stack(
        [oracles.mass(plate.V, oracles.tagged(plate.V, half)).sum(axis=1) for half in HALVES]
    )
    u, cost, constraints = control(penalty, np.ones(1), 2, 6)
    y, equations = plate.states([B @ each for each in u])
    hot = plate.x[0] > 0.7
    constraints += [each[hot] <= 0.9 for each in y] + [sum(each @ [1, 2] for each in u) / 6 == 1.5]
    best = minimum(plate.distance(y[-1], wanted(plate.x, 2.0)) + cost, constraints + equations)
    model = plate.model(final_target=lambda x: wanted(x, 2.0), control=mb.Actuators(HALVES))
    limits = [mb.StateBounds(upper=0.9, where=lambda x: x[0] > 0.7), mb.Budget(1.5, 1.5, [1, 2])]
    result = solve(model, penalty, limits)
    assert_optimal(result, best)
    assert result.multipliers[0].values.max() > 0
    assert (result.control @ [1, 2]).mean() == pytest.approx(1.5, rel=1e-7)


def test_bounds_for_each_component():
    V = oracles.square(4, (2,))
    a, bcs, penalty = (
        mb.elasticity(V, 2.0, 0.3),
        [mb.dirichlet(V, equations.left)],
        mb.Quadratic(1e-2, -1, 1),
    )
    target, x = lambda x: [x[0], x[0] * x[1]], V.tabulate_dof_coordinates()
    S, d, weights = oracles.elliptic(V, a, target, bcs)
    u = cp.Variable((len(weights), 2))
    y = np.linalg.solve(oracles.root(oracles.mass(V)), S) @ cp.vec(u, order="C")
    costs, constraints = oracles.cost_of(penalty)(u)
    objective = cp.sum_squares(S @ cp.vec(u, order="C") - d) / 2 + weights @ costs
    best = minimum(objective, [*constraints, y[1::2] <= 0.1 * x[:, 0], y[::2] >= -0.01])
    bounds = mb.StateBounds([-0.01, None], [np.inf, lambda x: 0.1 * x[0]])
    assert_optimal(solve(mb.Elliptic(a, target=target, bcs=bcs), penalty, bounds), best)


def cubic():
    y, u, v = equations.unknowns(equations.square(4))
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (5 * y**3 - u) * v) * ufl.dx
    return mb.Stationary(F, y, u, target=wanted, bcs=mb.dirichlet(y.function_space, equations.left))


def test_a_nonlinear_model_against_slsqp():
    model = cubic()
    result = solve(
        model, mb.Quadratic(1e-3, -8, 8), [mb.StateBounds(upper=0.7), mb.Budget(upper=1.5)]
    )
    w, z = model.weights, result.target.x.array

    def objective(u):
        r = model.residual(u[:, None])
        return model.inner(r, r) / 2 + 5e-4 * w @ u**2, w * (
            model.adjoint(u[:, None], r)[:, 0] + 1e-3 * u
        )

    def room(u):
        return np.append(0.7 - z - model.residual(u[:, None]).ravel(), 1.5 - w @ u)

    settings = {"bounds": [(-8, 8)] * len(w), "options": {"ftol": 1e-13, "maxiter": 500}}
    start = 0.9 * result.values[:, 0]
    best = optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room},
        **settings,
    )
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert result.violation <= 1e-6 * 0.7
    assert min(entry["multiplier"] for entry in result.details["constraints"]) > 1e-4


def test_a_volume_of_material_and_a_limit_in_time():
    result = solve(equations.compliance(), mb.Multibang([1, 4], 1e-4), mb.Budget(upper=2.0))
    assert result.problem.model.weights @ result.values[:, 0] == pytest.approx(2, rel=1e-6)
    result = solve(equations.radiating(), mb.Quadratic(1e-3, 0, 8), mb.StateBounds(upper=1.5))
    assert result.state.values.max() == pytest.approx(1.5, abs=1e-6 * 0.5)


def test_a_bound_on_the_velocity_of_a_mixed_state():
    result = solve(
        equations.navier_stokes(inertia=False),
        mb.Quadratic(1e-3),
        mb.StateBounds([-0.1, None, None]),
    )
    assert result.state.sub(0).sub(0).collapse().x.array.min() == pytest.approx(-0.1, abs=1e-6)
    assert 0 < result.gap <= 1e-8 * result.objective


def test_budgets_on_the_other_models():
    pulses = mb.Bloch([0.1], [[1, 0, 0]], end_time=2, steps=20)
    result = solve(pulses, mb.Quadratic(0.1, -1, 1), mb.Budget(lower=0.5, weight=[1, 0]))
    assert result.control[:, 0].mean() * 2 == pytest.approx(0.5, rel=1e-6)
    V = oracles.square(3)
    for collocation in (None, 4):
        setting = {"target": {0: 1.0, 1: (1.0, 0.0)}, "period": 2, "collocation": collocation}
        model = mb.Periodic(mb.diffusion(V, reaction=1.0), **setting)
        result = solve(model, mb.Quadratic(1e-2, -3, 3), mb.Budget(upper=1.0))
        assert result.state.cos(0).x.array == pytest.approx(0.5, abs=1e-4)
        assert 0 < result.gap <= 1e-8 * result.objective


@pytest.mark.parametrize("make", [lambda penalty: penalty, own], ids=["built-in", "own"])
@pytest.mark.parametrize("case", ["state", "budget", "actuator", "both", "pinned"])
def test_constraints_that_cannot_be_met(make, case):
    plate, penalty, options = Plate(), mb.Multibang([0, 1], 1e-3), {}
    right = lambda x: x[0] > 0.7  # noqa: E731
    idle = plate.model(target=0).simulate().x.array  # the strongest control doubles the source
    if case == "actuator":  # any strength is allowed, but it cannot shape the state
        penalty, options = mb.Quadratic(1e-3), {"control": mb.Actuators([None])}
    constraints, least = {
        "state": (mb.StateBounds(lower=2, where=right), 2 - (2 * idle[right(plate.x)].min() - 0.2)),
        "budget": (mb.Budget(lower=3), 3 - 0.875),
        "actuator": (mb.StateBounds(0.99, 1.0, where=lambda x: x[0] > 0.2), None),
        "both": ([mb.StateBounds(lower=1.0, where=right), mb.Budget(upper=0.1)], None),
        "pinned": (mb.StateBounds(lower=0.3), 0.1),
    }[case]
    with pytest.raises(mb.NotConverged, match="no control meets the constraints") as stop:
        solve(plate.model(target=wanted, **options), make(penalty), constraints)
    result = stop.value.result
    assert (result.status, steps_of(result) < 100) == ("infeasible", True)
    if least is None:
        assert result.violation > 0.01
    else:
        assert result.violation == pytest.approx(least, rel=1e-3)


def test_a_nonlinear_model_that_cannot_meet_its_bound():
    with pytest.raises(mb.NotConverged, match="no control near") as stop:
        solve(
            cubic(), mb.Quadratic(1e-3, 0, 1), mb.StateBounds(lower=1, where=lambda x: x[0] > 0.7)
        )
    assert stop.value.result.values == pytest.approx(1)


@pytest.mark.parametrize(
    ("kelvin", "watts", "offset"), [(1e-6, 1e8, 0), (1e5, 1e-7, 0), (1, 1, 293)]
)
def test_other_units(kelvin, watts, offset):
    def objective(kelvin, watts, offset):
        V = oracles.square(8)
        setting = {
            "target": lambda x: offset + kelvin * wanted(x),
            "bcs": mb.dirichlet(V, equations.left, offset),
        }
        model = mb.Elliptic(mb.diffusion(V, watts / kelvin), **setting)
        penalty = mb.Multibang(watts * np.array([-8, 0, 6]), 2e-3 * (kelvin / watts) ** 2)
        limits = [mb.StateBounds(upper=offset + 0.7 * kelvin), mb.Budget(upper=1.5 * watts)]
        return solve(model, penalty, limits).objective / kelvin**2

    assert objective(kelvin, watts, offset) == pytest.approx(objective(1, 1, 0), rel=3e-8)


@pytest.mark.parametrize("make", [lambda penalty: penalty, own], ids=["built-in", "own"])
def test_resuming(make, tmp_path):
    model, constraints, best, _ = plate_problem(3, PENALTIES["multibang"])
    penalty, saved = make(PENALTIES["multibang"]), {"checkpoint": tmp_path / "saved"}
    whole = steps_of(solve(model, penalty, constraints))
    with pytest.raises(mb.NotConverged) as stop:
        solve(model, penalty, constraints, max_steps=2 * whole // 3, **saved)
    first = stop.value.result.history
    for other in (constraints[:1], [constraints[0], mb.Budget(upper=-0.4)], []):
        with pytest.raises(mb.InputError, match="the constraint differs"):
            solve(model, penalty, other, resume=True, **saved)
    result = solve(model, penalty, constraints, resume=True, **saved)
    assert_optimal(result, best)
    assert result.history[len(first)]["violation"] < first[0]["violation"] / 10
    if penalty is PENALTIES["multibang"]:  # the central path goes on as if it had not stopped
        assert steps_of(result) <= whole + 2


@pytest.mark.parametrize(
    ("message", "constraints"),
    [
        ("lower or an upper", lambda: mb.StateBounds()),
        ("lower or an upper", lambda: mb.Budget()),
        ("must be one number", lambda: mb.Budget(upper=[1, 2])),
        ("lies above", lambda: mb.StateBounds(1, lambda x: 2 * x[0])),
        ("lies above", lambda: mb.Budget(2, 1)),
        ("2 entries", lambda: mb.StateBounds([1, 2])),
        ("no finite bound", lambda: mb.StateBounds(upper=np.inf)),
        ("does not depend on the control", lambda: mb.Budget(upper=1, weight=0)),
        ("must be StateBounds or Budgets", lambda: [(0, 1)]),
    ],
)
def test_bad_input_is_named(message, constraints):
    with pytest.raises(mb.InputError, match=message):
        solve(Plate().model(target=1), mb.Quadratic(1), constraints())
