"""Systems of ODEs, whose steps are evaluated all at once."""

import json
from contextlib import contextmanager
from functools import cache

import mbcontrol as mb
from mbcontrol.fem import tape
from mbcontrol.fem.batched import BatchedTerm, batched
from mbcontrol.fem.terms import Term
from mbcontrol.operators.batched_steps import BatchedSteps
from mbcontrol.operators.residual_steps import ResidualSteps
from mpi4py import MPI
import numpy as np
import ode_systems as odes
import pytest
import ufl
from dolfinx import fem, mesh
from ode_systems import ON_OR_OFF, unknowns
from scipy import integrate, optimize
from support import ROOT, run
from ufl import dx

batched_outcome = cache(odes.outcome)


@contextmanager
def step_by_step():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mbcontrol.models.batching._MOST_STATES", 0)
        yield


@pytest.fixture
def snes_steps(monkeypatch):
    """The rows that SNES has been given."""
    rows, step = [], ResidualSteps._step
    monkeypatch.setattr(ResidualSteps, "_step", lambda *a: rows.append(a[-1]) or step(*a))
    return rows


def is_batched(model):
    return isinstance(getattr(model, "_steps", None), BatchedSteps)


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def kkt_matrices(model, u, loads):
    """Dense, from the blocks that are not optional and from those that are."""
    space, steps, is_controlled, blocks, *_ = model.linearisation(u, loads)
    sizes = {"state": space.size, "adjoint": space.size, "control": len(is_controlled)}
    starts = dict(zip(sizes, steps * space.size * np.arange(3), strict=True))
    matrices = np.zeros((2, *[starts["control"] + u.size] * 2))
    for row, column, matrix, factor, is_optional in blocks:
        if min(row.step, column.step) >= 0:
            block = factor * matrix.rows().toarray()
            i, j = (
                slice(first := starts[part.field] + part.step * sizes[part.field], first + count)
                for part, count in zip((row, column), block.shape, strict=True)
            )
            matrices[int(is_optional), i, j] += block
            matrices[int(is_optional), j, i] += block.T * (row != column)
    return matrices


def derivatives(model):
    rng = np.random.default_rng(0)
    u, direction = 0.5 * rng.random((2, *model.first_control().shape))
    r, states = model.residual_and_states(u)
    loads, curvatures = rng.random((2, *states.shape))
    return [
        r,
        states,
        model.functional(u),
        model.functional_gradient(u),
        *model.tangent_and_states(u, direction),
        model.adjoint_with_loads(u, rng.random(r.shape), loads),
        model.hessian_with_loads(u, direction, loads, curvatures),
        kkt_matrices(model, u, loads),
    ]


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("build", [odes.driven, odes.algebraic, odes.fitted])
@pytest.mark.mostly_slow(2)
def test_all_derivatives_are_those_of_the_march(build, steps):
    with step_by_step():
        slow = build(steps)
    fast = build(steps)
    assert is_batched(fast) and not is_batched(slow)
    for found, expected in zip(derivatives(fast), derivatives(slow), strict=True):
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-11)


@pytest.mark.parametrize("build", [odes.driven, odes.algebraic, odes.fitted])
def test_the_derivatives_pass_the_taylor_test(build):
    orders = mb.taylor_test(build())
    assert orders["gradient"] == pytest.approx(2, abs=0.1)
    assert orders["hessian"] == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize("name", odes.PROBLEMS)
@pytest.mark.mostly_slow(2)
def test_the_optimum_is_that_of_the_march(name):
    with step_by_step():
        expected = odes.outcome(name)
    assert batched_outcome(name) == pytest.approx(expected, rel=1e-7)


def test_three_tanks_need_no_snes(snes_steps):
    """Ipopt finds this value for the same scheme."""
    result = solve(odes.three_tanks(), mb.Multibang(np.eye(3), 1.0, costs=[0, 0, 0]))
    assert result.objective == pytest.approx(8.777456656, abs=1e-8)
    assert not snes_steps
    assert result.objective < result.round().objective < 1.01 * result.objective


def test_a_linear_system_has_a_gap_and_the_optimum_of_least_squares():
    steps, tau, A = 20, 0.3, np.array([[0, 1], [-1, -0.1]])
    left, right = np.eye(2) - tau / 2 * A, np.eye(2) + tau / 2 * A
    responses = [np.zeros((2, steps))]
    for load in np.eye(steps):
        responses.append(np.linalg.solve(left, right @ responses[-1] + np.outer([0, tau], load)))
    roots = np.sqrt(tau * np.r_[0.5, np.ones(steps - 1), 0.5])[:, None]
    rows = np.vstack([*(roots[:, None] * responses), np.sqrt(0.01 * tau) * np.eye(steps)])
    aims = np.r_[(roots * [0.6, 0]).ravel(), np.zeros(steps)]
    best = optimize.lsq_linear(rows, aims, (0, 0.55), method="bvls")
    model = odes.oscillator(steps)
    assert is_batched(model)
    result = solve(model, mb.Quadratic(0.01, 0, 0.55))
    assert result.objective - result.gap <= best.cost + 1e-14
    assert result.objective == pytest.approx(best.cost, rel=1e-8)


