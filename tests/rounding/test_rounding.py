"""Rounded results and their certificates."""

import json
from itertools import groupby, product

import mbcontrol as mb
import bloch
import linear_models
import multiswitching
import numpy as np
import oracles
import pytest
import pyvista
from elasticity import build_model
from support import run_demo, run_parallel


def run_lengths(labels):
    return [len(list(run)) for _, run in groupby(labels)]


def small_rod():
    V, target = linear_models.rod(9), linear_models.wavy
    a = mb.diffusion(V, 0.05, reaction=2.0)
    return mb.Elliptic(a, target=target), *oracles.elliptic(V, a, target, [])


@pytest.mark.parametrize(
    ("build", "limits"),
    [
        (small_rod, {}),
        (lambda: linear_models.parabolic_actuators(1), {}),
        (lambda: linear_models.parabolic_actuators(1), {"dwell_time": 0.3}),
        (lambda: linear_models.periodic_actuator_values(1), {"max_switches": 2}),
    ],
)
def test_certified_interval_contains_the_discrete_optimum(build, limits):
    model, S, d, weights = build()
    values = [-1.5, 0.1, 1.2]
    relaxed = mb.solve(model, mb.Multibang(values, 1e-4))
    rounded = relaxed.round(**limits)
    assert relaxed.off_set > 0 == rounded.off_set
    controls = np.array(list(product(values, repeat=len(weights))))
    if "dwell_time" in limits:
        controls = controls[[min(run_lengths(u)) >= 3 for u in controls]]
    if "max_switches" in limits:
        controls = controls[(controls != np.roll(controls, 1, axis=1)).sum(axis=1) <= 2]
    objectives = ((controls @ S.T - d) ** 2).sum(axis=1) / 2 + 1e-4 / 2 * controls**2 @ weights
    assert rounded.objective - rounded.gap <= objectives.min() <= rounded.objective + 1e-12
    (ours,) = np.flatnonzero((controls == rounded.values.T).all(axis=1))
    assert rounded.objective == pytest.approx(objectives[ours], rel=1e-9)


@pytest.mark.slow
def test_attainable_target_on_finer_and_finer_meshes():
    gaps, penalty = [], mb.Multibang(mb.concentric_set(), 1e-5)
    for vertices in (33, 65, 129):
        relaxed = mb.solve(build_model("attainable", vertices), penalty, rtol=1e-6)
        rounded = relaxed.round()
        assert rounded.off_set == 0 < relaxed.off_set
        assert rounded.objective < rounded.details["nearest_objective"]
        kept = np.repeat(relaxed.active_set.x.array != -1, 2)
        assert np.array_equal(rounded.control.x.array[kept], relaxed.control.x.array[kept])
        gaps.append(rounded.gap)
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]


@pytest.mark.parametrize("mesh", ["heaters7.msh", "bracket.msh"])
@pytest.mark.mostly_slow(2)
def test_same_control_on_any_number_of_ranks(mesh):
    one, three = (run_parallel("rounding.py", mesh, ranks=n) for n in (1, 3))
    assert one["mixed"] > 100
    assert one["method"] == "search"
    assert one == three


def test_one_heater_at_a_time():
    relaxed = mb.solve(multiswitching.build_model(), mb.MultiSwitching(1e-5))
    for limits in ({}, {"dwell_time": 0.22}, {"max_switches": 9}):
        rounded = relaxed.round(**limits)
        assert (np.count_nonzero(rounded.control, axis=1) == 1).all()
        assert rounded.objective - rounded.gap == pytest.approx(relaxed.objective - relaxed.gap)
        assert rounded.objective < 1.035 * relaxed.objective
        runs = run_lengths(rounded.active_set[:, 0])
        assert min(runs) * 0.05 >= limits.get("dwell_time", 0)
        assert len(runs) - 1 <= limits.get("max_switches", 200)
        assert rounded.objective < 2.325510117573  # that of no control


def test_each_place_of_a_distributed_control_keeps_its_dwell_time():
    model = linear_models.parabolic_distributed(2)[0]
    for penalty in (mb.Multibang(mb.radial_set(3), 1e-3), mb.Switching(1e-2, 1e-5)):
        rounded = mb.solve(model, penalty).round(dwell_time=0.5)
        assert rounded.off_set == 0
        assert all(min(run_lengths(node)) >= 2 for node in rounded.active_set.values.T)


def test_a_nonlinear_model_gets_no_certificate():
    rounded = mb.solve(*bloch.build("three")).round()
    assert (rounded.gap, rounded.off_set) == (None, 0)
    assert rounded.objective == pytest.approx(0.029223, rel=1e-2)


def test_a_value_above_the_envelope_is_never_chosen():
    relaxed = mb.solve(small_rod()[0], mb.Multibang([-1.5, 0, 1.5], 1e-4, costs=[0, 50, 0]))
    assert set(relaxed.round().control.x.array) == {-1.5, 1.5}


@pytest.mark.slow
def test_files_of_a_rounded_result(tmp_path):
    flags = "--alpha", 1e-5, "--round", "--dwell-time", 0.2
    summary = run_demo("multiswitching.py", tmp_path, *flags, ranks=2)
    assert summary["off_set"] > 0 == summary["rounded"]["off_set"]
    assert summary["rounded"]["objective"] - summary["rounded"]["gap"] <= summary["objective"]
    schedule = np.loadtxt(tmp_path / "schedule.csv", delimiter=",", skiprows=1)
    assert (schedule[0, 0], schedule[-1, 1]) == pytest.approx((0, 10))
    assert np.array_equal(schedule[1:, 0], schedule[:-1, 1])

    rounded = mb.solve(small_rod()[0], mb.SoftMultibang([-1.5, 1.5], 1e-4, 1e-6)).round()
    rounded.write(tmp_path)
    assert set(pyvista.read(tmp_path / "rounded.pvd")[0]["control"]) == {-1.5, 1.5}
    assert json.loads((tmp_path / "summary.json").read_text())["rounded"]["gap"] == rounded.gap
    assert not (tmp_path / "schedule.csv").exists()


@pytest.mark.parametrize(
    ("cause", "build", "penalty", "limits"),
    [
        ("cannot be met", linear_models.parabolic_actuators, None, {"dwell_time": 1.1}),
        ("whole number", linear_models.parabolic_actuators, None, {"max_switches": -1}),
        ("dwell_time must be", linear_models.parabolic_actuators, None, {"dwell_time": np.nan}),
        ("dwell_time does not apply", linear_models.elliptic, None, {"dwell_time": 0.1}),
        ("max_switches does not apply", linear_models.elliptic_strips, None, {"max_switches": 0}),
        ("one for each of the", linear_models.parabolic_actuators, None, {"dwell_time": [0.1]}),
        ("no admissible value", linear_models.parabolic_actuators, None, {"dwell_time": {2: 0.1}}),
        ("time_limit must be", linear_models.elliptic, None, {"time_limit": 0}),
        ("needs finite bounds", linear_models.elliptic, mb.L1(1, 0, alpha=1), {}),
        ("not Quadratic", linear_models.elliptic, mb.Quadratic(1), {}),
        ("coefficients", linear_models.periodic_coefficients, None, {}),
    ],
)
def test_refusals(cause, build, penalty, limits):
    result = mb.solve(build(1)[0], penalty or mb.Multibang([-1, 1], 1e-2))
    with pytest.raises(mb.InputError, match=cause):
        result.round(**limits)
