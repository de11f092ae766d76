"""Solvers that are broken on purpose, and the final check that must catch each."""

import json

import mbcontrol as mb
from mbcontrol.fem.residuals import Rewriter
from mbcontrol.fem.terms import Term
from mbcontrol.linalg.inverse import Inverse
from mbcontrol.linalg.matrices import Matrix, combination
from mbcontrol.models import linear
from mbcontrol.operators import state_solver
from mbcontrol.operators.residual_steps import ResidualSteps
from mbcontrol.operators.time_steps import TimeSteps
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from equations import P1, SELF, bump, square, unknowns
from ufl import dx, grad, inner

COST = mb.Quadratic(1e-3)


def failure(model, penalty=COST, **options):
    with pytest.raises(mb.NotConverged) as stop:
        mb.solve(model, penalty, **{"verbose": False, "max_steps": 30} | options)
    result = stop.value.result
    assert result.gap is None
    assert all(entry["gap"] is None for entry in result.history)
    assert result.details["failed_check"] == str(stop.value)
    return result.status


def transport(kind, wind=5.0):
    """Every kind of model with forms, for one equation."""
    y, u, v = unknowns(grid := square(6))
    V, t, speed = y.function_space, fem.Constant(grid, 0.0), fem.Constant(grid, wind)
    setting = {"target": bump, "bcs": mb.dirichlet(V)}
    steps = {"end_time": 0.1, "steps": 3, "time": t}
    a = mb.diffusion(V) + speed * ufl.TrialFunction(V).dx(0) * v * dx
    F = ufl.action(a, y) - u * v * dx
    return {
        "Elliptic": lambda: mb.Elliptic(a, **setting),
        "Parabolic": lambda: mb.Parabolic(a, **setting, **steps),
        "Periodic": lambda: mb.Periodic(a, period=1, modes=1, **setting),
        "affine": lambda: mb.Stationary(F, y, u, **setting),
        "affine in time": lambda: mb.Transient(F, y, u, **setting, **steps),
        "changing": lambda: mb.Transient(F + t * y * v * dx, y, u, **setting, **steps),
        "nonlinear": lambda: mb.Stationary(F + 9 * y**3 * v * dx, y, u, **setting),
        "nonlinear in time": lambda: mb.Transient(F + 9 * y**3 * v * dx, y, u, **setting, **steps),
    }[kind]()


@pytest.mark.parametrize("kind", ["Elliptic", "Parabolic", "affine", "affine in time"])
def test_an_adjoint_without_the_transpose(kind, monkeypatch):
    monkeypatch.setattr(Matrix, "is_symmetric", lambda _: True)
    assert failure(transport(kind, wind=0.05)) in ("wrong_adjoint", "wrong_state")


def test_a_periodic_adjoint_without_the_transpose(monkeypatch):
    monkeypatch.setattr(Matrix, "is_symmetric", lambda _: True)
    assert failure(transport("Periodic", wind=0.05), solver="reduced") == "wrong_adjoint"


@pytest.mark.parametrize("kind", ["changing", "nonlinear", "nonlinear in time"])
def test_an_adjoint_that_is_off_by_a_thousandth(kind, monkeypatch):
    adjoint = ResidualSteps.adjoint

    def wrong(self, path, loads):
        multipliers = adjoint(self, path, loads)
        loads.controls *= 1.001
        return multipliers

    monkeypatch.setattr(ResidualSteps, "adjoint", wrong)
    assert failure(transport(kind)) == "wrong_adjoint"


@pytest.mark.parametrize("kind", ["nonlinear", "nonlinear in time"])
def test_newtons_method_cut_short(kind, monkeypatch):
    judge = state_solver._Iteration.judge_full_step
    hasty = lambda self, snes, n, norms: judge(self, snes, n, norms) or 2 * (n == 1)  # noqa: E731
    monkeypatch.setattr(state_solver._Iteration, "judge_full_step", hasty)
    with pytest.raises(mb.NotConverged, match="state does not satisfy") as stop:
        mb.evaluate(transport(kind), COST, 1.0)
    assert stop.value.result.status == "wrong_state"


@pytest.mark.parametrize("error", [1e-3, 1e-8])
def test_a_linear_solve_cut_short(error, monkeypatch):
    """The smaller error is smooth, and only the adjoint's weight shows it."""
    solve = Inverse.solve
    monkeypatch.setattr(Inverse, "solve", lambda *a, **k: (1 - error) * solve(*a, **k))
    monkeypatch.setattr(linear, "refine", lambda _, __, y, **___: linear.Refined(y, 0 * y))
    assert failure(transport("Elliptic"), solver="reduced") == "wrong_state"


def test_a_wave_whose_steps_are_cut_short(monkeypatch):
    solve = Inverse.solve
    monkeypatch.setattr(Inverse, "solve", lambda *a, **k: (1 - 1e-5) * solve(*a, **k))
    a = mb.diffusion(fem.functionspace(square(3), P1))
    model = mb.Wave(a, target=0.0, end_time=1, steps=4, initial=bump)
    assert failure(model, mb.Multibang([0, 1], 1e-3)) == "wrong_state"


