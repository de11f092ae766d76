"""Whole solves with bounds that are fields, with α = 0 or by component, and with six components."""

from functools import cache, partial
from itertools import product

import mbcontrol as mb
from mbcontrol.fem.nodes import node_coordinates
from mpi4py import MPI
import numpy as np
import oracles
import pytest
import ufl
from dolfinx import fem, mesh
from support import run_parallel

solve = partial(mb.solve, verbose=False)


def target(x):
    return [np.sin(5 * x[0]) / 2, np.cos(4 * x[1]) * x[0]]


def lower(x):
    return [-6 * x[1] * (x[0] > 0.3), -2 + 0 * x[0]]


def upper(x):
    return [np.where(x[1] > 0.7, np.inf, 4 * x[0]), 9 * x[0] * x[1]]


def finite_upper(x):
    return np.minimum(upper(x), 7)


def plate(cells=6, scale=1.0):
    V = oracles.square(cells, (2,))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(y), ufl.grad(v)) + 5 * ufl.inner(y, v)) * ufl.dx
    return V, a, mb.Elliptic(a, target=lambda x: scale * np.array(target(x)))


@cache
def dense_plate():
    V, a, model = plate()
    return model, node_coordinates(V).T, oracles.elliptic(V, a, target, [])


KINDS = {
    "bang-bang": (partial(mb.Quadratic, 0), finite_upper),
    "Quadratic": (partial(mb.Quadratic, [1e-3, 1e-5]), upper),
    "L1": (partial(mb.L1, 2e-3, alpha=[1e-4, 0]), upper),
    "Sparse": (partial(mb.Sparse, [1e-4, 1e-3], 2e-3), upper),
    "Switching": (partial(mb.Switching, [1e-4, 1e-3], 5e-3), upper),
    "MultiSwitching": (partial(mb.MultiSwitching, 1e-4), upper),
    "MultiSwitching without alpha": (partial(mb.MultiSwitching, 0), finite_upper),
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.mostly_slow(2)
def test_solves_against_cvxpy(name):
    (make, top), (model, x, dense) = KINDS[name], dense_plate()
    best = oracles.optimum(
        *dense, 2, oracles.cost_of(make(*(np.transpose(b(x)) for b in (lower, top))))
    )
    for solver in ("minres", "reduced", "splitting"):
        result = solve(model, make(lower, top), solver=solver)
        assert result.objective == pytest.approx(best, rel=1e-6)
        assert result.objective - result.gap <= best * (1 + 1e-9)
        u = result.control.x.array.reshape(-1, 2).T
        assert ((lower(x) <= u) & (u <= top(x))).all()
    if "suboptimality_bound" in result.details:
        excess = result.details["original_objective"] - result.objective
        assert 0 <= excess <= result.details["suboptimality_bound"]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    def solved(s):
        bounds = (lambda x, b=b: s * np.array(b(x)) for b in (lower, upper))
        return solve(plate(scale=s)[2], mb.Switching([1e-6, 1e-5], 5e-3 * s**2, *bounds))

    assert solved(scale).objective == pytest.approx(scale**2 * solved(1).objective, rel=1e-7)


def test_one_penalty_serves_several_meshes_and_resumes(tmp_path):
    penalty, model = mb.MultiSwitching(1e-7, -20, lambda x: 30 * x[0]), plate(16)[2]
    plain = solve(model, penalty, checkpoint=tmp_path / "run")
    assert any(entry.get("phase") == "interior" for entry in plain.history)
    for options in ({"start": plate()[2]}, {"checkpoint": tmp_path / "run", "resume": True}):
        assert solve(model, penalty, **options).objective == pytest.approx(plain.objective, 1e-7)
    with pytest.raises(mb.InputError, match="penalty"):
        solve(model, mb.MultiSwitching(1e-7, -20, 30), checkpoint=tmp_path / "run", resume=True)
    with pytest.raises(mb.InputError, match="bounds are fields"):
        penalty.envelope(np.zeros((1, 2)))


def rod(**options):
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 24), ("Lagrange", 1))
    t = fem.Constant(V.mesh, 0.0)
    wave = lambda x, t: t * (1 + np.sin(6 * x[0] - 5 * t))  # noqa: E731
    a = mb.diffusion(V, 0.1, reaction=1)
    return V, t, mb.Parabolic(a, target=wave, end_time=1, steps=20, time=t, **options)


def heaters(count):
    return mb.Actuators([lambda x, k=k: abs(count * x[0] - k - 0.5) < 0.51 for k in range(count)])


def test_all_ways_to_give_a_field_agree():
    V, t, model = rod()
    x, given = ufl.SpatialCoordinate(V.mesh)[0], lambda x, t: 1 + t * x[0]
    expected = solve(model, mb.Quadratic(0, given, given))
    assert np.allclose(expected.control(0.99).x.array.max(), 1.975)
    for bound in (1 + t * x, expected.control, expected.values, expected.values[:, 0]):
        assert np.allclose(solve(model, mb.L1(1, bound, bound)).values, expected.values)
    assert t.value == 0


