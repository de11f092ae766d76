"""`Stationary` and `Transient`: derivatives, the field's benchmarks, and the linear models."""

import sys

import mbcontrol as mb
from mbcontrol.linalg.inverse import Inverse
import basix.ufl
import equations
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from equations import DG0, EXAMPLES, SELF, bump, left, square, unknowns
from support import ROOT, run_demo, run_parallel
from ufl import dx, grad, inner

sys.path.insert(0, str(ROOT / "demos"))
import materials
import semilinear
import stokes

LUMPED = dx(scheme="vertex", degree=1)


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def integral(integrand, grid):
    return fem.assemble_scalar(fem.form(integrand * dx(domain=grid, degree=6)))


def newton_steps(result):
    return sum(len(entry["krylov"]) for entry in result.history)


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"stokes"}))
def test_taylor_remainders_fall_at_orders_two_and_three(name):
    build, _, control = EXAMPLES[name]
    orders = mb.taylor_test(build(), control, step=0.4)
    assert orders["gradient"] == pytest.approx(2, abs=0.05)
    assert orders["hessian"] == pytest.approx(3, abs=0.1)


def test_taylor_remainders_of_a_functional_in_time_with_a_material():
    grid = square(4)
    (y, u, v), t = unknowns(grid, control=DG0), fem.Constant(grid, 0.0)
    F, cost = (u * inner(grad(y), grad(v)) - t * v) * dx, (1 + t) * u * y**3 * dx
    setting = {"end_time": 1, "steps": 3, "scheme": "crank-nicolson", "time": t, "mass": 2 + u}
    bcs = mb.dirichlet(y.function_space, left)
    model = mb.Transient(F, y, u, objective=cost, bcs=bcs, steady_control=True, **setting)
    orders = mb.taylor_test(model, 1.0)
    assert (orders["gradient"], orders["hessian"]) == pytest.approx((2, 3), abs=0.05)


@pytest.mark.slow
def test_three_ranks_agree_with_one():
    for name, (objective, rounded) in run_parallel("residuals.py", ranks=3).items():
        build, penalty, _ = EXAMPLES[name]
        result = solve(build(cells=4), penalty)
        assert objective == pytest.approx(result.objective, rel=1e-7), name
        if rounded is not None:
            assert rounded == pytest.approx(result.round().objective, rel=2e-2), name


def test_cubic_converges_at_second_order_in_steps_that_do_not_grow():
    penalty = mb.Quadratic(1e-3, -1, 1)
    results = [solve(semilinear.build_model(n, 1e-3, SELF), penalty) for n in (16, 32, 64)]
    misses = np.array([result.objective - 3.444792e-3 for result in results])
    assert misses[:-1] / misses[1:] == pytest.approx(4, rel=0.05)
    errors = np.array([semilinear.control_error(result.control) for result in results])
    assert (errors[:-1] / errors[1:] > 2**1.4).all()  # the kinks allow the order 3/2
    assert newton_steps(results[-1]) <= newton_steps(results[0]) <= 5


def test_exponential_source_of_maurer_and_mittelmann():
    def objective(cells):
        y, u, v = unknowns(square(cells))
        F = (inner(grad(y), grad(v)) - (ufl.exp(y) + u) * v) * dx + y * v * ufl.ds
        model = mb.Stationary(F, y, u, target=lambda x: bump(2 * x))
        return solve(model, mb.Quadratic(1e-3, -8, 9)).objective

    coarse, fine = objective(24), objective(48)
    assert fine + (fine - coarse) / 3 == pytest.approx(0.0788, abs=5e-5)


