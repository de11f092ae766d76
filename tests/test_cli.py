import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tomllib

import mbcontrol as mb
from mbcontrol.cases.job import Job
from mbcontrol.cli import main
import numpy as np
import pytest
from support import BIN, ROOT, launch, run

MESHES = ROOT / "tests/data/meshes"
CASE = f"""
mesh = {{ file = "{MESHES}/base_41.msh", refine = 2 }}
equation = {{ type = "diffusion" }}
boundary = [{{ type = "dirichlet" }}]
target = {{ value = "x - y^2" }}
penalty = {{ type = "multibang", values = [-9, 0, 9], alpha = 1e-4 }}
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)


def solve(*flags, case="case.toml", out="out"):
    return main(["solve", str(case), "--out", out, "--no-plot", *flags])


def solve_on_two_ranks(*flags, case="case.toml", out="out", status=0):
    command = "-m", "mbcontrol", "solve", case, "--out", out, "--no-plot", *flags
    return run(*command, ranks=2, cwd=os.getcwd(), status=status, timeout=120)


def summary(folder="out"):
    with open(f"{folder}/summary.json") as file:
        return json.load(file)


def test_version(capsys):
    assert main(["--version"]) == 0
    assert re.search(rf"mbcontrol {mb.__version__}\n(?s:.*)petsc 3", capsys.readouterr().out)


def test_mesh(capsys):
    assert main(["mesh", str(MESHES / "tet_41.msh"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == mb.read_mesh(MESHES / "tet_41.msh").describe()
    assert main(["mesh", str(MESHES / "unglued_41.msh")]) == 0
    out, err = capsys.readouterr()
    assert "dimension 2" in out
    assert re.fullmatch(r"warning: .*unglued_41.msh: .*\n", err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give a command"),
        (["example", "heta"], "diffusion.*periodic"),
        (["mesh", "case.toml"], "not a mesh"),
        (["solve", "absent.toml", "--out", "out"], "absent.toml does not exist"),
        (["solve", "absent.toml", "--out", "case.toml/out"], "cannot write to the folder"),
        (["solve", "case.toml", "--out", "out", "--resume"], "no out/checkpoint"),
        (["mesh", "a\x1b[2J.msh"], r"a\\x1b\[2J"),
    ],
)
def test_user_errors(capsys, arguments, message):
    assert main(arguments) == 2
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize("name", ["diffusion", "elasticity", "heat", "periodic"])
def test_examples_run_and_are_never_overwritten(tmp_path, name):
    case = tmp_path / "new" / f"{name}.toml"
    assert main(["example", name, "--out", "new"]) == 0
    assert solve(case=case) == 0
    assert summary()["status"] == "converged"
    assert ("rounded" in summary()) == ("rounding" in summary()["inputs"]["case"])
    case.write_text("mine")
    assert main(["example", name, "--out", "new"]) == 2
    assert case.read_text() == "mine"


def test_it_ends_by_saying_whether_the_target_was_met(capsys):
    assert solve() == 0
    error = summary().get("rounded", summary())["tracking_error"]
    sentence = f"misses its target by {error['rms']:.3g} in the root mean square and "
    assert sentence + f"{error['max']:.3g} at most; without control" in capsys.readouterr().out


def test_check_gives_the_size_or_the_faults_and_writes_nothing(tmp_path, capsys):
    assert main(["check", "case.toml"]) == 0
    size = capsys.readouterr().out
    assert os.listdir() == ["case.toml"]
    assert solve() == 0
    assert f"state: {summary()['unknowns'] // 2:,} unknowns" in size
    (tmp_path / "case.toml").write_text(CASE.replace("alpha", "alfa"))
    assert main(["check", "case.toml"]) == 2
    assert "alfa" in capsys.readouterr().err


def test_summary_records_the_inputs(capfd):
    assert solve("--quiet") == 0
    assert capfd.readouterr() == ("", "")
    inputs = summary()["inputs"]
    assert inputs["case"] == tomllib.loads(CASE)
    digest = hashlib.sha256((MESHES / "base_41.msh").read_bytes())
    assert inputs["mesh_sha256"] == digest.hexdigest()


def test_petsc_options_print_and_write_no_file(tmp_path, capfd):
    options = "[solver.petsc]\nksp_converged_reason = true\nmg_levels_ksp_max_it = 2"
    (tmp_path / "case.toml").write_text(CASE + options)
    assert solve("--quiet") == 0
    assert "converged due to" in capfd.readouterr().out
    assert sorted(os.listdir()) == ["case.toml", "out"]


def test_failed_run_keeps_the_earlier_result_and_resumes_on_two_ranks(tmp_path):
    assert solve() == 0
    converged = summary()
    (tmp_path / "short.toml").write_text(CASE + "solver = { max_steps = 6 }")
    assert solve(case="short.toml") == 3
    assert summary() == converged
    stopped = summary("out/failed")
    assert stopped["status"] != "converged"
    assert solve_on_two_ranks("--resume").stdout.count("The results are in") == 1
    assert summary()["history"][0] == stopped["history"][0]
    assert summary()["objective"] == pytest.approx(converged["objective"], rel=1e-8)


def test_a_checkpoint_on_a_mesh_as_release_0_1_rounded_it(tmp_path):
    sample = ROOT / "tests/data/rounded_mesh"
    shutil.copytree(sample, tmp_path / "out")
    for _ in range(2):
        assert solve("--resume", case=sample / "case.toml") == 0
        assert summary()["objective"] == pytest.approx(0.051222861842, rel=1e-8)


@pytest.mark.slow
def test_two_ranks_agree_with_one():
    sample = ROOT / "tests/data/case_format_1.toml"
    assert solve(case=sample, out="one") == 0
    solve_on_two_ranks(case=sample, out="two")
    one, two = summary("one"), summary("two")
    assert two["ranks"] == 2
    assert two["objective"] == pytest.approx(one["objective"], rel=1e-9)
    assert two["rounded"]["objective"] == pytest.approx(one["rounded"]["objective"], rel=1e-9)


def test_fault_on_one_rank_is_reported_once(tmp_path):
    (tmp_path / "case.toml").write_text(CASE.replace("x - y^2", "1 / (x + y)"))
    process = solve_on_two_ranks(status=2)
    assert process.stderr.count("target.value: is NaN or infinite at (0, 0, 0)") == 1
    assert "Traceback" not in process.stderr


def test_signal_during_the_solve(tmp_path):
    endless = 'solver = { type = "splitting", rtol = 1e-30, step_sizes = [1e-6, 1e-6] }'
    (tmp_path / "endless.toml").write_text(CASE + endless)
    command = "-m", "mbcontrol", "solve", "endless.toml", "--out", "out", "--no-plot"
    process = launch(*command, cwd=tmp_path)
    try:
        process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        _, stderr = process.communicate(timeout=60)
    finally:
        process.kill()
    assert process.returncode == 130, stderr
    assert "--resume" in stderr
    assert summary()["status"] == "interrupted"
    assert solve("--resume") == 0


def test_signal_before_the_solve(monkeypatch, capsys):
    monkeypatch.setattr(Job, "coarse_start", lambda *_: signal.raise_signal(signal.SIGINT))
    assert solve() == 130
    assert "run the same command again" in capsys.readouterr().err
    assert os.listdir("out") == []


def test_failed_rounding_keeps_the_relaxed_result(tmp_path, monkeypatch, capsys):
    def refuse(*_, **__):
        raise mb.InputError("the limits cannot be met")

    monkeypatch.setattr(mb.Result, "round", refuse)
    (tmp_path / "case.toml").write_text(CASE + "[rounding]")
    assert solve() == 2
    assert "rounding: the limits cannot be met" in capsys.readouterr().err
    assert summary()["status"] == "converged"


@pytest.mark.slow
def test_bracket_pushes_against_its_load():
    import pyvista

    assert solve(case=ROOT / "demos/bracket.toml") == 0
    grid = pyvista.read("out/rounded.pvd")[0]
    assert len(np.unique(grid["control"], axis=0)) >= 5
    _, sideways, upwards = grid["control"][grid.points[:, 0] > 0.1].mean(axis=0)
    assert sideways < 0 < upwards


def test_furnace_is_held_by_both_constraints_and_keeps_its_dwell_time(tmp_path):
    run(ROOT / "meshes/furnace.py", tmp_path / "coarse.msh", "--size", 0.035)
    text = (ROOT / "demos/furnace.toml").read_text(encoding="utf-8")
    (tmp_path / "case.toml").write_text(text.replace("../meshes/furnace", "coarse"), "utf-8")
    assert solve() == 0
    found = summary("out")
    limit, budget = found["constraints"]
    assert min(820 * limit["multiplier"], 12e6 * budget["multiplier"]) > found["objective"]
    assert (found["rounded"]["status"], found["rounded"]["violation"]) == ("converged", 0)
    assert found["rounded"]["tracking_error"]["rms"] < 10
    start, end, *fluxes = np.loadtxt("out/schedule.csv", delimiter=",", skiprows=1).T
    for flux in fluxes:
        assert np.diff([0, *start[1:][np.diff(flux) != 0], end[-1]]).min() >= 120
    assert np.count_nonzero(fluxes, axis=0).max() == 2


def test_a_rounding_that_keeps_no_limit_exits_with_4_even_if_quiet(tmp_path, capsys):
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", cells = [8] }
        equation = { type = "heat", end_time = 1, steps = 4 }
        control = { actuator = [{ profile = "x" }, { profile = "1 - x" }] }
        target = { value = 0.5 }
        penalty = { type = "relays", levels = [40, 30], most_on = 1 }
        constraint = [{ type = "state", upper = 1 }, { type = "budget", lower = 0.1 }]
        rounding = { dwell_time = { on = 0.5, off = 0.25 } }
    """)
    assert solve("--quiet") == 4
    assert "infeasible: rounding has found no admissible control" in capsys.readouterr().err
    assert summary()["status"] == summary()["rounded"]["status"] == "infeasible"
    assert os.path.exists("out/schedule.csv")


@pytest.mark.parametrize("page", ["case-files.md", "case-data.md", "tutorial.md"])
def test_examples_of_the_docs(tmp_path, page):
    """A block whose first line is a comment with a file's name is saved; shell blocks are run."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    unsolved = set()
    for language, block in re.findall(r"^```(toml|geo|sh)\n(.*?)^```", text, re.DOTALL | re.M):
        if language == "sh":
            path = f"{BIN}{os.pathsep}{os.environ['PATH']}"
            command = [shutil.which("sh"), "-ec", block]
            subprocess.run(command, check=True, timeout=200, env=os.environ | {"PATH": path})
            unsolved -= set(re.findall(r"solve (\S+)", block))
        else:
            name = re.match(r"(?:#|//) (\S+)\n", block)[1]
            (tmp_path / name).write_text(block, encoding="utf-8")
            unsolved |= {name} if language == "toml" else set()
    for name in sorted(unsolved):
        assert solve(case=name) == 0, name
    assert summary("results")["status"] == "converged"
