"""The gap is a bound where solves lose digits, and a solve keeps the best that it has found."""

import signal
from fractions import Fraction

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import oracles
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu


def assembled(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().tocsr()


def exact_solution(A, b):
    """Refined with residuals in rational numbers."""
    factor, x = splu(A.tocsc()), np.zeros(len(b), dtype=object)
    entries = np.array([Fraction(entry) for entry in A.data])
    for _ in range(6):
        defect = [*map(Fraction, b)] - np.add.reduceat(entries * x[A.indices], A.indptr[:-1])
        x += [*map(Fraction, factor.solve(defect.astype(float)))]
    return x


def least_squares(V, a, load, profiles, target, alpha, bcs=()):
    """The best amplitudes without bounds, and their objective."""
    fixed = [dof for bc in bcs for dof in bc.dof_indices()[0]]
    free = np.setdiff1d(np.arange(len(fem.Function(V).x.array)), fixed)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A, M = (assembled(form)[free][:, free] for form in (a, ufl.inner(y, v) * ufl.dx))
    idle, *images = (
        exact_solution(A, fem.assemble_vector(fem.form(form)).array[free])
        for form in (load, *(ufl.inner(profile, v) * ufl.dx for profile in profiles))
    )
    S, d = np.column_stack(images).astype(float), (Fraction(target) - idle).astype(float)
    u = np.linalg.solve(S.T @ M @ S + alpha * np.eye(len(profiles)), S.T @ M @ d)
    return u, ((S @ u - d) @ M @ (S @ u - d) + alpha * u @ u) / 2


def warm_plate(ambient, solver):
    plate = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.1, 0.1]], [40, 40])
    V = fem.functionspace(plate, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
    a, profiles = mb.diffusion(V, 390.0) + 12 * y * v * ufl.ds, [10 * x[0], 1 - 10 * x[0]]
    load, target = fem.Constant(plate, 12.0 * ambient) * v * ufl.ds, ambient + 2.0**-8
    model = mb.Elliptic(a, target=target, load=load, control=mb.Actuators(profiles))
    result = mb.solve(model, mb.Quadratic(1e-14, 0, 50), solver=solver, rtol=1e-11, verbose=False)
    return result, *least_squares(V, a, load, profiles, target, 1e-14)


@pytest.mark.parametrize("solver", ["minres", "reduced"])
@pytest.mark.mostly_slow(2)
def test_millikelvins_above_room_temperature(solver):
    (cold, *_), (warm, best, least) = (warm_plate(ambient, solver) for ambient in (0.0, 293.15))
    assert warm.objective == pytest.approx(least, rel=1e-8, abs=0)
    assert warm.control[0] == pytest.approx(best, rel=1e-5)
    # The two are one problem, but for rounding in their matrices.
    assert abs(warm.objective - cold.objective) <= warm.gap + cold.gap < 1e-4 * least
    assert warm.details["rounding_floor"] == warm.gap


def slender_beam(solver):
    beam = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 2**-8]], [600, 2])
    V = fem.functionspace(beam, ("Lagrange", 1, (2,)))
    x, v = ufl.SpatialCoordinate(beam), ufl.TestFunction(V)
    a, bcs = mb.elasticity(V, 7e10, 0.33), [mb.dirichlet(V, lambda x: x[0] == 0)]
    load = -2.7e4 * v[1] * ufl.dx
    profiles = [ufl.as_vector([0, x[0] ** 3]), ufl.as_vector([0, 1 - x[0]])]
    model = mb.Elliptic(a, target=0, load=load, bcs=bcs, control=mb.Actuators(profiles))
    result = mb.solve(
        model, mb.Quadratic(1e-21, -1e6, 1e6), solver=solver, rtol=1e-11, verbose=False
    )
    return result, *least_squares(V, a, load, profiles, 0.0, 1e-21, bcs)


@pytest.mark.parametrize("solver", ["minres", "reduced"])
@pytest.mark.mostly_slow(2)
def test_a_slender_beam(solver):
    result, best, least = slender_beam(solver)
    assert abs(result.objective - least) <= result.gap < 1e-4 * least
    assert result.control[0] == pytest.approx(best, rel=1e-6)


def reachable(kind):
    """A model whose target the control 0.4 meets exactly."""
    V = oracles.square(8)
    a, bcs, heat = mb.diffusion(V), [mb.dirichlet(V)], [0.4 * ufl.TestFunction(V) * ufl.dx]
    if kind == "distributed":
        target = mb.Elliptic(a, target=0, bcs=bcs, load=heat).simulate()
        return mb.Elliptic(a, target=target, bcs=bcs)
    setting = {"end_time": 1, "steps": 20, "bcs": bcs}
    target = mb.Parabolic(a, target=0, source=heat, **setting).simulate()
    return mb.Parabolic(a, target=target, control=mb.Actuators([ufl.dx]), **setting)