def test_bang_bang_control_of_casas_and_mateos():
    rod, jump = mesh.create_interval(SELF, 3072, [-1, 1]), 2**-9 / 3
    y, u, v = unknowns(rod, control=DG0)
    F = (inner(grad(y), grad(v)) + (y * abs(y) ** 3 - u) * v) * dx
    bcs, (x,) = mb.dirichlet(y.function_space), ufl.SpatialCoordinate(rod)
    u.interpolate(lambda x: np.sign(x[0] - jump))
    best = mb.Stationary(F, y, u, target=0, bcs=bcs).simulate()
    wanted, u.x.array[:] = u.x.array.copy(), 0
    z = best + 6 * x - 2 * jump - 4 * abs(best) ** 3 * (1 - x**2) * (jump - x)
    result = solve(mb.Stationary(F, y, u, target=z, bcs=bcs), mb.Quadratic(0, -1, 1))
    assert result.objective == pytest.approx(12.0073607, abs=1e-6)
    assert result.off_set <= (result.control.x.array != wanted).sum() <= 1


def test_potential_with_a_known_stationary_point():
    def miss(cells):
        grid = square(cells)
        (y, u, v), x = unknowns(grid, control=DG0), ufl.SpatialCoordinate(grid)
        w = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        best = 1 + sum(ufl.conditional(w**2 > level, 1, 0) for level in (3 / 8, 5 / 8))
        f = (2 * np.pi**2 + best) * w
        F = (inner(grad(y), grad(v)) + (u * y - f) * v) * dx(degree=4)
        model = mb.Stationary(F, y, u, target=w - 4e-3 * f, bcs=mb.dirichlet(y.function_space))
        result = solve(model, mb.Multibang([1, 2, 3], 1e-3))
        return abs(result.objective / 2.22724e-3 - 1), integral(abs(result.control - best), grid)

    (coarse, wrong), (fine, less_wrong) = miss(24), miss(48)
    assert fine < min(coarse / 3, 0.015)
    assert less_wrong < 0.6 * wrong


@pytest.mark.parametrize(("case", "known"), [("potential", 5.327744e-6), ("diffusion", 6.90760e-3)])
def test_several_materials(case, known, monkeypatch):
    solves, plain = [], Inverse.solve
    monkeypatch.setattr(Inverse, "solve", lambda *a, **k: solves.append(1) or plain(*a, **k))
    result = solve(materials.build_model(case, comm=SELF), mb.Multibang(*materials.CASES[case]))
    assert known * (1 - 1e-4) < result.objective <= known * (1 + 1e-5)
    assert result.details["stationarity"] <= 1e-4 * known
    assert len(solves) < 3000


def test_stokes_is_certified_and_meets_the_published_values():
    model = stokes.build_model(32, SELF)
    assert isinstance(model, mb.Stationary)
    r = model.residual(np.zeros((len(model.weights), 2)))
    assert model.inner(r, r) / 2 == pytest.approx(0.1784536, abs=1e-7)
    result = solve(model, mb.Quadratic(1e-5))
    assert result.objective == pytest.approx(0.0052941, rel=1e-2)  # theirs has a P2 control
    assert 0 < result.gap <= 1e-8 * result.objective
    velocity, pressure = ufl.split(result.state)
    grid = result.state.function_space.mesh
    assert abs(integral(pressure, grid)) < 1e-12
    assert integral((velocity - result.target) ** 2, grid) / 2 == pytest.approx(
        result.objective - 1e-5 / 2 * model.weights @ (result.values**2).sum(axis=1)
    )


@pytest.mark.parametrize("name", ["semilinear", "materials", "stokes"])
def test_demos(name, tmp_path):
    summary = run_demo(f"{name}.py", tmp_path, "--cells", 6)
    assert summary["status"] == "converged"
    assert (summary["gap"] is not None) == (name == "stokes")


