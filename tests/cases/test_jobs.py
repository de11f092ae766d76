"""Constraints, sensors, curves and further controls in case files."""

import csv
import json
import shutil

import mbcontrol as mb
from mbcontrol.cases import job as jobs
from mbcontrol.cases.job import Job
from mbcontrol.cli import main
from mpi4py import MPI
import numpy as np
import pytest
from dolfinx import fem, mesh
from support import ROOT, run

COMM = MPI.COMM_WORLD
SAMPLE = ROOT / "tests/data/job"
SECTIONS = {
    "mesh": '{shape = "rectangle", cells = [6, 6]}',
    "equation": '{type = "diffusion", reaction = 1}',
    "target": '{value = "x - y^2"}',
    "penalty": '{type = "quadratic", alpha = 1e-3}',
}
HEAT = '{type = "heat", end_time = 1, steps = 4}'
PERIODIC = {
    "equation": '{type = "periodic", period = 1, collocation = 4, reaction = 1}',
    "penalty": '{type = "quadratic", alpha = 1e-3, acts_on = "values"}',
}


@pytest.fixture
def read(tmp_path):
    def read(**changes):
        text = "\n".join(f"{key} = {value}" for key, value in (SECTIONS | changes).items())
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return Job.read(tmp_path / "case.toml", COMM)

    return read


def square(shape=()):
    return fem.functionspace(mesh.create_unit_square(COMM, 6, 6), ("Lagrange", 1, shape))


def assert_same(job, model, constraints=(), penalty=None):
    penalty = penalty or mb.Quadratic(1e-3)
    expected = mb.solve(model, penalty, constraints=constraints, verbose=False)
    found = job.solve(verbose=False)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    assert all(abs(each["multiplier"]) > 1e-6 for each in found.details.get("constraints", ()))


def command(case, out, *flags):
    return ["solve", str(case), "--out", str(out), "--no-plot", *flags]


def test_the_sample_means_this_problem():
    def wall(t):
        return np.interp(t, [0, 0.5, 1], [0, 0.25, 0.1])

    def price(t):
        return np.interp(t, [0.25, 0.75], [1, 3])

    def left(x):
        return x[0] <= 0.5

    V, readings = square(), [[0, 0.75, 1.5, 1], [0, 0.25, 0.5, 1.5]]
    model = mb.Parabolic(
        mb.diffusion(V, 0.1),
        source=lambda x, t: 0.1 * wall(t) + 0 * x[0],
        bcs=mb.dirichlet(V, lambda x: np.isclose(x[1], 0), lambda x, t: x[0] * wall(t)),
        control=mb.Actuators([left, lambda x, t: np.exp(-8 * (x[0] - t) ** 2)]),
        observation=mb.Sensors([(0.4, 0.5), (0.75, 0.8)]),
        target=lambda t: [np.interp(t, [0, 0.3, 0.7, 1.2], each) for each in readings],
        weight=lambda t: [price(t), 0.5],
        final_target=[1.25, 1],
        final_weight=2,
        end_time=1,
        steps=8,
    )
    limits = [
        mb.StateBounds(upper=lambda x, t: 1 + wall(t) + 0 * x[0], where=left),
        mb.Budget(upper=1.85, weight=lambda t: [price(t), 1]),
    ]
    penalty = mb.Quadratic(1e-3, lower=0, upper=lambda t: 2 * price(t))
    assert_same(Job.read(SAMPLE / "case.toml", COMM), model, limits, penalty)