@pytest.mark.parametrize("kind", ["Parabolic", "affine in time"])
def test_a_wrong_mass_matrix(kind, monkeypatch):
    build = TimeSteps.__init__

    def heavier(self, space, A, M, grid):
        build(self, space, A, space.keep(combination((1.0001, M))), grid)

    monkeypatch.setattr(TimeSteps, "__init__", heavier)
    assert failure(transport(kind)) == "wrong_state"


@pytest.mark.parametrize("kind", ["changing", "nonlinear in time"])
def test_a_wrong_mass_term(kind, monkeypatch, capsys, tmp_path):
    step = Rewriter.step
    monkeypatch.setattr(Rewriter, "step", lambda _, F, m, scheme: step(_, F, 1.0001 * m, scheme))
    with pytest.raises(mb.NotConverged, match="state does not satisfy") as stop:
        mb.solve(transport(kind), COST)
    assert "gap" not in capsys.readouterr().out
    summary = json.loads(
        (stop.value.result.write(tmp_path, plot=True) / "summary.json").read_text()
    )
    assert (summary["status"], summary["gap"]) == ("wrong_state", None)


def test_a_nonlinear_equation_that_is_taken_for_affine(monkeypatch):
    monkeypatch.setattr(Term, "is_affine", lambda _: True)
    assert failure(transport("nonlinear")) == "wrong_state"


def test_a_rule_with_a_negative_weight_gives_no_gap():
    V = fem.functionspace(mesh.create_unit_cube(SELF, 1, 1, 1), ("Lagrange", 2))
    model = mb.Elliptic(mb.diffusion(V, reaction=1.0), target=bump, observation=dx(degree=3))
    assert failure(model, mb.Quadratic(1.0)) == "not_convex"


class Blur(mb.Model):
    weights, components = np.linspace(1, 2, 6), 1
    matrix = np.tril(np.ones((6, 6)))

    def residual(self, u):
        return self.matrix @ u - 1

    def tangent(self, u, direction):
        return self.matrix @ direction

    def adjoint(self, u, r):
        return self.matrix.T @ r / self.weights[:, None]


class Unweighted(Blur):
    def adjoint(self, u, r):
        return self.matrix.T @ r


class NotTransposed(Blur):
    def adjoint(self, u, r):
        return self.matrix @ r / self.weights[:, None]


class NotAffine(Blur):
    def residual(self, u):
        return self.matrix @ u + u**2 / 100 - 1


class WrongTangent(Blur):
    linear = False

    def residual(self, u):
        return 2 * self.matrix @ u - 1


class Indefinite(Blur):
    signs = np.array([[1.0], [-1e-3], [1], [1], [1], [1]])

    def inner(self, r, s):
        return float(np.vdot(r, self.signs * s))

    def adjoint(self, u, r):
        return super().adjoint(u, self.signs * r)


@pytest.mark.parametrize(
    ("model", "status"),
    [
        (Unweighted, "wrong_adjoint"),
        (NotTransposed, "wrong_adjoint"),
        (NotAffine, "not_convex"),
        (WrongTangent, "wrong_adjoint"),
        (Indefinite, "not_convex"),
    ],
)
def test_a_model_of_ones_own_is_checked_too(model, status):
    assert mb.solve(Blur(), mb.Quadratic(0.1), verbose=False).gap < 1e-9
    assert failure(model(), mb.Quadratic(0.1)) == status


def test_a_penalty_with_a_wrong_conjugate():
    class Careless(mb.Penalty):
        def linearise(self, q, gamma):
            return q / (1 + gamma), np.full((len(q), 1, 1), 1 / (1 + gamma))

        def envelope(self, u):
            return u[:, 0] ** 2 / 2

        def conjugate(self, q):
            return q[:, 0] ** 2 / 4

    assert failure(Blur(), Careless()) == "not_convex"


def test_a_state_that_fails_is_solved_for_more_accurately(monkeypatch):
    wanted = mb.evaluate(transport("Elliptic"), COST, 1.0).state.x.array
    solve, verdicts, judge = Inverse.solve, [], linear.LinearModel._verdict
    monkeypatch.setattr(Inverse, "solve", lambda *a, **k: 0.9 * solve(*a, **k))
    monkeypatch.setattr(linear, "_SHOWN", 0.1)
    monkeypatch.setattr(
        linear.LinearModel, "_verdict", lambda *a: verdicts.append(judge(*a)) or verdicts[-1]
    )
    model = transport("Elliptic")
    found = model.solution_for(np.ones((len(model.weights), 1)))
    assert [each.fault and each.fault.status for each in verdicts] == ["wrong_state", None]
    assert found.state.x.array == pytest.approx(wanted, abs=1e-14)


def test_matrices_that_change_in_time_get_the_round_off_in_their_gap():
    """An offset of state and target changes nothing but the digits that are left for the misfit."""
    y, u, v = unknowns(grid := square(4))
    t = fem.Constant(grid, 0.0)
    F = ((1 + t) * inner(grad(y), grad(v)) - u * v) * dx

    def solved(offset):
        y.x.array[:] = offset
        setting = {"target": lambda x, t: offset + bump(x, t), "end_time": 1, "steps": 4}
        return mb.solve(mb.Transient(F, y, u, time=t, **setting), COST, rtol=1e-12, verbose=False)

    plain, raised = solved(0.0), solved(1e7)
    assert 100 * plain.gap < abs(raised.objective - plain.objective) <= raised.gap
    assert raised.gap < 1e-4 * raised.objective
