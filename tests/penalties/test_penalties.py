"""Properties that every penalty must have."""

from itertools import product

import mbcontrol as mb
import cvxpy as cp
import numpy as np
import oracles
import pytest

PENALTIES = {
    "Multibang": (mb.Multibang(mb.concentric_set(), 0.3), 2),
    "Multibang in space": (mb.Multibang(np.random.default_rng(0).normal(size=(9, 3)), 0.5), 3),
    "SoftMultibang": (mb.SoftMultibang([-2, -1.7, 0, 2], 0.5, 0.05), 1),
    "Switching": (mb.Switching(0.5, 0.4), 2),
    "MultiSwitching": (mb.MultiSwitching(0.5), 5),
    "Sparse": (mb.Sparse(0.5, 0.4), 2),
    "L1": (mb.L1(0.4, -1, 2), 2),
    "L1 away from zero": (mb.L1(0.4, 0.5, 2), 1),
    "L1 with alpha": (mb.L1(0.4, upper=1, alpha=0.5), 1),
    "Quadratic": (mb.Quadratic(0.5, [-1, 0], [0.5, np.inf]), 2),
    "bang-bang": (mb.Quadratic(0, -1, 2), 2),
    "Quadratic by component": (mb.Quadratic([0, 0.3, 2], [-1, -np.inf, 0], [1, np.inf, 0]), 3),
    "L1 by component": (mb.L1(0.4, [-1, -np.inf], 2, alpha=[0, 0.5]), 2),
    "Sparse in a box": (mb.Sparse([0.5, 0, 2], 0.1, [0, -1, -0.2], [3, 0.5, np.inf]), 3),
    "Switching in a box": (mb.Switching(0.5, 0.1, [0, -0.3], [0.4, 2]), 2),
    "Switching by component": (mb.Switching([0.2, 1.5], 0.2), 2),
    "Switching without alpha": (mb.Switching(0, 0.2, -0.5, [1, 2]), 2),
    "Relays": (mb.Relays([1, -2, 0.5], [0.3, 0, 1]), 3),
    "two of five relays": (mb.Relays([1, -2, 0.5, 1, 1], 0.3, most_on=2), 5),
    "heaters": (mb.MultiSwitching(0.5, 0, 1), 3),
    "unequal heaters": (
        mb.MultiSwitching([0.5, 1, 0, 2], [-1, 0, -0.3, 0], [0.4, np.inf, 1, 0]),
        4,
    ),
    "MultiSwitching by component": (mb.MultiSwitching([0.2, 1, 3]), 3),
    "MultiSwitching without alpha": (mb.MultiSwitching(0, [0, -1, -2], [1, 2, 3]), 3),
    "Multibang without alpha": (mb.Multibang(mb.concentric_set(), 0), 2),
    "six switches": (mb.Multibang(list(product([0, 1], repeat=6)), 0.5), 6),
    "uneven lattice": (mb.Multibang(list(product([1, -1, 0], [0, 2], [0.5], [0, 0.1, 1])), 0.5), 4),
    "two of six": (mb.Multibang([v for v in product([0, 1], repeat=6) if sum(v) <= 2], 0.5), 6),
    "random in five": (mb.Multibang(np.random.default_rng(0).normal(size=(14, 5)), 0.5), 5),
}
everywhere = pytest.mark.parametrize("name", PENALTIES)


def sample(name, gamma, size=500):
    """Random points, and points on the pieces where h_γ is steep."""
    penalty, m = PENALTIES[name]
    q = np.random.default_rng(1).normal(size=(size, m))
    steep = penalty.conjugate_prox(q, 1.0) + gamma * penalty.yosida(q, 1.0)
    return penalty, np.vstack([q, steep + gamma * 0.01 * q[::-1]])


@everywhere
@pytest.mark.parametrize("gamma", [3.0, 0.1, 1e-5, 1e-12])
def test_fenchel_young(name, gamma):
    penalty, q = sample(name, gamma)
    u, p = penalty.yosida(q, gamma), penalty.conjugate_prox(q, gamma)
    excess = lambda p: penalty.envelope(u) + penalty.conjugate(p) - (p * u).sum(axis=1)  # noqa: E731
    assert np.abs(excess(p)).max() < 1e-13
    assert excess(p[::-1]).min() > -1e-13


