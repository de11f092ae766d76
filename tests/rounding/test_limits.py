"""Rounding keeps the bounds on the state and the budgets, or says that it cannot."""

import json
import warnings
from itertools import product

import mbcontrol as mb
from mbcontrol.rounding import pool
from mbcontrol.rounding.dense import search
import equations
import numpy as np
import pytest
from dense_heat import Plate, wanted
from mpi.schedules import PROBLEMS, rounded
from support import run_parallel
from tiny_limits import KINDS, LimitedCase

HEATER = mb.Actuators([lambda x: x[0] >= 0.5])


def solve(model, penalty, *constraints):
    return mb.solve(model, penalty, constraints=constraints, verbose=False)


def check(case, result):
    if not case.is_feasible.any():
        assert (result.status, result.gap) == ("infeasible", None)
        return
    (ours,) = np.flatnonzero((case.controls == result.values.ravel()).all(axis=1))
    assert (result.status, case.is_feasible[ours]) == ("converged", True)
    assert result.objective == pytest.approx(case.objectives[ours], rel=1e-9)
    assert result.objective - result.gap <= case.best() * (1 + 1e-9)


@pytest.mark.filterwarnings("ignore:rounding has found no")
@pytest.mark.parametrize("kind", range(len(KINDS)), ids=KINDS)
@pytest.mark.mostly_slow(5)
def test_tiny_cases_against_enumeration(kind):
    for seed in range(kind, 40, len(KINDS)):
        case = LimitedCase(seed)
        relaxed = solve(case.model, case.penalty, *case.constraints)
        check(case, result := relaxed.round(**case.options))
        if case.is_feasible.any():
            assert result.objective == pytest.approx(case.best(), rel=1e-7), seed
            if result.gap > 1e-6 * case.best():
                assert relaxed.round(**case.options, time_limit=60).gap <= 1e-6 * case.best(), seed


@pytest.mark.filterwarnings("ignore:rounding has found no")
@pytest.mark.slow
def test_the_integer_program_alone_keeps_all_rules_and_limits(monkeypatch):
    calls, plain = [], search.feasible_choice
    monkeypatch.setattr(search, "feasible_choice", lambda *a: calls.append(a) or plain(*a))
    monkeypatch.setattr(search, "descend", lambda problem, choice, passes: choice)
    monkeypatch.setattr(search, "_beams", lambda problem: [])
    monkeypatch.setattr(search, "_SMALL", 0)
    monkeypatch.setattr(pool, "with_margins", lambda *_: [])
    for case in map(LimitedCase, range(25)):
        check(case, solve(case.model, case.penalty, *case.constraints).round(**case.options))
    assert len(calls) > 10


def test_amplitudes_keep_a_bound_and_are_the_best_for_any_schedule():
    halves = mb.Actuators([lambda x: x[1] <= 0.5, lambda x: x[1] >= 0.5])
    model, limit = Plate(4).model(target=1.2, control=halves), mb.StateBounds(upper=0.9)
    result = solve(model, mb.MultiSwitching(1e-4, 0, 6), limit).round()
    every = (mb.Quadratic(1e-4, 0, 6 * np.eye(2)[list(s)]) for s in product((0, 1), repeat=4))
    best = min(solve(model, penalty, limit).objective for penalty in every)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.state.values.max() <= 0.9 + 1e-8
    assert result.gap <= 1e-6 * best


@pytest.mark.parametrize("dwell", [None, 0.3])
@pytest.mark.mostly_slow(2)
def test_a_field_keeps_its_bound_by_a_search_or_by_tighter_bounds(dwell, monkeypatch):
    model = Plate(10, cells=8).model(target=wanted)
    relaxed = solve(model, mb.Multibang([-3, 0, 3], 1e-4), mb.StateBounds(upper=0.6))
    searched = relaxed.round(dwell_time=dwell)
    monkeypatch.setattr(pool, "grouped", lambda *_, **__: None)
    tightened = relaxed.round(dwell_time=dwell)
    for result in (searched, tightened):
        assert (result.status, result.off_set) == ("converged", 0)
        assert 0.55 < result.state.values.max() <= 0.6 + 1e-7
    assert tightened.details["method"] == "sum-up within tighter constraints"
    assert searched.objective < tightened.objective


def test_a_budget_that_is_an_equation():
    model = Plate(cells=12).model(target=wanted)
    spent = float(model.weights @ (3.0 * (model.control_layout.points[:, 0] > 0.7)))
    result = solve(model, mb.Multibang([-3, 0, 3], 1e-6), mb.Budget(spent, spent)).round()
    assert result.violation <= 1e-9
    assert result.objective < 1.02 * result.relaxed.objective


def test_a_limit_that_no_schedule_keeps_is_reported_everywhere(tmp_path):
    model = Plate(6).model(target=0.7, control=HEATER)
    relaxed = solve(model, mb.Multibang([0, 40], 1e-6), mb.StateBounds(upper=0.8), mb.Budget(0.1))
    with pytest.warns(UserWarning, match="no admissible control that keeps the constraints"):
        result = relaxed.round()
    assert (result.status, result.gap) == ("infeasible", None)
    assert result.violation == pytest.approx(0.1)
    assert "rounded, infeasible" in str(result)
    assert "infeasible" in result.plot().get_suptitle()
    summary = json.loads((result.write(tmp_path) / "summary.json").read_text())
    assert summary["status"] == summary["rounded"]["status"] == "infeasible"


@pytest.mark.slow
def test_all_kinds_keep_their_limits_alike_on_three_ranks():
    for name, there in zip(PROBLEMS, run_parallel("schedules.py", ranks=3), strict=True):
        with warnings.catch_warnings(action="error"):
            here = rounded(name, equations.SELF)
        assert here["status"] == there["status"] == "converged", name
        assert max(here["violation"], there["violation"]) <= 1e-7, name
        assert here["off_set"] == there["off_set"] == 0, name
        assert there["objective"] == pytest.approx(here["objective"], rel=0.02), name
