"""The solvers of the control's step against each other, and the iterations that they take."""

import mbcontrol as mb
from mbcontrol.operators import sweeps
from mbcontrol.solvers import settings
from mpi4py import MPI
import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem
from equations import flow, square, unknowns
from mpi.combinations import MODELS, PENALTIES, TERMS, model_of, solved, target
from scipy import optimize
from support import own

LIMITS = TERMS["constraints"]["constraints"]


def iterations(result):
    return [count for entry in result.history for count in entry["krylov"]]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.mostly_slow(2)
def test_all_take_the_same_path(name):
    """The sweeps of GMRES cannot stand for a control that is fixed in time, under such bounds."""
    model, solvers = model_of(name, MPI.COMM_SELF), ["direct", "reduced", "minres"]
    exact, *others = (
        solved(model, "multibang", "constraints", solver=solver)
        for solver in solvers[: 2 if name == "varying" else 3]
    )
    for result in others:
        assert result.objective == pytest.approx(exact.objective, rel=2e-8)
        assert result.violation <= 1e-7
        assert len(iterations(result)) <= len(iterations(exact)) + 12


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("wind", [0.0, 6.0])
@pytest.mark.mostly_slow(4)
def test_v_cycles_serve_a_nonlinear_model_on_any_mesh(wind, in_time, monkeypatch):
    monkeypatch.setattr(sweeps, "suits_factors", lambda *_: False)
    most, penalty = [], mb.Quadratic(1e-5, -30, 30)
    for cells in (10, 20 if in_time else 48):
        y, u, v = unknowns(grid := square(cells))
        drift = fem.Constant(grid, wind) * y.dx(0)
        F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + (drift + 20 * y**3 - u) * v) * ufl.dx
        given = {"target": target, "bcs": mb.dirichlet(y.function_space)}
        kind, steps = (
            (mb.Transient, {"end_time": 0.3, "steps": 4}) if in_time else (mb.Stationary, {})
        )
        model = kind(F, y, u, **given, **steps)
        result, exact = (mb.solve(model, penalty, solver=s) for s in ("minres", "direct"))
        assert result.objective == pytest.approx(exact.objective, rel=1e-8)
        most.append(max(iterations(result)))
    assert most[1] <= 1.5 * most[0]


def test_gmres_is_the_default_where_no_factor_fits(monkeypatch):
    model = model_of("stationary 30", MPI.COMM_SELF)
    exact = solved(model, "l1", "constraints")
    monkeypatch.setattr(settings, "DENSE_CONTROLS", (0, 0))
    monkeypatch.setattr(settings, "MOST_KKT_WORK", 0)
    result = solved(model, "l1", "constraints")
    assert (exact.details["solver"], result.details["solver"]) == ("direct", "minres")
    assert result.objective == pytest.approx(exact.objective, rel=1e-8)


def test_gmres_takes_a_mixed_state():
    F, y, u, setting = flow()
    model, penalty = mb.Stationary(F, y, u, **setting), mb.Quadratic(1e-3, -1, 1)
    result, exact = (mb.solve(model, penalty, solver=s) for s in ("minres", "direct"))
    assert result.objective == pytest.approx(exact.objective, rel=1e-8)


@pytest.mark.parametrize("constraints", [[], LIMITS], ids=["free", "constrained"])
@pytest.mark.parametrize("cubic", [0, 30])
def test_a_penalty_of_ones_own_gets_the_factor(cubic, constraints):
    y, u, v = unknowns(grid := square(16))
    source = fem.Constant(grid, float(cubic)) * y**3 - u if cubic else -u
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + source * v) * ufl.dx
    model = mb.Stationary(F, y, u, target=target, bcs=mb.dirichlet(y.function_space))
    penalty = mb.Quadratic(1e-9, -300, 300)
    result, exact = (mb.solve(model, p, constraints=constraints) for p in (own(penalty), penalty))
    assert result.objective == pytest.approx(exact.objective, rel=1e-6)
    assert sum(iterations(result)) <= 1500


class Smoothing(mb.Model):
    """S(u) = w + w³ for a blurred w, so that the Hessian's eigenvalues span many digits."""

    linear, components, x = False, 1, np.linspace(0, 1, 120)
    weights, blur = np.full(120, 1 / 120), np.exp(-np.abs(x[:, None] - x) * 5) / 120
    products = 0

    def residual(self, u):
        return (w := self.blur @ u) + w**3 - 0.3 * np.sin(9 * self.x[:, None])

    def tangent(self, u, direction):
        self.products += 1
        return (1 + 3 * (self.blur @ u) ** 2) * (self.blur @ direction)

    def adjoint(self, u, r):
        return 120 * self.blur.T @ ((1 + 3 * (self.blur @ u) ** 2) * r)


@pytest.mark.parametrize("budget", [None, 0.1])
def test_a_model_of_ones_own_gets_the_sketch(budget, monkeypatch):
    penalty, limits = (
        mb.Quadratic(1e-9, -40, 40),
        [] if budget is None else mb.Budget(budget, budget),
    )
    result = mb.solve(model := Smoothing(), penalty, constraints=limits)
    monkeypatch.setattr(settings, "EASY_SOLVE", np.inf)
    plain = mb.solve(unaided := Smoothing(), penalty, constraints=limits)
    assert model.products < unaided.products / 2
    assert result.objective == pytest.approx(plain.objective, rel=1e-6)
    if budget is None:
        scale = np.sqrt(1e-9 / 120)
        misfit = lambda u: np.r_[model.residual(u[:, None])[:, 0], scale * u]  # noqa: E731
        fit = optimize.least_squares(misfit, result.values[:, 0], bounds=(-40, 40), xtol=1e-14)
        assert result.objective == pytest.approx(fit.cost, rel=1e-6)


def test_a_layout_grows_branches_and_keeps_its_budget():
    """The central path ends a tenth higher, in a layout with fewer branches.

    Round-off decides between layouts with many, whose objectives differ by a percent.
    """
    model, penalty = problems.heat_sink(32, 0.4), mb.Quadratic(0, 0, 1)
    result = mb.solve(model, penalty, constraints=mb.Budget(upper=0.4), max_steps=250)
    assert result.objective <= 6.4e-5
    assert result.violation <= 1e-7
    assert result.details["stationarity"] <= 1e-4 * result.objective


def test_direct_follows_a_schedule_and_takes_any_penalty():
    penalty = PENALTIES["box"](2)
    for name in ("parabolic", "transient 30"):
        model = model_of(name, MPI.COMM_SELF)
        wanted = mb.solve(model, penalty).objective
        for each, options in ((own(penalty), {}), (penalty, {"gammas": [1e-4, 1e-8, 1e-12]})):
            result = mb.solve(model, each, solver="direct", **options)
            assert result.objective == pytest.approx(wanted, rel=1e-7)
