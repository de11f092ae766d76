"""Total variation against CVXPY, and the options of the splitting solver."""

import mbcontrol as mb
import cvxpy as cp
import numpy as np
import oracles
import pytest
from linear_models import parabolic_actuators, periodic_values, target_for


@pytest.mark.parametrize("components", [1, 2])
def test_multibang_and_total_variation_on_poisson(components):
    V = oracles.square(7, () if components == 1 else (2,))
    a, target, bcs = mb.diffusion(V, 0.05), target_for(V), [mb.dirichlet(V, lambda x: x[0] < 0.01)]
    values = [-1, 0, 0.5, 1] if components == 1 else mb.radial_set(4)
    penalty, beta = mb.Multibang(values, 2e-3), 3e-4

    x = V.tabulate_dof_coordinates()[:, :2]
    number = np.cumsum(x[:, 0] > 0.01) - 1  # of each control point

    def total_variation(u):
        """Over the triangles whose corners are all control points."""
        terms = []
        for corners in V.dofmap.list[(x[V.dofmap.list, 0] > 0.01).all(axis=1)]:
            edges = x[corners[1:]] - x[corners[0]]
            slopes = np.linalg.inv(edges) @ np.array([[-1, 1, 0], [-1, 0, 1]]) @ u[number[corners]]
            terms.append(abs(np.linalg.det(edges)) / 2 * cp.norm(slopes, "fro"))
        return beta * sum(terms)

    data = oracles.elliptic(V, a, target, bcs)
    best = oracles.optimum(*data, components, oracles.cost_of(penalty), total_variation)
    result = mb.solve(mb.Elliptic(a, target=target, bcs=bcs), penalty, total_variation=beta)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.objective - result.gap <= best * (1 + 1e-8)
    assert best > 1.02 * oracles.optimum(*data, components, oracles.cost_of(penalty))


def test_total_variation_in_time():
    model, *data = parabolic_actuators(2)
    penalty = mb.Quadratic(1e-3, -1, 1)
    jumps = lambda u: 1e-4 * cp.sum(cp.norm(cp.diff(u, axis=0), axis=1))  # noqa: E731
    best = oracles.optimum(*data, 2, oracles.cost_of(penalty), jumps)
    assert mb.solve(model, penalty, total_variation=1e-4).objective == pytest.approx(best, rel=1e-6)


def test_step_sizes_of_ones_own():
    model, penalty = parabolic_actuators(1)[0], mb.Quadratic(1e-2)
    best = mb.solve(model, penalty).objective
    result = mb.solve(model, penalty, solver="splitting", step_sizes=(10, 0.5))
    assert result.objective == pytest.approx(best, rel=1e-6)
    with pytest.raises(mb.NotConverged) as failure:
        mb.solve(model, penalty, solver="splitting", step_sizes=(1e-3, 1e-3), max_steps=25)
    assert failure.value.result.details["iterations"] == 25
    assert failure.value.result.objective - failure.value.result.gap <= best


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("total_variation does not apply", {"solver": "reduced", "total_variation": 1}),
        ("gammas does not apply", {"solver": "splitting", "gammas": [1]}),
        ("step_sizes does not apply", {"step_sizes": (1, 1)}),
        ("step_sizes are", {"solver": "splitting", "step_sizes": (1, 1, 1)}),
        ("space alone or on time alone", {"total_variation": 1}),
    ],
)
def test_an_option_that_does_not_apply_is_refused(cause, options):
    with pytest.raises(mb.InputError, match=cause):
        build = periodic_values if "alone" in cause else parabolic_actuators
        mb.solve(build(1)[0], mb.Quadratic(1), **options)
