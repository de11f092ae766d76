"""Rounding finds the best control, keeps budgets, and takes controls of one's own."""

import json
from itertools import groupby, product

import mbcontrol as mb
import equations
import fishing
import numpy as np
import pytest
from dense_heat import Plate, wanted
from equations import SELF
from tiny_choices import KINDS, Case, obeys

RELAYS = mb.Multibang([[0, 0], [6, 0], [0, 6]], 1e-6)
HALVES = mb.Actuators([lambda x: x[1] <= 0.5, lambda x: x[1] >= 0.5])


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def runs(labels):
    return [(label, len(list(run))) for label, run in groupby(np.ravel(labels))]


def heated(steps):
    return Plate(steps).model(
        target=lambda x, t: 0.2 + 1.5 * t * x[0] * (0.5 + np.sin(6 * t) ** 2 * x[1]), control=HALVES
    )


@pytest.mark.parametrize("kind", range(len(KINDS)), ids=KINDS)
@pytest.mark.mostly_slow(5)
def test_tiny_cases_against_enumeration(kind):
    for seed in range(kind, 100, len(KINDS)):
        case = Case(seed)
        relaxed, best = solve(case.model, case.penalty), case.best()
        rounded = relaxed.round(**case.options)
        assert rounded.objective == pytest.approx(best, rel=1e-7), seed
        assert rounded.objective - rounded.gap <= best * (1 + 1e-10), seed
        if rounded.gap > 1e-6 * best:
            assert relaxed.round(**case.options, time_limit=60).gap <= 1e-6 * best, seed


@pytest.mark.parametrize("seed", [0, 4, 5, 9, 10, 14])
def test_a_budget_against_enumeration(seed):
    case = Case(seed)
    schedules = case.schedules()
    spent = case.values[schedules].sum(axis=2) @ case.weights
    limit = 0.8 * spent[case.objectives(schedules).argmin()]
    relaxed = solve(case.model, case.penalty, constraints=mb.Budget(upper=limit))
    rounded, best = (
        relaxed.round(**case.options),
        case.objectives(schedules[spent <= limit * (1 + 1e-12)]).min(),
    )
    assert (rounded.objective, rounded.violation) == pytest.approx((best, 0), rel=1e-7, abs=1e-12)
    assert rounded.gap <= 1e-6 * best


def test_fishing_reaches_the_best_known_values():
    relaxed, found = solve(fishing.Fishing(comm=SELF), mb.Multibang([0, 1], 0)), []
    for switches, known in {2: 1.38612, 4: 1.35766, 6: 1.34963, 8: 1.34963}.items():
        rounded = relaxed.round(max_switches=switches)
        assert len(runs(rounded.control)) <= switches + 1
        assert relaxed.objective < rounded.objective <= known + 1e-5
        found.append(rounded.objective)
    assert found == sorted(found, reverse=True)
    with pytest.raises(mb.InputError, match="only a linear model"):
        relaxed.round(time_limit=1)


def test_looser_limits_and_finer_steps_are_no_worse():
    relaxed = solve(heated(30), RELAYS)
    for limits in (
        [{"max_switches": n} for n in range(1, 9)],
        [{"dwell_time": n / 30} for n in (8, 5, 3, 2, 1)],
    ):
        objectives = np.array([relaxed.round(**each).objective for each in limits])
        assert (np.diff(objectives) <= 1e-12).all()
    fine = heated(300)
    coarse = mb.evaluate(fine, RELAYS, np.repeat(relaxed.round(dwell_time=0.1).control, 10, axis=0))
    assert solve(fine, RELAYS).round(dwell_time=0.1).objective < coarse.objective


@pytest.mark.parametrize("penalty", [RELAYS, mb.MultiSwitching(1e-6, 0, 6)], ids=repr)
def test_a_time_limit_raises_the_lower_bound(penalty):
    relaxed = solve(heated(40), penalty)
    plain, longer = (relaxed.round(max_switches=3, time_limit=limit) for limit in (None, 60))
    assert longer.objective <= plain.objective
    assert longer.gap <= 1e-6 * longer.objective < plain.gap
    hurried = relaxed.round(max_switches=3, time_limit=1e-3)
    assert hurried.objective - hurried.gap <= longer.objective <= hurried.objective


def test_minimum_times_on_and_off():
    model = Plate(60).model(target=0.9, control=mb.Actuators([None]))
    relaxed = solve(model, mb.L1(1e-5, 0, 6))
    lengths = runs(relaxed.round(dwell_time={"on": 2 / 60, "off": 7 / 60}).control)
    assert {value for value, _ in lengths} == {0, 6}
    assert (
        min(n for value, n in lengths if value == 0)
        >= 7
        > min(n for value, n in lengths if value)
        >= 2
    )
    by_value = solve(model, mb.Multibang([6, 0], 1e-5 / 3)).round(dwell_time={0: 7 / 60, 6: 2 / 60})
    assert runs(by_value.control) == lengths