def test_many_periods_from_a_constant_guess(snes_steps):
    states = odes.fishing(10_000, end_time=40).simulate().values
    exact = integrate.solve_ivp(
        lambda _, x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)],
        (0, 40),
        [0.5, 0.7],
        t_eval=np.linspace(0, 40, 10_001),
        rtol=1e-10,
        atol=1e-10,
    )
    assert np.abs(states - exact.y.T).max() < 2e-4
    assert not snes_steps


@pytest.mark.parametrize("units", [(1e-9, 1e9), (1e12, 1e12)])
def test_units_change_nothing(units, snes_steps):
    plain, scaled = (solve(odes.fishing(units=each), ON_OR_OFF) for each in ((1.0, 1.0), units))
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-9)
    assert not snes_steps


def test_a_bistable_system_stays_on_its_branch():
    """Each long step of y′ = y − y³ + u has three roots. Earlier paths lead towards the others."""
    y, u, v = unknowns(1.0)
    model = mb.Transient((y**3 - y - u) * v * dx, y, u, target=1.0, end_time=400, steps=20)
    assert model.residual_and_states(np.full((20, 1), -1.0))[1].max() < 0
    for controls in np.random.default_rng(2).uniform(-0.35, 0.35, (16, 20, 1)):
        expected = [1.0]
        for control in controls[:, 0]:
            expected.append(np.roots([20, 0, -19, -expected[-1] - 20 * control]).real.max())
        states = model.residual_and_states(controls)[1]
        assert states[:, 0] == pytest.approx(expected[1:], rel=1e-12)


def test_an_algebraic_unknown_may_jump_without_snes(snes_steps):
    odes.algebraic(40).residual(np.random.default_rng(0).uniform(-3, 3, (40, 1)))
    assert not snes_steps


def test_snes_takes_over_where_full_steps_diverge(snes_steps):
    y, u, v = unknowns(5.0)
    model = mb.Transient((100 * ufl.atan(y) - u) * v * dx, y, u, target=1.0, end_time=20, steps=20)
    states = model.simulate().values[:, 0]
    assert np.diff(states) + 100 * np.arctan(states[1:]) == pytest.approx(0, abs=1e-13)
    assert snes_steps == [1]


def test_tanks_fill_from_empty():
    """The slope of an outflow √y is infinite at the start."""
    y, u, v = unknowns([0.0, 0.0])
    u.x.array[:], flows = 1, [ufl.sqrt(each) for each in y]
    F = ((flows[0] - u) * v[0] + (flows[1] - flows[0]) * v[1]) * dx
    levels = mb.Transient(F, y, u, target=[1, 1], end_time=5, steps=50).simulate().values
    rates = -np.diff(np.sqrt(levels[1:]), prepend=1)
    assert np.diff(levels, axis=0) == pytest.approx(0.1 * rates, abs=1e-14)


def test_a_control_in_dg0_on_one_cell_is_a_real_one():
    y, real, v = unknowns(0.5)
    cellwise = fem.Function(fem.functionspace(y.function_space.mesh, ("DG", 0)))
    objectives = []
    for u in (real, cellwise):
        model = mb.Transient((y**2 - u) * v * dx, y, u, target=0.8, end_time=1, steps=5)
        assert is_batched(model)
        objectives.append(solve(model, mb.Quadratic(0.01)).objective)
    assert objectives[1] == pytest.approx(objectives[0], rel=1e-10)


def test_a_step_without_a_solution_is_named():
    """The step y − y²/10 = y₀ has no root once y₀ > 2.5, which is so at t = 1.5."""
    y, u, v = unknowns(0.5)
    model = mb.Transient(-(y**2 + u) * v * dx, y, u, target=0.8, end_time=4, steps=40)
    with pytest.raises(mb.InputError, match=r"cannot be solved in the step to t = 1\.6"):
        model.simulate()


def test_an_unknown_without_an_equation_is_refused():
    y, u, v = unknowns([0.0, 0.0])
    mass = ufl.TrialFunction(y.function_space)[0] * v[0] * dx
    F = (y[0] ** 3 - u) * v[0] * dx
    with pytest.raises(mb.InputError, match="nothing holds"):
        solve(mb.Transient(F, y, u, mass=mass, target=[1, 1], end_time=1, steps=3), None)