@pytest.mark.parametrize("alpha", [0, 1e-15, 1e-12, 1e-9])
@pytest.mark.parametrize("kind", ["distributed", "heater"])
def test_a_target_that_can_be_met_exactly(kind, alpha):
    model = reachable(kind)
    idle = model.residual(0 * model.weights[:, None])
    for solver in set(model.solvers) - {"splitting"}:
        penalty = mb.Multibang([0, 1], 1.0, costs=[0, alpha])
        result = mb.solve(model, penalty, solver=solver, max_steps=2000, verbose=False)
        cost = 0.4 * alpha * model.weights.sum()  # of the control that meets it
        assert result.objective - result.gap <= cost * (1 + 1e-14)
        assert result.gap <= 1e-8 * cost + 1e-13 * model.inner(idle, idle)
        assert np.allclose(result.values, 0.4, atol=1e-3 + 1e6 * alpha)


@pytest.mark.parametrize("height", [0, 1e-30, 1e-15, 1e-10])
def test_a_target_that_is_lost_in_the_rounding_of_the_control(height):
    V = oracles.square(4)
    heaters = mb.Actuators([lambda x: x[0] <= 0.5, lambda x: x[0] >= 0.5])
    model = mb.Elliptic(mb.diffusion(V, reaction=1.0), target=height, control=heaters)
    values = [[0.7, 0.3], [-0.7, 0.3], [0.1, -0.9], [-0.3, -0.3]]
    for solver in ("reduced", "minres"):
        result = mb.solve(model, mb.Multibang(values, 1, costs=[0] * 4), solver=solver)
        assert result.objective <= result.gap < 1e-26
        assert np.allclose(result.control, height, rtol=0, atol=1e-13)


def test_a_tolerance_below_rounding_error_is_met_at_the_floor(capsys):
    V = oracles.square(8)
    model = mb.Elliptic(mb.diffusion(V), target=lambda x: x[0], bcs=[mb.dirichlet(V)])
    for solver in ("minres", "reduced"):
        result = mb.solve(model, mb.Multibang([0, 5, 20], 1e-4), solver=solver, rtol=1e-30)
        assert 1e-16 < result.gap / result.objective < 1e-12
        assert "round-off allows no less" in capsys.readouterr().out


@pytest.mark.parametrize("solver", mb.Elliptic.solvers)
def test_each_gap_of_the_history_is_a_bound(solver, capsys):
    model, penalty = reachable("distributed"), mb.Multibang([0, 1], 1e-5)
    least = mb.solve(model, penalty, rtol=1e-12, verbose=False).objective
    before = np.inf
    for steps in (3, 6, 9, 12):
        with pytest.raises(mb.NotConverged) as failure:
            mb.solve(model, penalty, solver=solver, max_steps=steps, rtol=1e-14)
        result = failure.value.result
        assert least <= result.objective <= min(least + result.gap, before)
        assert all(abs(entry["objective"] - least) <= entry["gap"] for entry in result.history)
        assert " gap " not in capsys.readouterr().out
        before = result.objective + result.gap  # Newton's iterates do not descend one by one


def test_a_schedule_that_goes_too_far_keeps_its_best_control():
    model, penalty = reachable("heater"), mb.Multibang([0, 1], 1e-6)
    best = mb.solve(model, penalty, verbose=False)
    gammas = [10.0**-k for k in range(3, 12)] + [1e-3]
    with pytest.raises(mb.NotConverged) as failure:
        mb.solve(model, penalty, gammas=gammas, verbose=False)
    assert failure.value.result.objective == pytest.approx(best.objective, rel=1e-6)


class Resistors(mb.Model):
    """Resistors side by side under one voltage, whose currents are measured."""

    components = 1

    def __init__(self, linear):
        self.linear, self.weights, self.seen = linear, np.full(8, 1 / 8), []
        self.wanted = np.linspace(0.2, 1.1, 8)[:, None]

    def residual(self, u):
        self.seen.append(u)
        return (u / 3 if self.linear else 1 / u) - self.wanted

    def tangent(self, u, direction):
        self.seen.append(u)
        return direction / (3 if self.linear else -(u**2))

    def adjoint(self, u, r):
        return 8 * self.tangent(u, r)


