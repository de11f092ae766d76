"""A model of one's own that says where its control lives."""

import csv

import mbcontrol as mb
import cvxpy as cp
import numpy as np
import oracles
import pytest
from fishing import Fishing
from support import run_demo


class Blur(mb.Model):
    def __init__(self, layout):
        self.control_layout = layout
        rows = np.arange(len(self.weights))
        self.S = np.exp(-np.abs(rows[:, None] - rows) / 2) * self.weights
        self.z = self.S @ (0.5 + 0.6 * np.sin(rows[:, None] / 2 + np.arange(self.components)))

    def residual(self, u):
        return self.S @ u - self.z

    def tangent(self, u, direction):
        return self.S @ direction

    def adjoint(self, u, r):
        return self.S.T @ r / self.weights[:, None]


class Plain(Blur):
    """As release 0.1 had them."""

    weights, components = np.full(6, 0.5), 2

    def __init__(self):
        super().__init__(None)


UNEVEN = np.linspace(1, 2, 13) ** 2
ON_OFF = mb.Multibang([0, 1], 1e-3)


def rows_of(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return header, np.array(rows, dtype=float)


@pytest.mark.parametrize("where", [{"times": UNEVEN}, {"points": UNEVEN}])
def test_total_variation(where):
    model = Blur(mb.ControlLayout(**where))
    assert model.weights.sum() == pytest.approx(3)
    jumps = lambda u: 0.01 * cp.sum(cp.abs(cp.diff(u, axis=0)))  # noqa: E731
    best = oracles.optimum(model.S, model.z[:, 0], model.weights, 1, oracles.cost_of(ON_OFF), jumps)
    result = mb.solve(model, ON_OFF, total_variation=0.01, verbose=False)
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_limits_and_the_schedule(tmp_path):
    times = np.linspace(5, 8, 31)
    model = Blur(mb.ControlLayout(times=times, names=["pump"], periodic=True))
    rounded = mb.solve(model, ON_OFF, verbose=False).round(dwell_time=0.5)
    header, runs = rows_of(rounded.write(tmp_path) / "schedule.csv")
    assert (header, runs[0, 0], runs[-1, 1]) == (["start", "end", "pump"], 5, 8)
    assert len(runs) > 2
    assert np.diff(runs[1:-1, :2]).min() >= 0.5 - 1e-12

    uneven = mb.solve(Blur(mb.ControlLayout(times=UNEVEN)), ON_OFF, verbose=False)
    assert np.count_nonzero(np.diff(uneven.round(max_switches=1).control[:, 0])) <= 1
    with pytest.raises(mb.InputError, match="equal length"):
        uneven.round(dwell_time=1)


@pytest.mark.parametrize(
    ("where", "columns"),
    [
        (None, ["point", "u1", "u2"]),
        ({"times": [0, 1, 3], "points": [0, 1, 2], "names": ["=a"]}, ["t", "x", "'=a"]),
        ({"points": np.eye(3, 2), "weights": [1, 2, 3]}, ["x", "y", "u1"]),
        ({"times": [0, 1, 2], "points": np.eye(3, 2), "weights": [1, 2, 3]}, ["t", "x", "y", "u1"]),
    ],
)
def test_the_control_is_written_and_drawn(where, columns, tmp_path):
    model = Blur(mb.ControlLayout(**where)) if where else Plain()
    result = mb.solve(model, mb.Quadratic(1e-3), verbose=False)
    header, rows = rows_of(result.write(tmp_path, plot=True) / "control.csv")
    assert header == columns
    assert np.array_equal(rows[:, -model.components :], result.control)
    assert (tmp_path / "control.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("cause", "where"),
    [
        ("increasing", {"times": [0, 2, 1]}),
        ("weights are needed", {"points": np.eye(2)}),
        ("one for each place", {"points": [0, 1], "weights": [1]}),
        ("positive", {"weights": [1, 0]}),
        ("names must be a list", {"names": "pump"}),
        ("needs times", {"periodic": True}),
        ("no places", {"weights": []}),
    ],
)
def test_a_faulty_layout_is_named(cause, where):
    with pytest.raises(mb.InputError, match=cause):
        mb.ControlLayout(**where)


def test_weights_must_fit_the_layout():
    model = Blur(mb.ControlLayout(times=UNEVEN))
    model.weights = np.ones(12)
    with pytest.raises(mb.InputError, match="must fit"):
        mb.solve(model, ON_OFF)


def test_fishing_has_the_right_gradient():
    assert mb.taylor_test(Fishing(24), 0.3, step=0.01)["gradient"] == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("limit", "ranks"), [(("--max-switches", 4), 1), (("--dwell-time", 0.8), 2)]
)
@pytest.mark.mostly_slow(2)
def test_fishing(limit, ranks, tmp_path):
    summary = run_demo("fishing.py", tmp_path, *limit, ranks=ranks)
    # Found independently for 120 intervals; mintOC's 1.34408 is the limit of finer ones.
    assert summary["objective"] == pytest.approx(1.344336, abs=1e-6)
    runs = rows_of(tmp_path / "schedule.csv")[1]
    assert set(runs[:, 2]) == {0, 1}
    assert len(runs) <= 5 if ranks == 1 else np.diff(runs[:, :2]).min() >= 0.8 - 1e-12
    assert summary["objective"] < summary["rounded"]["objective"] < 1.6
