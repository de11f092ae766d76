"""Multibang against the closed forms of Clason, Tameling and Wirth, and exact minimisation."""

from fractions import Fraction
from itertools import combinations, product

import mbcontrol as mb
import numpy as np
import pytest
from scipy.optimize import linprog

GAMMAS = [10.0, 1e-1, 1e-3, 1e-6, 1e-9, 1e-12]


def near_kinks(penalty, gamma, size, rng):
    """Points of all sizes, half of them so close to a kink that h_γ leaves the set."""
    values = penalty.values
    reach = penalty.alpha * np.abs(values).max() + gamma
    far = rng.normal(size=(size // 2, penalty.dimension)) * reach * 3
    mixes = rng.dirichlet(np.full(len(values), 0.3), size // 2) @ values
    kinks = penalty.conjugate_prox(far + 3 * reach * mixes, 3 * reach)
    return np.vstack([far, kinks + gamma * (mixes + rng.normal(size=mixes.shape))])


def rounding(q, gamma):
    """h_γ has slope 1/γ, so it magnifies the round-off of q that much."""
    return 1e-12 + 200 * np.finfo(float).eps * np.abs(q).max() / gamma


def concentric_closed_form(q, alpha, gamma):
    """Equation (4.9)."""
    a, b = np.abs(q)
    width = lambda x: np.clip(x - 3 * alpha, gamma, 2 * gamma)  # noqa: E731
    i, j = (a > width(b)) * np.sign(q[0]), (b > width(a)) * np.sign(q[1])
    inner = max(a, b) < 3 * alpha + gamma and a + b < 3 * alpha + 2 * gamma
    outer = max(a, b) > 3 * alpha + 2 * gamma or a + b > 3 * alpha + 4 * gamma
    signs = np.array([i, j])
    if not (inner or outer):
        if i and j:
            return (a + b - 3 * alpha) / (2 * gamma) * signs
        return (q - 3 * alpha * signs) / gamma
    return np.where(signs != 0, (2 if outer else 1) * signs, q / gamma)


def radial_closed_form(q, ring, alpha, gamma):
    """Equation (4.6), with the sectors found by inner products."""
    square = ring[0] @ ring[0]
    i = np.argmax(ring @ q)
    v, rho = ring[i], ring[i] @ q
    if rho < alpha / 2 * square:
        return np.zeros(2)
    j = np.argmax(ring @ (q - gamma * v))
    k = np.argmax(ring @ (q - (rho / square - alpha / 2) * v))
    if rho > (alpha / 2 + gamma) * square and j == i:
        return v
    if rho <= (alpha / 2 + gamma) * square and k == i:
        return (rho / square - alpha / 2) / gamma * v
    w = ring[(i + int(np.sign(v[0] * q[1] - v[1] * q[0]))) % len(ring)]
    if (q - gamma / 2 * (v + w)) @ (v + w) > alpha * square:
        return (v + w) / 2 + q @ (v - w) * (v - w) / (gamma * (v - w) @ (v - w))
    return (q - alpha * square / ((v + w) @ (v + w)) * (v + w)) / gamma


@pytest.mark.parametrize("gamma", GAMMAS)
def test_concentric_set_matches_the_paper(gamma):
    penalty = mb.Multibang(mb.concentric_set(), 1e-3)
    q = near_kinks(penalty, gamma, 600, np.random.default_rng(1))
    expected = [concentric_closed_form(row, 1e-3, gamma) for row in q]
    assert np.abs(penalty.yosida(q, gamma) - expected).max() < rounding(q, gamma)
    assert (penalty.active_set(q, gamma) < 0).sum() > 30
    size = np.abs(q).sum(axis=1)
    assert np.allclose(penalty.conjugate(q), np.maximum(size - 1e-3, 2 * size - 4e-3), atol=1e-15)


@pytest.mark.parametrize("phases", [3, 5, 6])
@pytest.mark.parametrize("gamma", [1e-2, 1e-4, 1e-6, 1e-9, 1e-12])
def test_radial_set_matches_the_paper(phases, gamma):
    penalty = mb.Multibang(mb.radial_set(phases, 8**0.5), 0.1)
    q = near_kinks(penalty, gamma, 400, np.random.default_rng(2))
    expected = [radial_closed_form(row, penalty.values[1:], 0.1, gamma) for row in q]
    assert np.abs(penalty.yosida(q, gamma) - expected).max() < rounding(q, gamma)


def solve_exactly(matrix, rhs):
    rows = [[*row, entry] for row, entry in zip(matrix, rhs, strict=True)]
    for k in range(len(rows)):
        if rows[k][k] == 0:  # the matrix is a Gram matrix, so it is singular
            return None
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for r in set(range(len(rows))) - {k}:
            rows[r] = [x - rows[r][k] * y for x, y in zip(rows[r], rows[k], strict=True)]
    return [row[-1] for row in rows]


def exact_minimiser(penalty, q, gamma):
    """Try all subsets of at most m + 1 values in rational arithmetic, until one is optimal."""
    exact = np.vectorize(Fraction, otypes=[object])
    values, costs = exact(penalty.values), exact(penalty.alpha * penalty.costs)
    q, gamma = exact(q), Fraction(gamma)
    for size in range(penalty.dimension + 1):
        for first, *others in combinations(range(len(values)), size + 1):
            edges = values[others] - values[first]
            rhs = edges @ (q - gamma * values[first]) - (costs[others] - costs[first])
            shares = solve_exactly(gamma * edges @ edges.T, rhs) if others else []
            if shares is None or any(share < 0 for share in shares) or sum(shares) > 1:
                continue
            u = values[first] + (np.array(shares) @ edges if others else 0)
            gains = values @ (q - gamma * u) - costs
            if max(gains) == gains[first]:
                return u.astype(float)
    raise AssertionError("no subset is optimal")


def awkward_sets():
    rng = np.random.default_rng(3)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    grid = np.array(list(product([-1.0, 0, 1], repeat=2)))
    return {
        "one value": ([[0.5, -1]], None),
        "scalars": ([0.4, 0, 0.1, 0.3], None),
        "repeated": ([[0, 0], [1, 0], [1, 0], [0, 1]], [0, 2, 1, 1]),
        "collinear": ([[0, 0], [1, 2], [2, 4], [-1, -2]], None),
        "cocircular": (mb.radial_set(7)[1:], None),
        "grid": (grid, None),
        "free of cost": (grid, np.zeros(9)),
        "planar in space": (np.column_stack([grid[:7], grid[:7].sum(axis=1)]), None),
        "cube": (list(product([0.0, 1], repeat=3)), None),
        "turned octahedron": (np.vstack([turn, -turn, np.zeros(3)]), None),
        "away from zero": (rng.normal(size=(5, 2)) + 7, None),
        "random plane": (rng.normal(size=(7, 2)), rng.normal(size=7)),
        "random space": (rng.normal(size=(7, 3)), rng.random(7)),
    }


@pytest.mark.parametrize("name", awkward_sets())
def test_any_set_matches_exact_minimisation(name):
    values, costs = awkward_sets()[name]
    penalty = mb.Multibang(values, 0.01, costs=costs)
    rng = np.random.default_rng(4)
    for gamma in GAMMAS:
        q = near_kinks(penalty, gamma, 10, rng)
        expected = [exact_minimiser(penalty, row, gamma) for row in q]
        assert np.abs(penalty.yosida(q, gamma) - expected).max() < rounding(q, gamma)


@pytest.mark.parametrize("name", awkward_sets())
def test_envelope_is_the_cheapest_convex_combination(name):
    values, costs = awkward_sets()[name]
    penalty = mb.Multibang(values, 2.0, costs=costs)
    values, rng = penalty.values, np.random.default_rng(5)
    u = np.vstack([rng.dirichlet(np.full(len(values), 0.4), 6) @ values, values[:2]])
    rows = np.vstack([values.T, np.ones(len(values))])
    cheapest = [linprog(2 * penalty.costs, A_eq=rows, b_eq=[*point, 1]).fun for point in u]
    assert np.allclose(penalty.envelope(u), cheapest, atol=1e-7)
    assert penalty.envelope(values.max(axis=0, keepdims=True) + 0.01) == np.inf


@pytest.mark.parametrize("side", [3, 5])
def test_large_lattice_satisfies_the_optimality_condition(side):
    rng = np.random.default_rng(6)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    penalty = mb.Multibang(np.array(list(product(range(side), repeat=3))) @ turn, 0.5)
    for gamma in (3.0, 1e-2, 1e-7):
        q = near_kinks(penalty, gamma, 2000, rng)
        # A lattice with these costs separates into three scalar penalties.
        scalar = mb.Multibang(np.arange(side), 0.5)
        expected = scalar.yosida((q @ turn.T).reshape(-1, 1), gamma).reshape(-1, 3) @ turn
        assert np.abs(penalty.yosida(q, gamma) - expected).max() < rounding(q, gamma)


def test_admissible_values_come_back_exactly():
    penalty = mb.Multibang(mb.radial_set(5, 0.1), 1e-3)
    u = penalty.yosida(np.random.default_rng(7).normal(size=(1000, 2)), 1e-12)
    assert (u[:, None] == penalty.values).all(axis=2).any(axis=1).all()


def test_a_diagonal_of_a_flat_piece_is_no_kink():
    q = 1e-4 * np.array([[0, 0], [0.3, 0.3], [0.3, -0.3]])
    derivative = mb.Multibang(mb.concentric_set(), 1e-3).derivative(q, 1e-4)
    assert np.allclose(derivative, 1e4 * np.eye(2), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "alpha", "options", "cause"),
    [
        ([], 1.0, {}, "empty"),
        ([0, np.nan], 1.0, {}, "NaN"),
        ([0, np.inf], 1.0, {}, "finite"),
        ([[0, 1], [1]], 1.0, {}, "equal length"),
        (np.eye(7), 1.0, {}, "dimension"),
        (np.arange(10**5), 1.0, {}, "limit"),
        ([0, 1], -1.0, {}, "alpha must be zero or positive"),
        ([0, 1], np.nan, {}, "alpha must be zero or positive"),
        ([0, 1], "1", {}, "alpha must be a number"),
        ([0, 1], 1.0, {"costs": [1]}, "one for each value"),
    ],
)
def test_bad_input_is_named(values, alpha, options, cause):
    with pytest.raises(mb.InputError, match=cause):
        mb.Multibang(values, alpha, **options)


@pytest.mark.parametrize(
    "values",
    [[0, 1e-3, 1, 2, 1e6], np.geomspace(1e-9, 1, 10), [[0, 0], [1, 0], [0, 1], [1e4, 1e4]]],
)
def test_large_values_cost_the_small_ones_no_digits(values):
    penalty = mb.Multibang(values, 0.3)
    assert np.allclose(penalty.envelope(penalty.values), 0.3 * penalty.costs, rtol=1e-9, atol=0)
    assert np.array_equal(penalty.yosida(0.301 * penalty.values, 1e-3), penalty.values)