@pytest.mark.parametrize("solver", mb.Model.solvers)
@pytest.mark.parametrize("linear", [True, False])
def test_models_see_only_controls_in_the_domain(linear, solver, tmp_path):
    model, penalty = Resistors(linear), mb.Quadratic(1e-9, 1, 3)
    options = {"solver": solver, "checkpoint": tmp_path / "state", "verbose": False}
    mb.solve(model, penalty, **options)
    result = mb.solve(model, penalty, resume=True, **options)
    best = np.clip(3 * model.wanted if linear else 1 / model.wanted, 1, 3)
    assert result.control == pytest.approx(best, rel=1e-2)
    assert (np.min(model.seen), np.max(model.seen)) == (1, 3)


@pytest.mark.parametrize(
    ("event", "kind"),
    [
        (lambda: signal.default_int_handler(signal.SIGINT, None), KeyboardInterrupt),
        (lambda: {}[0], KeyError),
    ],
)
def test_exceptions_pass_through_petsc_as_themselves(event, kind):
    class Failing(Resistors):
        calls = 0

        def hessian(self, u, direction):
            self.calls += 1
            if self.calls == 2:  # the first inside CG
                event()
            return super().hessian(u, direction)

    with pytest.raises(kind):
        mb.solve(Failing(linear=True), mb.Quadratic(1e-3), verbose=False)


def test_a_signal_in_the_first_step_leaves_a_checkpoint(tmp_path):
    class Interrupted(Resistors):
        def hessian(self, u, direction):
            self.hessian = super().hessian
            signal.raise_signal(signal.SIGTERM)
            return self.hessian(u, direction)

    penalty, path = mb.Multibang([1, 2, 3], 1e-3), tmp_path / "state"
    with pytest.raises(mb.NotConverged, match="signal") as failure:
        mb.solve(Interrupted(linear=True), penalty, checkpoint=path)
    assert (failure.value.result.status, failure.value.result.history) == ("interrupted", [])
    resumed = mb.solve(Resistors(linear=True), penalty, checkpoint=path, resume=True)
    assert resumed.objective == pytest.approx(mb.solve(Resistors(linear=True), penalty).objective)


@pytest.mark.parametrize("held", [True, False])
def test_strong_convection(held):
    """The diagonal of a step's matrix is negative where the flow comes in."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 30), ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, tau = mb.diffusion(V, 0.004) + y.dx(0) * v * ufl.dx, 0.2
    bcs = [mb.dirichlet(V, lambda x: x[0] == 0)] * held
    model = mb.Parabolic(a, target=0.3, end_time=3 * tau, steps=3, bcs=bcs)
    result = mb.solve(model, mb.Quadratic(1e-2), verbose=False)

    A, M = oracles.dense(a), oracles.mass(V)
    assert np.diag(M + tau * A).min() < 0
    free = V.tabulate_dof_coordinates()[:, 0] > held - 1
    step, w = np.zeros_like(A), M.sum(axis=1)
    step[np.ix_(free, free)] = np.linalg.inv((M + tau * A)[np.ix_(free, free)])
    S = sum(
        np.kron(np.eye(3, k=-n), np.linalg.matrix_power(step @ M, n) @ step * tau * w)
        for n in range(3)
    )
    Q, W, z = tau * np.kron(np.eye(3), M), tau * np.diag(np.tile(w, 3)), np.full(len(S), 0.3)
    u = np.linalg.solve(S.T @ Q @ S + 1e-2 * W, S.T @ Q @ z)
    least = ((S @ u - z) @ Q @ (S @ u - z) + 1e-2 * u @ W @ u) / 2
    assert result.objective == pytest.approx(least, rel=1e-8)


def test_observation_on_an_inner_line():
    V = oracles.square(8)
    facets = mesh.locate_entities(V.mesh, 1, lambda x: x[0] == 0.5)
    a, line = mb.diffusion(V, reaction=1.0), mb.Region(V.mesh, 1, np.sort(facets))
    model = mb.Elliptic(a, target=lambda x: x[1] ** 2, observation=line)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = mesh.meshtags(V.mesh, 1, np.sort(facets), 1)
    Q = oracles.dense(y("+") * v("+") * ufl.Measure("dS", subdomain_data=tags)(1))
    W, z = np.diag(oracles.mass(V).sum(axis=1)), oracles.nodal(V, lambda x: x[1] ** 2)
    S = np.linalg.solve(oracles.dense(a), W)
    u = np.linalg.solve(S.T @ Q @ S + 1e-3 * W, S.T @ Q @ z)
    least = ((S @ u - z) @ Q @ (S @ u - z) + 1e-3 * u @ W @ u) / 2
    assert mb.solve(model, mb.Quadratic(1e-3)).objective == pytest.approx(least, rel=1e-8)
