"""Warm starts from other meshes and other parameters."""

import mbcontrol as mb
import bloch
import numpy as np
import oracles
import pytest
from elasticity import build_model
from linear_models import HALVES, rod, wavy
from support import run_demo

PENALTY = mb.Multibang(mb.concentric_set(), 1e-3)


def steps(result):
    return sum(len(entry["krylov"]) for entry in result.history)


@pytest.mark.parametrize("solver", ["minres", "reduced"])
def test_a_coarse_mesh_saves_steps(solver):
    coarse = mb.solve(build_model("concentric", 30), PENALTY, solver=solver)
    model = build_model("concentric", 65)
    cold, warm = (mb.solve(model, PENALTY, solver=solver, start=s) for s in (None, coarse))
    assert warm.objective == pytest.approx(0.048408701540, rel=1e-8)
    assert steps(warm) < steps(cold)


@pytest.mark.slow
def test_nested_demo_on_three_ranks(tmp_path):
    summary = run_demo("elasticity.py", tmp_path, "--vertices", 129, ranks=3)
    assert summary["objective"] == pytest.approx(0.048391662790, rel=1e-8)
    assert summary["history"][0]["gamma"] < 1e-4


def test_a_sweep_over_alpha():
    model = build_model("concentric", 33)
    first, penalty = mb.solve(model, PENALTY), mb.Multibang(mb.concentric_set(), 1e-5)
    swept = mb.solve(model, penalty, start=first)
    assert swept.objective == pytest.approx(0.041643107249, rel=1e-8)
    assert len(swept.history) < len(first.history)


def test_other_steps_in_time_and_a_smaller_set():
    def solve(cells, count, values, **options):
        model = mb.Parabolic(mb.diffusion(rod(cells), 0.1), target=wavy, end_time=1, steps=count)
        return mb.solve(model, mb.Multibang(values, 1e-2), **options)

    warm = solve(16, 12, [-1, 0, 1], start=solve(7, 5, [-3, 0, 3]))
    assert warm.objective == pytest.approx(solve(16, 12, [-1, 0, 1]).objective, rel=1e-8)


def test_a_pulse_from_a_coarser_one():
    model, penalty = bloch.build("three")
    coarse = mb.Bloch([bloch.GAIN], (1, 0, 0), end_time=7, steps=250, gain=bloch.GAIN)
    warm = mb.solve(model, penalty, start=mb.solve(coarse, penalty))
    assert warm.objective <= 0.02925
    assert warm.history[0]["gamma"] < 0.1


def test_another_kind_of_control_is_refused():
    a, penalty = mb.diffusion(rod(4), reaction=1.0), mb.Quadratic(1.0)
    result = mb.solve(mb.Elliptic(a, target=wavy), penalty)
    for model in (
        mb.Elliptic(a, target=wavy, control=mb.Actuators(HALVES)),
        mb.Parabolic(a, target=wavy, end_time=1, steps=2),
    ):
        with pytest.raises(mb.InputError, match="another kind of control"):
            mb.solve(model, penalty, start=result)
    with pytest.raises(mb.InputError, match="start has shape"):
        mb.solve(model, penalty, start=np.zeros(7))


def interior_steps(result):
    return sum(entry.get("phase") == "interior" for entry in result.history)


def limited(kind, cells):
    V, hill = oracles.square(cells), lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])
    given = {"target": hill, "bcs": mb.dirichlet(V)}
    if kind == "in time":
        return mb.Parabolic(mb.diffusion(V), end_time=0.3, steps=cells // 4, **given)
    return mb.Elliptic(mb.diffusion(V), **given)


@pytest.mark.parametrize(
    ("kind", "cells", "constraints"),
    [
        ("stationary", 32, [mb.StateBounds(upper=0.4)]),
        ("stationary", 32, [mb.Budget(upper=-5), mb.StateBounds(-0.6, 0.4)]),
        ("stationary", 32, [mb.Budget(-5, -5)]),
        ("in time", 16, [mb.StateBounds(upper=0.4)]),
    ],
)
def test_a_coarser_model_shortens_the_central_path(kind, cells, constraints):
    model, penalty = limited(kind, cells), mb.Multibang([-80, -40, 0, 40, 80], 1e-5)
    cold = mb.solve(model, penalty, constraints=constraints)
    warm = mb.solve(model, penalty, constraints=constraints, start=[limited(kind, cells // 2)])
    assert warm.objective == pytest.approx(cold.objective, rel=2e-8)
    assert interior_steps(warm) < interior_steps(cold)


def test_multipliers_of_another_problem_do_no_harm():
    model, penalty = limited("stationary", 12), mb.Multibang([-80, 0, 80], 1e-5)
    results = {
        side: mb.solve(model, penalty, constraints=mb.StateBounds(**{side: value}))
        for side, value in (("upper", 0.1), ("lower", -0.3))
    }
    warm = mb.solve(model, penalty, constraints=mb.StateBounds(lower=-0.3), start=results["upper"])
    assert warm.objective == pytest.approx(results["lower"].objective, rel=2e-8)


def test_coarser_models_do_without_a_bound_that_belongs_to_the_finest_mesh():
    V, penalty = oracles.square(16), mb.Quadratic(1e-5)
    model = mb.Elliptic(mb.diffusion(V), target=1.0, bcs=mb.dirichlet(V))
    bound = mb.StateBounds(upper=0.5, where=oracles.tagged(V, lambda x: x[0] <= 0.5))
    cold = mb.solve(model, penalty, constraints=bound)
    warm = mb.solve(model, penalty, constraints=bound, start=[limited("stationary", 8)])
    assert warm.objective == pytest.approx(cold.objective, rel=2e-8)