@everywhere
@pytest.mark.parametrize("gamma", [3.0, 0.1, 1e-5])
def test_firm_monotonicity(name, gamma):
    penalty, q = sample(name, gamma)
    for other in (q[::-1], q + gamma * q[::-1]):
        du, dq = penalty.yosida(q, gamma) - penalty.yosida(other, gamma), q - other
        assert ((du * dq).sum(axis=1) >= gamma * (du**2).sum(axis=1) - 1e-13).all()


@everywhere
@pytest.mark.parametrize("gamma", [3.0, 0.1, 1e-3])
def test_derivative_against_differences(name, gamma):
    penalty, q = sample(name, gamma)
    derivative, h = penalty.derivative(q, gamma), 1e-7 * gamma
    columns = [
        (penalty.yosida(q + h * e, gamma) - penalty.yosida(q - h * e, gamma)) / (2 * h)
        for e in np.eye(q.shape[1])
    ]
    assert np.abs(np.stack(columns, axis=2) - derivative).max() < 1e-4 / gamma
    assert np.allclose(derivative, derivative.transpose(0, 2, 1))


@everywhere
def test_prox_against_the_hull_of_the_original_cost(name):
    penalty, v = sample(name, 1.0, size=20)
    u = cp.Variable(v.shape)
    costs, constraints = oracles.cost_of(penalty)(u)
    problem = cp.Problem(cp.Minimize(0.7 * cp.sum(costs) + cp.sum_squares(u - v) / 2), constraints)
    problem.solve(solver=cp.CLARABEL)
    ours = penalty.prox(v, 0.7)
    value = 0.7 * penalty.envelope(ours).sum() + ((ours - v) ** 2).sum() / 2
    assert value == pytest.approx(problem.value, rel=1e-7)
    assert np.abs(ours - u.value).max() < 2e-3


@everywhere
def test_no_points_and_bad_points(name):
    penalty, m = PENALTIES[name]
    u, derivative = penalty.linearise(np.zeros((0, m)), 1.0)
    assert derivative.shape == (0, m, m)
    assert (
        penalty.envelope(u).shape == penalty.conjugate(u).shape == penalty.classify(u).shape == (0,)
    )
    with pytest.raises(mb.InputError, match="NaN"):
        penalty.yosida(np.full((1, m), np.nan), 1.0)
    with pytest.raises(mb.InputError, match="gamma"):
        penalty.yosida(np.zeros((1, m)), -1.0)


def test_labels():
    switching = mb.Switching(2.0, 1.0)
    u = np.array([[0, 0], [3, 0], [0, -0.1], [0.2, 0.7], [2, 2], [2, 0.1]])
    assert switching.classify(u).tolist() == [0, 1, 2, -1, -2, -2]
    assert mb.Sparse(2.0, 1.0).classify(np.array([[0], [0.5], [-2]])).tolist() == [0, -1, 1]
    soft = mb.SoftMultibang([4, 0], 2.0, 1.0)
    assert soft.classify(np.array([[0], [0.5], [2], [4]])).tolist() == [0, -1, -2, 1]


def test_a_large_beta_gives_multibang():
    q = np.linspace(-3, 3, 101)[:, None]
    soft, hard = mb.SoftMultibang([-1, 0, 2], 0.5, 9.0), mb.Multibang([-1, 0, 2], 0.5)
    assert np.allclose(soft.yosida(q, 0.3), hard.yosida(q, 0.3))


@pytest.mark.parametrize(
    ("cause", "kind", "arguments"),
    [
        ("beta must be positive", mb.Switching, (1, 0)),
        ("alpha must be zero or positive", mb.Sparse, (-1, 1)),
        ("alpha must be zero or positive", mb.MultiSwitching, (np.inf,)),
        ("each alpha must be zero or positive", mb.Quadratic, ([1, -1],)),
        ("finite lower and upper", mb.Quadratic, (0, 0)),
        ("finite lower and upper", mb.Sparse, ([1, 0], 1)),
        ("zero must lie between", mb.MultiSwitching, (1, 1, 2)),
        ("counts 2 and 3 disagree", mb.Switching, (1, 1, 0, [1, 2, 3])),
        ("no value lies between", mb.Quadratic, (1, 2, 1)),
        ("NaN", mb.Quadratic, (1, np.nan, 1)),
        ("finite lower and upper", mb.L1, (1, 0)),
        ("scalar values", mb.SoftMultibang, ([[0, 1], [1, 0]], 1, 1)),
    ],
)
def test_bad_parameters_are_named(cause, kind, arguments):
    with pytest.raises(mb.InputError, match=cause):
        kind(*arguments)