@pytest.mark.parametrize("intervals", [9, 2500])
def test_a_dwell_time_for_each_value_on_any_horizon(intervals):
    from mbcontrol.rounding.rules import Rules
    from mbcontrol.rounding.schedule import best_schedule

    amounts = np.random.default_rng(0).dirichlet(np.ones(3), intervals)
    dwell = np.array([2, 3, 1]) * (1 if intervals < 10 else 8)
    found = best_schedule(amounts, Rules(dwell))
    assert obeys(found, dwell, intervals)
    if intervals < 10:
        every = [s for s in product(range(3), repeat=intervals) if obeys(s, dwell, 99)]
        deviations = ((amounts - np.eye(3)[[found, *every]]).cumsum(axis=1) ** 2).sum(axis=(1, 2))
        assert deviations[0] == pytest.approx(deviations[1:].min())


def test_l1_on_a_field_with_a_bound_that_varies():
    plate = Plate(cells=8)
    relaxed = solve(plate.model(target=wanted), mb.L1(1e-5, -9, lambda x: 5 + 5 * x[1]))
    u = relaxed.round().control.x.array
    assert relaxed.off_set > 0
    assert ((u == 0) | (u == -9) | (u == 5 + 5 * plate.x[1])).all()


@pytest.mark.parametrize("limits", [{}, {"dwell_time": 0.3}])
@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.mostly_slow(2)
def test_a_large_control_keeps_its_budget(limits, side):
    model, limit = Plate(10, cells=8).model(target=wanted), 0.7 if side == "lower" else -0.7
    relaxed = solve(model, mb.Multibang([-3, 0, 3], 1e-4), constraints=mb.Budget(**{side: limit}))
    rounded = relaxed.round(**limits)
    assert rounded.violation <= 1e-9
    assert rounded.details["constraints"][0]["value"] == pytest.approx(limit, rel=0.1)


def test_materials_keep_their_volume():
    relaxed = solve(
        equations.compliance(12), mb.Multibang([1, 4], 1e-4), constraints=mb.Budget(upper=2.0)
    )
    with pytest.warns(UserWarning, match="only one or two cells"):
        fine = relaxed.round(interface_cost=0)
    for rounded in (fine, relaxed.round()):
        assert (rounded.violation <= 1e-9, rounded.off_set) == (True, 0)
    assert fine.objective <= 1.02 * relaxed.objective


@pytest.mark.parametrize("penalty", [RELAYS, mb.MultiSwitching(1e-5, 0, 6)], ids=repr)
def test_bounds_on_the_state_are_heeded_and_reported(penalty):
    limits = [mb.StateBounds(upper=1.0), mb.Budget(upper=2.0)]
    rounded = solve(heated(30), penalty, constraints=limits).round(dwell_time=2 / 30)
    state, budget = rounded.details["constraints"]
    assert state["violation"] == pytest.approx(max(rounded.state.values.max() - 1, 0), abs=1e-9)
    assert budget["violation"] <= 1e-8
    assert state["violation"] < 0.2 * (solve(heated(30), penalty).state.values.max() - 1)


def test_a_control_of_ones_own(tmp_path):
    case = Case(0)
    schedule = np.arange(len(case.weights)) // 5
    result = mb.evaluate(case.model, case.penalty, case.values[schedule])
    assert result.objective == pytest.approx(case.objectives(schedule[None])[0], rel=1e-9)
    assert result.objective - result.gap == pytest.approx(
        solve(case.model, case.penalty).objective, rel=1e-7
    )
    result.write(tmp_path, plot=True)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "evaluated"
    assert (tmp_path / "control.png").exists()
    assert result.round(**case.options).objective == pytest.approx(case.best(), rel=1e-7)
    with pytest.raises(mb.InputError, match="outside the penalty's bounds"):
        mb.evaluate(case.model, case.penalty, lambda t: 5 * t)


def test_a_field_of_ones_own_on_a_nonlinear_model_with_a_budget():
    model, limit = equations.compliance(), mb.Budget(upper=2.0)
    result = mb.evaluate(model, mb.Multibang([1, 4], 0), lambda x: 1 + 3 * x[0], constraints=limit)
    assert (result.gap, result.violation) == (None, pytest.approx(0.5))
    assert result.round().violation <= 1e-9
