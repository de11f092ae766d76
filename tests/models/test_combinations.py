"""Every penalty on every linear model with every solver that applies."""

from functools import cache

import mbcontrol as mb
import numpy as np
import oracles
import pytest
from linear_models import MODELS

PENALTIES = {
    "scalar multibang": (mb.Multibang([-1, -0.3, 0, 0.5], 0.01), 1),
    "vector multibang": (mb.Multibang(mb.radial_set(3, 0.8), 0.01), 2),
    "soft multibang": (mb.SoftMultibang([-1, -0.2, 0, 0.7], 0.01, 2e-4), 1),
    "switching": (mb.Switching(0.01, 1e-3), 2),
    "multiswitching": (mb.MultiSwitching(0.01), 2),
    "relays": (mb.Relays([0.8, -0.5], 0.01, most_on=1), 2),
    "sparse": (mb.Sparse(0.01, 2e-3), 2),
    "l1": (mb.L1(5e-3, -0.6, 0.4), 1),
    "elastic net": (mb.L1(5e-3, alpha=0.01), 2),
    "bounded": (mb.Quadratic(0.01, -0.3, 0.5), 1),
    "quadratic": (mb.Quadratic(0.01), 2),
}


@cache
def built(build, components):
    return build(components)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("build", MODELS)
@pytest.mark.mostly_slow(2)
def test_against_an_independent_optimum(build, name):
    penalty, components = PENALTIES[name]
    model, S, d, weights = built(build, components)
    best = oracles.optimum(S, d, weights, components, oracles.cost_of(penalty))
    for solver in model.solvers:
        result = mb.solve(model, penalty, solver=solver, rtol=1e-8, verbose=False)
        assert result.objective == pytest.approx(best, rel=1e-7), solver
        assert result.objective - result.gap <= best * (1 + 1e-8), solver


@pytest.mark.parametrize("build", MODELS)
def test_adjoint_and_hessian(build):
    model, _, _, weights = built(build, 2)
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, len(weights), 2))
    r = model.residual(u)
    pair = lambda a, b: model.weights @ (a * b).sum(axis=1)  # noqa: E731
    image = model.tangent(u, v)
    assert pair(model.adjoint(u, r), v) == pytest.approx(model.inner(r, image), rel=1e-8)
    assert np.allclose(model.residual(u + v) - r, image, atol=1e-8)
    with model.repeated_solves():
        assert pair(model.hessian(u, v), u) == pytest.approx(
            model.inner(image, model.tangent(u, u)), rel=1e-8
        )
