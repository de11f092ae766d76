"""Relays, and plans that go on from earlier ones."""

from itertools import combinations, product

import mbcontrol as mb
from mbcontrol.rounding.rules import Rules
from mbcontrol.rounding.schedule import best_schedule
import linear_models
import numpy as np
import pytest
import ufl
from dense_heat import Plate
from dolfinx import fem
from tiny_limits import obeys

HALVES = mb.Actuators([lambda x: x[1] <= 0.5, lambda x: x[1] >= 0.5])


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def sources(count, build=mb.Elliptic, **setting):
    V = linear_models.rod(60)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    centres = (fem.Constant(V.mesh, c) for c in np.linspace(0.05, 0.95, count))
    control = mb.Actuators([ufl.exp(-300 * (x - c) ** 2) for c in centres])
    return build(mb.diffusion(V, 0.01, reaction=1.0), control=control, **setting)


@pytest.mark.parametrize("most", [1, 2, None])
@pytest.mark.parametrize("gamma", [1e-9, 1e-2, 1e3])
def test_it_is_the_multibang_penalty_of_all_combinations(most, gamma):
    levels, q = np.array([2, -0.5, 1]), np.random.default_rng(0).normal(size=(300, 3))
    listed = [levels * on for on in product((0, 1), repeat=3) if sum(on) <= (most or 3)]
    relays, multibang = mb.Relays(levels, 0.3, most_on=most), mb.Multibang(listed, 0.3)
    q = 0.15 * levels + (q + 1 / levels) * gamma if gamma < 1e-3 else q * max(gamma, 1)
    u, slopes = relays.linearise(q, gamma)
    assert np.allclose(u, multibang.yosida(q, gamma), atol=1e-6)
    assert np.allclose(gamma * slopes, gamma * multibang.derivative(q, gamma))
    assert np.allclose(relays.envelope(u), multibang.envelope(u))
    assert np.allclose(relays.conjugate(q), multibang.conjugate(q))
    assert np.array_equal(
        relays.classify(u) < 0, multibang.classify(multibang.yosida(q, gamma)) < 0
    )


def test_the_best_three_of_twelve_places():
    model = sources(12, target=lambda x: 0.2 + 0.1 * np.sin(np.pi * x[0] ** 2))
    choices = [
        np.isin(range(12), on)[None] * 1.0 for k in range(4) for on in combinations(range(12), k)
    ]
    best = min(choices, key=lambda u: model.inner(*[model.residual(u)] * 2))
    relays = solve(model, mb.Relays(1, most_on=3)).round()
    sparse = solve(model, mb.L1(1e-12, 0, 1), constraints=mb.Budget(upper=3)).round()
    assert np.array_equal(relays.control, best)
    assert np.array_equal(sparse.control, best)


@pytest.mark.parametrize("penalty", [mb.Relays(1.0, most_on=4), mb.L1(1e-6, 0, 1)], ids=repr)
def test_each_of_many_keeps_its_own_rules(penalty):
    def wave(x, t):
        return 0.25 + 0.2 * np.sin(6 * x[0] - t)

    relaxed = solve(sources(12, mb.Parabolic, target=wave, end_time=6, steps=36), penalty)
    result = relaxed.round(dwell_time={"on": 2 / 6, "off": 3 / 6}, max_switches=6)
    assert all(obeys(column, [3, 2], 6) for column in result.control.T.astype(int))
    assert result.control.sum(axis=1).max() <= getattr(penalty, "most_on", 12)
    assert result.objective < result.details["nearest_objective"]


@pytest.mark.parametrize("seed", range(12))
def test_the_dynamic_program_goes_on_from_an_earlier_run(seed):
    rng = np.random.default_rng(seed)
    amounts, earlier = rng.dirichlet(np.ones(3), 7), np.repeat(rng.integers(3, size=2), [2, 1])
    dwell, switches = rng.integers(1, 5, 3), seed % 4
    rules = Rules(dwell, switches).after(earlier[None], 7)
    every = np.array(list(product(range(3), repeat=7)))
    is_kept = [obeys(each, dwell, switches, list(earlier)) for each in every]
    assert np.array_equal(rules.allow(every), is_kept)
    found = np.vstack([best_schedule(amounts, rules), every[is_kept]])
    deviations = ((amounts - np.eye(3)[found]).cumsum(axis=1) ** 2).sum(axis=(1, 2))
    assert obeys(found[0], dwell, switches, list(earlier))
    assert deviations[0] == pytest.approx(deviations[1:].min())


def test_a_selected_actuator_stays_selected_while_it_rests():
    model = Plate(10).model(target=lambda x, t: 2 * x[1], control=HALVES)
    relaxed = solve(model, mb.MultiSwitching(1e-4, 0, 6))
    assert relaxed.round(dwell_time=0.5).control[0, 1] > 0
    control = relaxed.round(dwell_time=0.5, previous=[[0, 3], [2, 0], [0, 0]]).control
    assert np.flatnonzero(control[:, 1])[0] == 3


def test_a_field_goes_on_from_its_own_last_rows():
    model, penalty = Plate(8).model(target=0.5), mb.Multibang([-2, 0, 2], 1e-4)
    relaxed = solve(model, penalty)
    first = relaxed.round(dwell_time=3 / 8).control.values[:4]
    second = relaxed.round(dwell_time=3 / 8, previous=first).control.values
    columns = zip(*(np.sign(each).T.astype(int) for each in (second, first)), strict=True)
    assert all(obeys(new, [3] * 3, 99, list(old)) for new, old in columns)


def test_a_field_passes_on_what_one_place_cannot_deliver():
    V = linear_models.rod(64)
    model = mb.Parabolic(mb.diffusion(V, reaction=2.0), final_target=0.04, end_time=1, steps=20)
    penalty = mb.Multibang([0, 1], 1e-4)
    comb = mb.evaluate(model, penalty, lambda x, t: 1.0 * (t > 0.8) * (np.rint(64 * x[0]) % 4 == 2))
    assert solve(model, penalty).round(dwell_time=0.2).objective <= 1.01 * comb.objective


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("none of which is zero", lambda: mb.Relays([1, 0])),
        ("levels must be", lambda: mb.Relays([[1, 2]])),
        ("2 levels but 3 alphas", lambda: mb.Relays([1, 2], [1, 2, 3])),
        ("most_on must be", lambda: mb.Relays([1, 2], most_on=0)),
        ("one for each actuator", lambda: planned(dwell_time=[0.2] * 3)),
        ("off and on", lambda: planned(dwell_time={"idle": 0.2})),
        ("does not admit", lambda: planned(previous=[[0.5, 0]])),
        ("previous has shape", lambda: planned(previous=[[1, 0, 0]])),
        ("previous must be rows", lambda: planned(previous=1)),
        ("does not depend on time", lambda: planned(0, previous=[[1, 0]])),
    ],
)
def test_refusals(cause, call):
    with pytest.raises(mb.InputError, match=cause):
        call()


def planned(steps=5, **options):
    return solve(Plate(steps).model(target=1.0, control=HALVES), mb.Relays([1, 2])).round(**options)
