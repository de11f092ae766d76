"""Which solver a problem gets, and what happens if that one fails."""

import mbcontrol as mb
from mbcontrol.errors import Breakdown
from mbcontrol.solvers.kkt.space_time import SpaceTimeSystem
from mpi4py import MPI
import numpy as np
import oracles
import pytest
from dolfinx import fem, mesh
from linear_models import elliptic, elliptic_actuators, parabolic_actuators, parabolic_distributed

PENALTY = mb.Multibang([-1, 0, 1], 1e-3)


@pytest.mark.parametrize(
    ("build", "options", "solver"),
    [
        (elliptic, {}, "minres"),
        (elliptic, {"solver": "reduced"}, "reduced"),
        (elliptic_actuators, {}, "reduced"),
        (elliptic_actuators, {"preconditioner": "robust"}, "minres"),
        (elliptic_actuators, {"petsc_options": {"pc_gamg_threshold": 0.1}}, "minres"),
        (parabolic_actuators, {}, "reduced"),
        (parabolic_distributed, {}, "minres"),
        (parabolic_distributed, {"petsc_options": {"ksp_max_it": 500}}, "reduced"),
    ],
)
def test_the_choice_is_recorded(build, options, solver):
    assert mb.solve(build(1)[0], PENALTY, verbose=False, **options).details["solver"] == solver


def test_options_of_the_stationary_norms_are_refused_in_time():
    with pytest.raises(mb.InputError, match="preconditioner does not apply"):
        mb.solve(parabolic_distributed(1)[0], PENALTY, solver="minres", preconditioner="robust")


def test_control_and_observation_apart_end_in_a_factorisation():
    V = oracles.square(16)
    a, bcs, penalty = mb.diffusion(V), [mb.dirichlet(V)], mb.Quadratic(1e-12)
    parts = {
        "control": oracles.tagged(V, lambda x: x[0] <= 0.25),
        "observation": oracles.tagged(V, lambda x: x[0] >= 0.6),
    }
    S, d, w = oracles.elliptic(V, a, lambda x: x[1], bcs, **parts)
    stacked, rhs = np.vstack([S, np.diag(np.sqrt(1e-12 * w))]), np.append(d, 0 * w)
    least = np.linalg.lstsq(stacked, rhs)[1][0] / 2
    model = mb.Elliptic(a, target=lambda x: x[1], bcs=bcs, **parts)
    for named, used in ((None, "direct"), ("minres", "minres")):
        result = mb.solve(model, penalty, solver=named, verbose=False)
        assert result.details["solver"] == used
        assert result.objective == pytest.approx(least, rel=1e-8)


def test_a_sketch_of_the_hessian_ends_the_growth_of_conjugate_gradients():
    V = oracles.square(12)
    parts = {"control": lambda x: x[0] <= 0.25, "observation": lambda x: x[0] >= 0.5}
    model = mb.Parabolic(
        mb.diffusion(V, 0.1),
        target=lambda x, t: x[1] * np.sin(5 * t),
        end_time=2,
        steps=12,
        **parts,
    )
    result = mb.solve(model, mb.Multibang([-50, 0, 50], 1e-9), verbose=False)
    steps = [count for entry in result.history for count in entry["krylov"]]
    assert result.details["solver"] == "reduced"
    assert max(steps) > 30
    # A step of the interior phase counts at least two solves.
    assert max(steps[int(np.argmax(steps)) + 1 :]) <= 2 * 5
    assert max(result.history[-1]["krylov"]) <= 5


def test_another_solver_goes_on_after_a_breakdown(monkeypatch):
    model, *data = parabolic_distributed(1)
    calls, solve = [], SpaceTimeSystem.solve

    def failing(*arguments):
        calls.append(0)
        if len(calls) > 4:
            raise Breakdown("linear_solver_failed")
        return solve(*arguments)

    monkeypatch.setattr(SpaceTimeSystem, "solve", failing)
    result = mb.solve(model, PENALTY, verbose=False)
    assert (result.history[0]["solver"], result.details["solver"]) == ("minres", "reduced")
    assert result.objective == pytest.approx(oracles.optimum(*data, 1, oracles.cost_of(PENALTY)))
    with pytest.raises(mb.NotConverged, match="linear_solver_failed"):
        mb.solve(model, PENALTY, solver="minres")


@pytest.mark.parametrize(("length", "ratio"), [(60, 0.3), (1, 0.499)])
def test_minres_holds_on_a_slender_or_a_rubber_body(length, ratio):
    body = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [length, 1, 1]], [6 + length, 4, 4])
    V = fem.functionspace(body, ("Lagrange", 1, (3,)))
    a, bcs = mb.elasticity(V, length**4, ratio), [mb.dirichlet(V, lambda x: x[0] == 0)]
    model = mb.Elliptic(a, target=lambda x: np.outer([0, 1, 0], np.sin(4 * x[0] / length)), bcs=bcs)
    result, exact = (mb.solve(model, mb.Quadratic(1e-3), solver=s) for s in ("minres", "direct"))
    assert abs(result.objective - exact.objective) <= result.gap + exact.gap
    assert max(result.history[0]["krylov"]) <= 60