@pytest.mark.parametrize(
    "make", [partial(mb.MultiSwitching, 1e-3), partial(mb.Switching, 1e-3, 0.05)]
)
@pytest.mark.parametrize("limits", [{}, {"dwell_time": 0.2}])
def test_rounded_amplitudes_respect_the_bounds(make, limits):
    result = solve(rod(control=heaters(2))[2], make(0, [lambda t: 5 * (t < 0.8), 2]))
    assert result.off_set > 0
    u = (rounded := result.round(**limits)).control
    assert ((u >= 0) & (u <= [5, 2])).all()
    assert not u[16:, 0].any()
    assert np.count_nonzero(u, axis=1).max() == 1
    assert result.objective - result.gap <= rounded.objective < 1.5 * result.objective


@pytest.mark.parametrize(("most", "alpha"), [(6, 1e-3), (6, 0), (2, 1e-3)])
def test_six_actuators(most, alpha):
    model = rod(control=heaters(6))[2]
    penalty = mb.Multibang([v for v in product([0, 4], repeat=6) if sum(v) <= 4 * most], alpha)
    result, zero = solve(model, penalty), np.zeros((20, 6))
    images = [model.tangent(zero, e.reshape(20, 6)) for e in np.eye(120)] + [model.residual(zero)]
    root = oracles.root(np.array([[model.inner(r, s) for r in images] for s in images]))
    best = oracles.optimum(root[:, :-1], -root[:, -1], model.weights, 6, oracles.cost_of(penalty))
    assert result.objective == pytest.approx(best, rel=1e-6)
    modes, amounts = penalty.rounding_modes().mixture(result.values)
    assert np.allclose(np.einsum("nk,nkm->nm", amounts, penalty.values[modes]), result.values)
    assert result.off_set > result.round().off_set == result.round(dwell_time=0.2).off_set == 0


def test_bounds_may_cross_by_rounding_error():
    for make in (mb.Quadratic, mb.MultiSwitching):
        result = solve(dense_plate()[0], make(1e-3, 0, lambda x: -np.sin(np.pi * (x[0] + 1))))
        assert result.values.min() == 0


def test_the_clock_of_each_model_runs_or_is_refused():
    V, t, steady = rod(steady_control=True)
    penalty, a = mb.Quadratic(1, t, t), mb.diffusion(V, reaction=1)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    timed = {"target": 0, "end_time": 1, "steps": 2, "time": t}
    models = [mb.Transient((F - u) * v * ufl.dx, y, u, **timed) for F in (y, y**3)]
    for model in [*models, mb.Periodic(a, target=0, period=1, collocation=3, time=t)]:
        result = solve(model, penalty)
        assert np.allclose(result.values[:: len(u.x.array), 0], result.problem.layout.stamps)
    with pytest.raises(mb.InputError, match="must not depend on time"):
        solve(steady, penalty)


def test_each_fourier_coefficient_has_its_own_rows_of_a_bound():
    V, _, _ = rod()
    wave = lambda x, t: x[0] * (1 + np.cos(t) + np.sin(t))  # noqa: E731
    model = mb.Periodic(mb.diffusion(V, reaction=1), target=wave, period=2 * np.pi, modes=1)
    top = np.linspace(0, 2, len(model.weights))[:, None]
    one, each = (solve(model, [mb.Quadratic(1e-3, 0, top)] * count) for count in (1, 3))
    assert each.objective == pytest.approx(one.objective, rel=1e-7)
    assert (each.values == top).sum() > 3


def test_labels_and_reprs():
    u = np.array([[1, 0.5], [0.5, 1], [-1, 1]])
    assert mb.Quadratic([0, 1], -1, 1).classify(u).tolist() == [1, -1, 2]
    assert repr(mb.Switching(1, 2)) == "Switching(alpha=1.0, beta=2.0)"
    assert repr(mb.MultiSwitching([1, 2], 0, 5)) == "MultiSwitching(alpha=[1, 2], lower=0, upper=5)"


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [
        (mb.Quadratic(1, lambda x: x[0], 0.5), "no value lies between .* at some control points"),
        (mb.Quadratic(0, lambda x: x[0]), "finite lower and upper"),
        (mb.Sparse(1, 1, lambda x: x[0]), "zero must lie between"),
        (mb.Quadratic(1, lambda x: np.nan * x[0]), "lower bound has NaN"),
        (mb.Quadratic(1, np.zeros(5)), r"lower bound has shape \(5,\)"),
        (mb.Quadratic(1, [np.sin, 0, 0]), "3 entries"),
        (mb.Quadratic([1, 2, 3]), "dimension 3"),
    ],
)
def test_bad_bounds_are_named(penalty, cause):
    with pytest.raises(mb.InputError, match=cause):
        solve(dense_plate()[0], penalty)


def test_two_ranks_agree_with_one():
    found = run_parallel("bounds.py", ranks=2)
    assert 0 in found["points"]
    assert found["refused"] == 4
    for alone, together in found["objectives"]:
        assert together == pytest.approx(alone, rel=1e-7)