def test_the_command_reports_writes_and_resumes_on_other_ranks(tmp_path, capsys):
    assert main(command(SAMPLE / "case.toml", tmp_path)) == 0
    printed, first = capsys.readouterr().out, json.loads((tmp_path / "summary.json").read_text())
    assert "constraint[1]: state bounds, violation" in printed
    assert "constraint[2]: budget at 1.85, violation" in printed
    assert set(first["inputs"]["csv_sha256"]) == {"wall.csv", "sensors.csv", "readings.csv"}
    with (tmp_path / "sensors.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["Düse_final_target"] for row in rows] == [""] * 8 + ["1.0"]
    assert (float(rows[4]["t"]), float(rows[4]["core_target"])) == pytest.approx((0.5, 1.125))
    run("-m", "mbcontrol", *command(SAMPLE / "case.toml", tmp_path, "--resume"), ranks=2)
    second = json.loads((tmp_path / "summary.json").read_text())
    assert (second["ranks"], second["objective"]) == (2, pytest.approx(first["objective"], 1e-7))


def test_the_command_tells_infeasible_from_not_converged(tmp_path, capsys):
    case = shutil.copytree(SAMPLE, tmp_path / "job") / "case.toml"
    case.write_bytes(case.read_bytes().replace(b"upper = 1.85", b"lower = 100"))
    assert main(command(case, tmp_path / "out")) == 4
    message = capsys.readouterr().err
    assert "\ninfeasible: no control meets the constraints" in message
    assert "constraint[2]: budget at" in message
    assert json.loads((tmp_path / "out/summary.json").read_text())["status"] == "infeasible"


def test_a_dirichlet_control_with_a_weight_and_a_budget_in_space(read):
    job, V = (
        read(
            control='{dirichlet = true, group = "xmax"}',
            target='{value = "x - y^2", weight = "1 + x"}',
            constraint='[{type = "budget", lower = 0.5, weight = "y"}]',
        ),
        square(),
    )
    model = mb.Elliptic(
        mb.diffusion(V, reaction=1),
        target=lambda x: x[0] - x[1] ** 2,
        weight=lambda x: 1 + x[0],
        control=mb.DirichletControl(lambda x: np.isclose(x[0], 1)),
    )
    assert_same(job, model, mb.Budget(lower=0.5, weight=lambda x: x[1]))


def test_a_steady_control_and_values_that_exist_only_on_their_group(read):
    job = read(
        equation=HEAT,
        control="{steady = true}",
        target='{final = "x + t"}',
        boundary='[{type = "dirichlet", group = "xmax", value = "t * sqrt(20 * x - 19)"}]',
    )
    V = square()
    bcs = mb.dirichlet(V, lambda x: np.isclose(x[0], 1), lambda x, t: t + 0 * x[0])
    given = {"end_time": 1, "steps": 4, "steady_control": True, "bcs": bcs}
    assert_same(job, mb.Parabolic(mb.diffusion(V), final_target=lambda x: x[0] + 1, **given))


def test_vectors_have_readings_and_bounds_by_component(read, tmp_path):
    (tmp_path / "r.csv").write_text("b_y;b_x;a_x;a_y\n0,4;0,3;0,1;0,2\n")
    job = read(
        equation='{type = "elasticity", youngs_modulus = 20, poisson_ratio = 0.3}',
        boundary='[{type = "dirichlet", group = "xmin"}]',
        target='{sensors = {a = [0.5, 0.5], b = [1, 0.9]}, readings = "r.csv"}',
        constraint='[{type = "state", upper = [inf, "0.1 * x"], group = "xmax"}]',
    )
    V = square((2,))
    model = mb.Elliptic(
        mb.elasticity(V, youngs_modulus=20, poisson_ratio=0.3),
        bcs=mb.dirichlet(V, lambda x: np.isclose(x[0], 0)),
        observation=mb.Sensors([(0.5, 0.5), (1, 0.9)]),
        target=[[0.1, 0.2], [0.3, 0.4]],
    )
    right = mb.boundary(V.mesh, lambda x: np.isclose(x[0], 1))
    assert_same(job, model, mb.StateBounds(upper=[None, 0.1], where=right))


def test_coarse_levels_have_their_own_constraints(read, monkeypatch):
    monkeypatch.setattr(jobs, "LARGE_MESH", 20)
    parts = {"constraint": '[{type = "budget", upper = 100}]'}
    start = read(**parts).coarse_start(lambda: None)
    assert len(start.values) == 16
    spent = start.problem.model.weights @ start.values[:, 0]
    assert start.details["constraints"][0]["value"] == pytest.approx(spent)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"constraint": '[{type = "state"}]'}, r"constraint\[1\]: needs a lower or an upper"),
        ({"constraint": '[{type = "state", lower = 1, upper = "x"}]'}, r"\[1\]: .* lies above"),
        ({"constraint": '[{type = "state", upper = "t"}]'}, "upper: cannot depend on t"),
        ({"constraint": '[{type = "state", upper = 1, group = "a"}]'}, r"\[1\].group: "),
        ({"constraint": '[{type = "state", upper = 1, weight = 2}]'}, "weight: does not apply"),
        ({"constraint": '[{type = "budget", upper = 1, weight = [1, 2]}]'}, "has 2 entries"),
        ({"constraint": '[{type = "budget", upper = 1, weight = "z"}]'}, "cannot depend on z"),
        ({"constraint": '[{type = "state", upper = 1}]', **PERIODIC}, "takes budgets, but no"),
        ({"target": "{value = 0, sensors = {a = [0, 0]}}", **PERIODIC}, "sensors: does not apply"),
        ({"target": "{value = 0, final = 1}"}, "final: does not apply to the equation"),
        ({"target": "{final = 1, weight = 2}", "equation": HEAT}, "weight: does not apply"),
        ({"target": '{value = 1, weight = "x - 1"}'}, "weight: must not be negative"),
        ({"target": "{value = 1, sensor = 1}"}, "did you mean 'sensors'"),
        ({"target": '{readings = "r.csv"}'}, "readings: needs the key 'sensors'"),
        ({"target": "{value = 1, sensors = 3}"}, "target.sensors"),
        ({"target": "{value = 1, sensors = {a = [0.5]}}"}, "'a' has 1 coordinate"),
        ({"target": "{value = 1, sensors = {a = [2, 0]}}"}, "is outside the mesh"),
        ({"target": "{value = {b = 1}, sensors = {a = [0, 0]}}"}, "value.a: is missing"),
        ({"control": "{steady = true}"}, "steady: does not apply"),
        ({"control": "{dirichlet = true}", "boundary": '[{type = "dirichlet"}]'}, "overlaps"),
        ({"curves": "{sin = {times = [0, 1], values = [0, 1]}}"}, "choose another name"),
        ({"curves": "{c = {times = [1, 0], values = [0, 1]}}"}, "times must increase"),
        (
            {
                "curves": "{c = {times = [0, 0.5], values = [0, 1]}}",
                "equation": HEAT,
                "target": '{value = "c(t)"}',
            },
            "target.value: curves.c covers 0 to 0.5, but is needed at 1",
        ),
    ],
)
def test_faults_name_their_key(read, changes, fault):
    with pytest.raises(mb.InputError, match=fault):
        read(**changes)