def test_the_final_check_finds_a_wrong_evaluation(monkeypatch):
    monkeypatch.setitem(tape._FUNCTIONS, ufl.classes.Exp, lambda x: 1.001 * np.exp(x))
    with pytest.raises(mb.NotConverged, match="does not satisfy the equation"):
        solve(odes.fitted(), mb.Quadratic(0.01))


def test_a_checkpoint_resumes(tmp_path):
    options = {"checkpoint": tmp_path / "checkpoint"}
    with pytest.raises(mb.NotConverged):
        solve(odes.fishing(), ON_OR_OFF, max_steps=4, **options)
    resumed = solve(odes.fishing(), ON_OR_OFF, resume=True, **options)
    assert resumed.objective == pytest.approx(solve(odes.fishing(), ON_OR_OFF).objective, rel=1e-8)


def test_what_numpy_cannot_evaluate_is_assembled():
    """Each variant is the same problem: ∫ 2x dx = 1, and the boundary has two points."""
    y, u, v = unknowns(0.5)
    x, F = ufl.SpatialCoordinate(y.function_space.mesh)[0], (y**2 - u) * v

    def model(F, cost=u**2 * dx, **options):
        return mb.Transient(F, y, u, objective=cost, target=0.8, end_time=1, steps=3, **options)

    expected = solve(model(F * dx), None).objective
    for variant, batches in (
        (model(2 * x * F * dx), False),
        (model(F / 2 * ufl.ds), False),
        (model(F * dx, petsc_options={"snes_max_it": 40}), False),
        (model(F * dx, 2 * x * u**2 * dx), True),
    ):
        assert is_batched(variant) == batches
        assert solve(variant, None).objective == pytest.approx(expected, rel=1e-10)


def test_every_operator_agrees_with_the_form_compiler():
    grid = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 3]], [2, 1])
    y, u, v = unknowns([0.1, 0.2, 0.3], (), grid=grid)
    (a, b, c), A = y, fem.Constant(grid, np.arange(9.0).reshape(3, 3))
    names = "sqrt exp ln cos sin tan cosh sinh tanh acos asin atan erf sign"
    scalar = sum(k * getattr(ufl, name)(a * b) for k, name in enumerate(names.split(), 1))
    scalar += ufl.atan2(a, u) + a**u + abs(a - b) + ufl.max_value(a, c) / ufl.min_value(b, u)
    either = ufl.Or(ufl.And(a < b, ufl.Not(c >= u)), ufl.And(ufl.eq(a, b), ufl.ne(a, c)))
    B, z = ufl.outer(y, y) + ufl.Identity(3), ufl.variable(c)
    vector = ufl.conditional(either, ufl.inv(B) * A.T * y, ufl.cross(y, A * y)) + scalar * y
    vector += (
        ufl.diff(z**3, z)
        * ufl.det(B)
        * ufl.conditional(a <= c, 1, ufl.conditional(a > u, b, 0))
        * y
    )
    single = Term(ufl.inner(vector, v) * dx, grid, {"state": y, "control": u}, "F")
    rows = np.random.default_rng(0).uniform(0.1, 0.9, (12, 4))
    values = {"state": rows[:, :3], "control": rows[:, 3:]}
    term = batched(single)
    assert isinstance(term, BatchedTerm)
    vectors, matrices = term.vector(values), term.derivative("state").matrix(values).blocks
    for k, row in enumerate(rows):
        at = {"state": row[:3], "control": row[3:]}
        assert vectors[k] == pytest.approx(single.vector(at), rel=1e-12)
    for j, shift in enumerate(1e-6 * np.eye(3)):
        ahead, behind = (term.vector(values | {"state": rows[:, :3] + s}) for s in (shift, -shift))
        assert matrices[:, :, j] == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-5)
    bessel = Term(ufl.bessel_J(1, a) * v[0] * dx, grid, single.variables, "F")
    assert batched(bessel) is bessel


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    job = run(ROOT / "tests/mpi/odes.py", ranks=3, timeout=120)
    found = json.loads(job.stdout.splitlines()[-1])
    assert found["marches"] == 0
    for name in odes.ON_RANKS:
        assert found[name] == pytest.approx(batched_outcome(name), rel=1e-7)
    y, u, v = unknowns(0.5)
    model = mb.Transient((y**2 - u) * v * dx, y, u, target=0.8, end_time=1, steps=5)
    assert found["cells"] == pytest.approx([solve(model, mb.Quadratic(0.01)).objective], rel=1e-9)
    assert ["t = 1.6" in error for error in found["errors"]] == [True] * 3
