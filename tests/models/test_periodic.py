"""Periodic control against a closed form, time stepping, and the tables of the paper."""

import mbcontrol as mb
from mbcontrol.solvers.kkt.stationary import StationarySystem
from mpi4py import MPI
import numpy as np
import oracles
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from linear_models import HALVES, periodic_coefficients, rod, wavy
from periodic import build_model, bump
from periodic_tables import NUS, SIGMAS, measure
from support import run_demo


@pytest.mark.parametrize(("case", "cost"), [("whole", 1e-3), ("h1", 0.1)])
def test_exact_solution_at_second_order(case, cost):
    """With H¹ observation the order shows only once h² is below the cost."""
    sigma, nu = 30.0, 0.7
    seen = 2 * np.pi**2 if case == "h1" else 1
    factor = 1 / (1 + cost * ((2 * np.pi**2 * nu) ** 2 + sigma**2) / seen)
    errors = []
    for level in (3, 4, 5):
        state = mb.solve(build_model(case, level, sigma, nu), mb.Quadratic(cost)).state
        V = state.function_space
        error = state(0.8).x.array - factor * np.cos(0.8) * oracles.nodal(V, bump)
        errors.append(np.sqrt(np.mean(error**2)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize("collocation", [None, 8])
def test_time_stepping_reaches_the_same_periodic_state(collocation):
    V, steps = rod(8), 400
    x = ufl.SpatialCoordinate(V.mesh)[0]
    bcs = [mb.dirichlet(V, lambda x: x[0] < 0.01, 0.1)]
    shared = {"mass": 1 + x, "bcs": bcs, "target": lambda x, t: wavy(x, 2 * np.pi * t)}
    a, heat = mb.diffusion(V, 2 - x), lambda x, t: x[0] * np.sin(2 * np.pi * t)
    options = {"collocation": collocation, "modes": 60 if collocation else 9, "source": heat}
    model = mb.Periodic(a, period=1, control=mb.Actuators(HALVES), **options, **shared)
    result = mb.solve(model, mb.Quadratic(1e-3, -1, 1), solver="reduced")

    clock, amplitudes = fem.Constant(V.mesh, 0.0), []
    for t in (np.arange(steps) + 0.5) / steps:
        amplitudes.append(result.control[int(8 * t)] if collocation else result.control(t)[0])
    options = {"scheme": "crank-nicolson", "source": x * ufl.sin(2 * np.pi * clock), "time": clock}
    stepped = mb.Parabolic(
        a,
        end_time=7,
        steps=7 * steps,
        initial=0.1,
        control=mb.Actuators(HALVES),
        **options,
        **shared,
    )
    state = stepped.solution_for(np.tile(amplitudes, (7, 1))).state
    for t in (0.06, 0.3, 0.93):
        assert np.abs(state(6 + t).x.array - result.state(t).x.array).max() < 1e-4
    assert np.ptp([result.state(t).x.array for t in (0.06, 0.3, 0.93)], axis=0).max() > 1e-2


def test_a_function_of_time_is_transformed_and_its_truncation_reported():
    V = rod(4)

    def target(x, t):
        return 2 + x[0] * 0 + np.sin(np.pi * t) + 0.5 * np.cos(3 * np.pi * t)

    for given in (target, {0: 2, 1: (0, 1), 3: (0.5, 0)}):
        model = mb.Periodic(mb.diffusion(V, reaction=1.0), target=given, period=2, modes=2)
        result = mb.solve(model, mb.Quadratic(1.0))
        assert result.details["truncation_error"] == pytest.approx(np.sqrt(0.125 / 4.625))
        assert np.allclose(result.target.sin(1).x.array, 1)
        assert np.allclose(result.target(0.5).x.array, 3)


def test_each_coefficient_may_have_its_own_bounds():
    model, S, d, weights = periodic_coefficients(1)
    limits = np.array([0.1, 0.2, 0.3, 0.4, 9.0])
    result = mb.solve(model, [mb.Quadratic(0.01, -limit, limit) for limit in limits])
    limit = np.repeat(limits, 6)[:, None]
    best = oracles.optimum(
        S, d, weights, 1, lambda u: (0.005 * u[:, 0] ** 2, [u <= limit, u >= -limit])
    )
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert np.abs(result.control.sin(1).x.array).max() == 0.3


def test_bounds_on_values_hold_at_every_time_and_in_paraview(tmp_path):
    result = mb.solve(build_model("multibang", 2), mb.Quadratic(1e-3, -3, 5))
    values = np.array([result.control(t).x.array for t in np.linspace(0, 2 * np.pi, 50)])
    assert (values.min(), values.max()) == (-3, 5)
    reader = pyvista.get_reader(result.write(tmp_path) / "fields.pvd")
    assert reader.time_values == pytest.approx(np.linspace(0, 2 * np.pi, 17))
    reader.set_active_time_point(3)
    expected = result.state(reader.time_values[3]).x.array
    assert np.allclose(np.sort(reader.read()[0]["state"]), np.sort(expected))


def test_all_extensions_at_once():
    V = oracles.square(4)
    a, bc = mb.diffusion(V), mb.dirichlet(V)
    seen, control = oracles.tagged(V, HALVES[0]), oracles.tagged(V, lambda x: x[1] <= 0.5)
    model = mb.Periodic(
        a,
        target={1: (bump, wavy)},
        period=2 * np.pi,
        mass=9.0,
        bcs=[bc],
        control=control,
        observation=seen,
        observe_gradient=True,
    )
    free = np.setdiff1d(np.arange(25), bc.dof_indices()[0])
    lumped = oracles.mass(V, control).sum(axis=1)
    points = free[lumped[free] > 0]
    gradients = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    R = np.sqrt(np.pi) * oracles.root(oracles.dense(gradients * seen))
    A = (oracles.dense(a) + 9j * oracles.mass(V))[np.ix_(free, free)]
    S = R[:, free] @ np.linalg.solve(A, np.diag(lumped)[np.ix_(free, points)])
    S = np.block([[S.real, S.imag], [-S.imag, S.real]])
    d = np.concatenate([R @ oracles.nodal(V, part) for part in (bump, wavy)])
    penalty = mb.Quadratic(1e-3, -4, 6)
    best = oracles.optimum(S, d, np.pi * np.tile(lumped[points], 2), 1, oracles.cost_of(penalty))
    for name in ("robust", "paper-12", "paper-20"):
        assert mb.solve(model, penalty, preconditioner=name).objective == pytest.approx(
            best, rel=1e-8
        )


@pytest.mark.parametrize(("case", "published"), [("subdomains", 24), ("h1", 33), ("bounds", 24)])
def test_preconditioner_20_matches_the_paper(case, published):
    """benchmarks/periodic_tables.py runs every level."""
    sweep = [{"sigma": sigma} for sigma in SIGMAS] + [{"nu": nu} for nu in NUS]
    counts = [measure(case, level, "paper-20", **point)[0] for level in (2, 5) for point in sweep]
    assert max(counts) <= 1.3 * published


@pytest.mark.parametrize(
    ("case", "cost", "most"),
    [
        *(("whole", cost, 30) for cost in (1e-8, 1e-3, 1e12)),
        *[("subdomains", 1e-3, 35), ("subdomains", 1e-6, 60), ("h1", 1e-4, 40)],
    ],
)
@pytest.mark.mostly_slow(2)
def test_default_is_robust_in_the_cost(case, cost, most):
    assert measure(case, 7, "robust", cost=cost)[0] <= most


def test_condition_estimate_against_dense_eigenvalues():
    """With exact blocks, Lanczos must find the extreme eigenvalues of the dense pencil."""
    from scipy.linalg import block_diag, eigvalsh

    model = build_model("whole", 2, sigma=5.0)
    exact = {f"fieldsplit_{b}_pc_type": "lu" for b in ("state", "adjoint", "adjoint_sine")}
    result = mb.solve(
        model,
        mb.Quadratic(1e-3),
        preconditioner="paper-20",
        estimate_condition=True,
        petsc_options=exact,
    )
    V = result.state.function_space
    free = np.setdiff1d(np.arange(41), mb.dirichlet(V).dof_indices()[0])
    K, M = (
        matrix[np.ix_(free, free)] for matrix in (oracles.dense(mb.diffusion(V)), oracles.mass(V))
    )
    G = np.diag(oracles.mass(V).sum(axis=1)[free]) / 1e-3
    A = np.block([[K, 5 * M], [-5 * M, K]])
    system = np.block([[block_diag(M, M), A.T], [A, -block_diag(G, G)]])
    sizes = np.abs(eigvalsh(system, block_diag(*[K + 5 * M] * 4)))
    assert result.details["condition_number"] == pytest.approx(sizes.max() / sizes.min(), rel=0.02)


def test_solver_memory_does_not_grow_with_the_modes(monkeypatch):
    held, destroy = [], StationarySystem.destroy
    monkeypatch.setattr(
        StationarySystem, "destroy", lambda s: (held.append(len(s._objects)), destroy(s))
    )
    for modes in (1, 12):
        model = mb.Periodic(mb.diffusion(rod(6), reaction=1.0), target=wavy, period=1, modes=modes)
        mb.solve(model, mb.Quadratic(1e-2))
        held.append(len(model._equation._objects))
    assert held[:2] == held[2:]


def test_a_jump_of_a_million_in_3d():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 12), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(V.mesh)
    nu, sigma = ufl.conditional(x[0] > 0.5, 1e6, 1), ufl.conditional(x[1] > 0.5, 1e6, 0)
    target = {0: bump, 1: (bump, wavy), 5: (0, bump)}
    model = mb.Periodic(
        mb.diffusion(V, nu), mass=sigma, target=target, period=1, bcs=mb.dirichlet(V)
    )
    result = mb.solve(model, mb.Quadratic(1e-4))
    assert result.gap <= 1e-8 * result.objective
    assert max(result.history[0]["krylov"]) <= 100


@pytest.mark.parametrize("case", ["subdomains", "bounds", "multibang"])
@pytest.mark.mostly_slow(3)
def test_one_and_three_ranks_agree(case, tmp_path):
    flags = "--case", case, "--level", 3, "--cost", 1e-2
    one, three = (run_demo("periodic.py", tmp_path, *flags, ranks=n) for n in (1, 3))
    assert three["objective"] == pytest.approx(one["objective"], rel=1e-8)


def test_bad_input_is_named():
    V = rod(4)
    good = {"a": mb.diffusion(V, reaction=1.0), "target": {1: (1, 0)}, "period": 1}
    for cause, faults in {
        "give `modes`": {"target": wavy},
        "must be a pair": {"target": {1: wavy}},
        "mode number": {"target": {-1: (1, 0)}},
        "mass must": {"mass": -1.0},
        "period must be positive": {"period": 0},
        "nothing holds": {"a": mb.diffusion(V), "modes": 1},
    }.items():
        with pytest.raises(mb.InputError, match=cause):
            mb.Periodic(**good | faults)
    with pytest.raises(mb.InputError, match="preconditioner does not apply"):
        mb.solve(mb.Periodic(**good, collocation=4), mb.Quadratic(1), preconditioner="robust")


def test_every_form_of_source_gives_the_same_problem():
    V = rod(4)
    clock, v = fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
    sources = {1: (0, 1)}, lambda x, t: np.sin(t), ufl.sin(clock), ufl.sin(clock) * v * ufl.dx
    for source in sources:
        options = {"period": 2 * np.pi, "modes": 1, "source": source, "time": clock}
        model = mb.Periodic(mb.diffusion(V, reaction=1.0), target=0, **options)
        # Without control y = (sin t − cos t)/2, and the best control leaves a third of its cost.
        assert mb.solve(model, mb.Quadratic(0.25)).objective == pytest.approx(np.pi / 12)