@pytest.mark.parametrize("solver", ["minres", "direct", "reduced"])
def test_agrees_with_elliptic(solver):
    y, u, v = unknowns(square(10))
    V, penalty = y.function_space, mb.Multibang([-20, 0, 20], 1e-4)
    setting = {"target": bump, "bcs": mb.dirichlet(V, left, 0.2)}
    F = (inner(grad(y), grad(v)) - v) * dx - u * v * LUMPED
    ours = solve(mb.Stationary(F, y, u, **setting), penalty, solver=solver)
    theirs = solve(mb.Elliptic(mb.diffusion(V), load=v * dx, **setting), penalty)
    assert abs(ours.objective - theirs.objective) <= ours.gap + theirs.gap <= 3e-8 * ours.objective
    for name in ("state", "adjoint"):
        wanted = getattr(theirs, name).x.array
        assert getattr(ours, name).x.array == pytest.approx(wanted, abs=1e-3 * abs(wanted).max())


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("extra", ["nothing", "time", "cube"])
def test_agrees_with_parabolic(scheme, steady, extra):
    """A term that is zero makes the equation look as if it changed in time, or were nonlinear."""
    grid = square(5)
    (y, u, v), t, zero = unknowns(grid), fem.Constant(grid, 7.0), fem.Constant(grid, 0.0)
    V, penalty = y.function_space, mb.Quadratic(1e-3, 0, 8)
    y.interpolate(lambda x: x[0])
    setting = {"target": bump, "bcs": mb.dirichlet(V, left, lambda x, t: t * x[1]), "mass": 2.0}
    setting |= {"end_time": 0.5, "steps": 4, "scheme": scheme, "time": t, "steady_control": steady}
    F = (inner(grad(y), grad(v)) - t * v) * dx - u * v * LUMPED
    F += zero * {"nothing": y, "time": t * y, "cube": y**3}[extra] * v * dx
    ours = solve(mb.Transient(F, y, u, **setting), penalty)
    theirs = solve(mb.Parabolic(mb.diffusion(V), source=t * v * dx, initial=y, **setting), penalty)
    assert (ours.gap is None) == (extra == "cube")
    assert ours.objective == pytest.approx(theirs.objective, rel=3e-8)
    assert ours.state.values == pytest.approx(theirs.state.values, abs=1e-4)
    assert ours.adjoint.values == pytest.approx(theirs.adjoint.values, abs=1e-5)
    assert t.value == 7


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
def test_orders_in_time_with_data_that_depend_on_it(scheme, order):
    """y = x + sin t solves ∂ₜy − y″ + y³ = u + f for u = 0, and lies in the space."""
    rod = mesh.create_unit_interval(SELF, 3)
    (y, u, v), t = unknowns(rod), fem.Constant(rod, 0.0)
    exact = ufl.SpatialCoordinate(rod)[0] + ufl.sin(t)
    y.interpolate(lambda x: x[0])
    F = (inner(grad(y), grad(v)) + (y**3 - u - ufl.cos(t) - exact**3) * v) * dx
    bcs = mb.dirichlet(y.function_space, value=exact)
    errors = []
    for steps in (20, 40):
        model = mb.Transient(
            F, y, u, target=0, end_time=1, steps=steps, time=t, scheme=scheme, bcs=bcs
        )
        errors.append(abs(model.simulate().values[-1] - y.x.array - np.sin(1)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_stokes_in_time_is_certified_and_settles_at_the_stationary_flow():
    F, y, u, setting = equations.flow(inertia=False)
    W = y.function_space
    mass = inner(ufl.TrialFunctions(W)[0], ufl.TestFunctions(W)[0]) * dx
    model = mb.Transient(F, y, u, end_time=50, steps=10, mass=mass, **setting)
    settled = mb.Stationary(F, y, u, **setting).simulate()
    assert model.simulate().values[-1] == pytest.approx(settled.x.array, abs=1e-8)
    result = solve(model, mb.Quadratic(1e-2, -0.3, 0.3))
    assert 0 < result.gap <= 1e-8 * result.objective


@pytest.mark.parametrize("observed", ["gradient", "square"])
def test_the_objective_is_the_integral_of_what_is_observed(observed):
    grid = square(5)
    y, u, v = unknowns(grid, control=DG0)
    F = (inner(grad(y), grad(v)) + (y - u) * v) * dx
    quantity, z = (
        (grad, ufl.as_vector([1.0, 0.5])) if observed == "gradient" else (lambda y: y**2 + 1, 2.0)
    )
    u.x.array[:] = 1
    model = mb.Stationary(F, y, u, target=z, observed=quantity(y), observation=ufl.ds)
    result = solve(model, mb.Quadratic(1e-2))
    misfit = fem.assemble_scalar(fem.form((quantity(result.state) - z) ** 2 * ufl.ds))
    assert result.objective == pytest.approx(
        (misfit + 1e-2 * integral(result.control**2, grid)) / 2
    )
    assert (result.gap is None) == (observed == "square")


def test_tracking_written_as_an_objective_has_the_same_optimum():
    y, u, v = unknowns(square(6))
    F, z = (inner(grad(y), grad(v)) + (y + y**3 - u) * v) * dx, fem.Function(y.function_space)
    z.interpolate(bump)
    penalty, stated = mb.Multibang([-1, 0, 1], 0.3), {"objective": (y - z) ** 2 / 2 * dx}
    for options in ({}, {"total_variation": 1e-2, "rtol": 1e-4}):
        tracked = solve(mb.Stationary(F, y, u, target=z), penalty, **options)
        result = solve(mb.Stationary(F, y, u, **stated), penalty, **options)
        assert result.objective == pytest.approx(tracked.objective, rel=options.get("rtol", 1e-7))
        assert (result.gap, result.target) == (None, None)


def test_a_jump_in_the_state_is_not_taken_for_affine():
    y, u, v = unknowns(square(3))
    F = (inner(grad(y), grad(v)) + (y - u + ufl.conditional(y > 1, 1, 0)) * v) * dx
    assert not mb.Stationary(F, y, u, target=0).linear


def test_a_failed_state_solve_shortens_the_step():
    """−y″ = u eʸ has no solution beyond u = 3.51, and the first full steps go there."""
    y, u, v = unknowns(mesh.create_unit_interval(SELF, 16), control=DG0)
    F = (inner(grad(y), grad(v)) - u * ufl.exp(y) * v) * dx
    model = mb.Stationary(
        F, y, u, target=lambda x: np.sin(np.pi * x[0]), bcs=mb.dirichlet(y.function_space)
    )
    result = solve(model, mb.Quadratic(1e-5))
    assert result.state.x.array.max() == pytest.approx(1, abs=0.02)
    with pytest.raises(mb.NotConverged, match="state equation cannot be solved"):
        model.residual(np.full((16, 1), 5.0))
    found = {s: solve(model, mb.Quadratic(1e-2), solver=s).objective for s in model.solvers}
    for solver, objective in found.items():
        rtol = 1e-4 if solver == "splitting" else 1e-8
        assert objective == pytest.approx(found["reduced"], rel=rtol), solver


def test_the_users_functions_are_neither_changed_nor_read_again():
    grid = square(4)
    (y, u, v), k = unknowns(grid), fem.Constant(grid, 1.0)
    y.x.array[:], u.x.array[:] = 0.5, 2.0
    model = mb.Stationary((k * inner(grad(y), grad(v)) + (y**3 - u) * v) * dx, y, u, target=bump)
    first = solve(model, mb.Quadratic(1e-3))
    assert ({*y.x.array}, {*u.x.array}) == ({0.5}, {2.0})
    k.value = 9
    assert solve(model, mb.Quadratic(1e-3)).objective == pytest.approx(first.objective, rel=1e-8)


def test_a_control_on_a_region_or_a_submesh_or_everywhere_alike():
    grid = square(6)
    y, u, v = unknowns(grid, control=DG0)
    half = mb.Region(grid, 2, mesh.locate_entities(grid, 2, lambda x: x[0] < 0.51))
    own = fem.Function(fem.functionspace(mesh.create_submesh(grid, 2, half.entities)[0], DG0))
    rest, penalty = (inner(grad(y), grad(v)) + (y + y**3) * v) * dx, mb.Quadratic(1e-3)
    u.x.array[:] = 3  # kept outside the region
    on_region = solve(mb.Stationary(rest - u * v * dx, y, u, target=bump, control=half), penalty)
    F = rest - 3 * v * dx + half.integral((3 - own) * v)
    assert solve(mb.Stationary(F, y, own, target=bump), penalty).objective == pytest.approx(
        on_region.objective, rel=1e-7
    )
    with pytest.raises(mb.InputError, match="beyond the submesh"):
        mb.Stationary(rest - own * v * dx(domain=grid), y, own, target=bump).simulate()


def test_amplitudes_in_a_real_space_are_actuators():
    grid = square(4)
    y, u, v = unknowns(grid, control=basix.ufl.real_element("triangle", (2,)))
    profiles, penalty = list(ufl.SpatialCoordinate(grid)), mb.MultiSwitching(1e-2)
    F = (inner(grad(y), grad(v)) - (u[0] * profiles[0] + u[1] * profiles[1]) * v) * dx
    setting = {"target": lambda x, t: x[0] * t + x[1] * (1 - t), "end_time": 1, "steps": 6}
    ours = solve(mb.Transient(F, y, u, **setting), penalty)
    model = mb.Parabolic(mb.diffusion(y.function_space), control=mb.Actuators(profiles), **setting)
    assert ours.control == pytest.approx(solve(model, penalty).control, abs=1e-4)


def test_a_start_as_a_field_or_an_array_and_a_checkpoint(tmp_path):
    build, penalty, _ = EXAMPLES["quasilinear"]
    model, saved = build(), tmp_path / "checkpoint"
    best = solve(model, penalty)
    for start in (best.control, best.control.x.array, best.values, best):
        assert newton_steps(solve(model, penalty, start=start)) == 0
    for start in (0.5, lambda x: x[0], [build(cells=3)]):
        assert solve(model, penalty, start=start).objective == pytest.approx(best.objective)
    with pytest.raises(mb.InputError, match=r"start has shape \(3,\)"):
        solve(model, penalty, start=[1, 2, 3])
    with pytest.raises(mb.NotConverged):
        solve(build(), penalty, checkpoint=saved, max_steps=4)
    resumed = solve(build(), penalty, checkpoint=saved, resume=True)
    assert resumed.objective == pytest.approx(best.objective)


@pytest.mark.parametrize(
    "options", [{"ksp_type": "gmres", "pc_type": "gamg"}, {"snes_rtol": 1e-13}]
)
def test_the_users_options_reach_the_state_solver(options, capfd):
    model = equations.quasilinear(petsc_options=options | {"snes_view": None})
    orders = mb.taylor_test(model, 0.3, step=0.4)
    assert orders["gradient"] == pytest.approx(2, abs=0.05)
    assert "SNES Object" in capfd.readouterr().out


def test_multigrid_and_matrices_that_are_not_kept(monkeypatch):
    build, penalty, _ = EXAMPLES["radiating"]
    plain = solve(build(), penalty)
    monkeypatch.setattr("mbcontrol.models.residual.has_room_for", lambda *_: False)
    monkeypatch.setattr("mbcontrol.fem.space.Space.suits_factorisation", lambda *_: False)
    assert solve(build(), penalty, start=plain.values + 0.01).objective == pytest.approx(
        plain.objective
    )


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_other_units(scale):
    def objective(s):
        grid = square(6)
        (y, u, v), c = unknowns(grid), fem.Constant(grid, s)
        F = c**2 * (inner(grad(y), grad(v)) + (y**3 / c**2 - u * c**2) * v) * dx
        model = mb.Stationary(
            F, y, u, target=lambda x: s * bump(x), bcs=mb.dirichlet(y.function_space)
        )
        return solve(model, mb.Multibang(np.array([0, 10, 30]) / s, 1e-4 * s**4)).objective / s**2

    assert objective(scale) == pytest.approx(objective(1.0), rel=1e-7)


def test_bad_input_is_named_on_every_rank():
    for wanted, messages in run_parallel("bad_residuals.py", ranks=2).items():
        assert all(wanted in (message or "") for message in messages), messages
