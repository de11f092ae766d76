"""Smooth problems without a penalty, objectives beside targets, and controls of degree 2."""

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import oracles
import pytest
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from scipy import optimize
from ufl import dx, grad, inner


def poisson(degree):
    """The residual, and the dense matrices of the state, of its norm and of the control's."""
    V = oracles.square(4)
    U = fem.functionspace(V.mesh, ("Lagrange", degree))
    y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
    F = (inner(grad(y), grad(v)) + (y - u) * v) * dx
    A, B = (oracles.dense(ufl.derivative(F, each)) for each in (y, u))
    return (F, y, u), -np.linalg.solve(A, B), oracles.mass(V), oracles.mass(U)


def least(S, M, z, R):
    u = np.linalg.solve(S.T @ M @ S + R, S.T @ M @ z)
    return ((S @ u - z) @ M @ (S @ u - z) + u @ R @ u) / 2


def hill(x):
    return x[0] * x[1] ** 2


@pytest.mark.parametrize("solver", [None, "reduced", "direct"])
@pytest.mark.parametrize("degree", [1, 2])
def test_no_penalty_with_the_cost_beside_a_target(degree, solver):
    (F, y, u), S, M, _ = poisson(degree)
    cost = 1e-3 * (inner(grad(u), grad(u)) + u**2) / 2 * dx
    R = oracles.dense(ufl.derivative(ufl.derivative(cost, u), u))
    model = mb.Stationary(F, y, u, target=hill, objective=cost)
    result = mb.solve(model, None, solver=solver, verbose=False)
    assert result.objective == pytest.approx(
        least(S, M, oracles.nodal(y.function_space, hill), R), rel=1e-9
    )
    assert result.gap is None
    if (
        solver != "reduced"
    ):  # which judges its steps by the objective, and so stops at its round-off
        assert result.details["stationarity"] <= 1e-8 * result.objective


def test_a_quadratic_penalty_of_degree_two_is_not_lumped(tmp_path):
    (F, y, u), S, M, N = poisson(2)
    model, z = mb.Stationary(F, y, u, target=hill), oracles.nodal(y.function_space, hill)
    for alpha in (1e-2, 1e-4):
        result = mb.solve(
            model, mb.Quadratic(alpha), checkpoint=tmp_path / f"{alpha}", verbose=False
        )
        assert result.objective == pytest.approx(least(S, M, z, alpha * N), rel=1e-9)
    result.write(tmp_path / "result")
    again = mb.evaluate(model, mb.Quadratic(alpha), result.control)
    assert again.objective == pytest.approx(result.objective, rel=1e-12)
    with pytest.raises(mb.InputError, match=r"lumping.*None or Quadratic"):
        mb.solve(model, mb.Quadratic(1e-2, lower=0))
    with pytest.raises(mb.InputError, match=r"lumping.*Budget"):
        mb.solve(model, None, constraints=mb.Budget(upper=1))


def test_least_squares_for_two_actuators():
    V = oracles.square(4)
    x = ufl.SpatialCoordinate(V.mesh)
    given = {"target": hill, "bcs": [mb.dirichlet(V, lambda x: x[0] < 1e-9)]}
    model = mb.Elliptic(mb.diffusion(V), control=mb.Actuators([x[0], x[1] ** 2]), **given)
    loose = mb.solve(model, mb.Quadratic(0, -1e3, 1e3), verbose=False)
    for solver in (None, "minres"):
        result = mb.solve(model, None, solver=solver, verbose=False)
        assert result.control == pytest.approx(loose.control, rel=1e-5)


@pytest.mark.parametrize("bound", [np.inf, 1.3])
def test_final_and_running_objectives_beside_a_target(bound):
    steps, R = (
        6,
        fem.functionspace(
            mesh.create_unit_interval(MPI.COMM_SELF, 1), real_element("interval", ())
        ),
    )
    y, u = fem.Function(R), fem.Function(R)
    y.x.array[:] = 1
    model = mb.Transient(
        (y**2 - u) * ufl.TestFunction(R) * dx,
        y,
        u,
        target=2.0,
        objective=0.05 * u**2 * dx,
        final_objective=ufl.exp(-y) * dx,
        end_time=1.0,
        steps=steps,
    )

    def states(controls, tau=1 / steps):
        rows = [1.0]
        for control in controls:
            rows.append((np.sqrt(1 + 4 * tau * (rows[-1] + tau * control)) - 1) / (2 * tau))
        return np.array(rows[1:])

    def objective(controls):
        rows = states(controls)
        return np.mean((rows - 2) ** 2 / 2 + 0.05 * controls**2) + np.exp(-rows[-1])

    room = {"type": "ineq", "fun": lambda controls: min(bound, 9) - states(controls)}
    best = optimize.minimize(objective, np.ones(steps), method="SLSQP", constraints=room, tol=1e-14)
    limits = [mb.StateBounds(upper=bound)] if bound < np.inf else []
    result = mb.solve(model, None, constraints=limits, verbose=False)
    assert result.objective == pytest.approx(best.fun, rel=1e-7)
    assert result.control[:, 0] == pytest.approx(best.x, abs=1e-3)


@pytest.mark.parametrize("power", [1.25, 2.0])
def test_a_power_law_from_rest(power):
    """A drag |y|^(power − 1) y, whose derivatives UFL cannot evaluate at zero."""
    R = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 1), real_element("interval", ()))
    y, u = fem.Function(R), fem.Function(R)
    F = (y + ufl.sqrt(y * y) ** (power - 1) * y - u) * ufl.TestFunction(R) * dx
    result = mb.solve(mb.Stationary(F, y, u, target=1.0), mb.Quadratic(0.1), verbose=False)
    best = optimize.minimize_scalar(
        lambda y: (y - 1) ** 2 / 2 + 0.05 * (y + y**power) ** 2,
        bounds=(0, 1),
        options={"xatol": 1e-10},
    )
    assert result.objective == pytest.approx(best.fun, rel=1e-8)


def test_an_objective_that_cancels_the_slope_of_the_tracking_term():
    (F, y, u), *_ = poisson(1)
    result = mb.solve(
        mb.Stationary(F, y, u, target=1.0, objective=y * dx), mb.Quadratic(1.0), verbose=False
    )
    assert result.objective == pytest.approx(0.5) and np.abs(result.values).max() < 1e-8
