"""SIGINT and SIGTERM at each stage of the command and the demos."""

import dataclasses
import json
import os
import signal
import time

import mbcontrol as mb
from mbcontrol.basics import signals
from mbcontrol.cases.job import Job
from mbcontrol.cli import main
from mbcontrol.output import writing
import pytest
from support import BIN, ROOT, launch, run

CASE = ROOT / "tests/data/folders/field.toml"
SOLVE = ["solve", str(CASE), "--out", "out", "--no-plot"]
DEMO = [ROOT / "demos/elasticity.py", "--vertices", 5, "--out", "out", "--no-plot", "--round"]

# As sitecustomize.py, it signals its own process when a module is first imported.
TRAP = """
import os, sys
def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r} and not hook.__dict__:
        hook.done = True
        os.kill(os.getpid(), {number:d})
sys.addaudithook(hook)
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stopped_at(module, number, *arguments, ranks=1):
    with open("sitecustomize.py", "w") as file:
        file.write(TRAP.format(module=module, number=number))
    env = {"PYTHONPATH": os.pathsep.join([os.getcwd(), str(ROOT)])}
    job = run(*arguments, ranks=ranks, status=130, timeout=90, cwd=os.getcwd(), env=env)
    assert "Traceback" not in job.stderr
    assert job.stderr.count("Stopping after") == job.stderr.count("interrupted") == 1
    return job


def summary():
    with open("out/summary.json") as file:
        return json.load(file)


@pytest.mark.parametrize(
    ("program", "module", "number", "ranks"),
    [
        ([BIN / "mbcontrol", *SOLVE], "mpi4py", signal.SIGINT, 1),
        (["-m", "mbcontrol", *SOLVE], "mpi4py", signal.SIGTERM, 1),
        (["-m", "mbcontrol", *SOLVE], "dolfinx.fem.petsc", signal.SIGTERM, 2),
        (DEMO, "mpi4py", signal.SIGTERM, 1),
    ],
)
def test_a_signal_before_the_solve(program, module, number, ranks):
    assert stopped_at(module, number, *program, ranks=ranks).stdout == ""
    assert os.listdir("out") == []


def test_a_signal_while_a_demo_rounds():
    stopped_at("mbcontrol.rounding.candidates", signal.SIGTERM, *DEMO, ranks=2)
    assert summary()["status"] == "converged"


@pytest.mark.parametrize(
    ("owner", "name", "is_rounded"),
    [(Job, "solve", False), (mb.Result, "round", True), (writing, "write_summary", True)],
)
def test_a_signal_after_the_solve_does_not_cost_it(owner, name, is_rounded, monkeypatch, capfd):
    work = getattr(owner, name)

    def then_signalled(*arguments, **options):
        outcome = work(*arguments, **options)
        signal.raise_signal(signal.SIGTERM)
        return outcome

    monkeypatch.setattr(owner, name, then_signalled)
    assert main(SOLVE) == 130
    assert " in out" in capfd.readouterr().err
    assert (summary()["status"], "rounded" in summary()) == ("converged", is_rounded)


def test_a_signal_is_answered_while_no_python_runs():
    program = (
        "import ctypes, mbcontrol as mb\n"
        "with mb.OutputFolder('out'):\n"
        "    print(flush=True); ctypes.PyDLL(None).system(b'sleep 60')"
    )
    process = launch("-c", program, cwd=os.getcwd())
    try:
        assert process.stdout.readline(), process.stderr.read()
        time.sleep(0.2)
        began = time.monotonic()
        process.send_signal(signal.SIGTERM)
        assert process.stderr.readline().startswith("Stopping")
        assert time.monotonic() - began < 20
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def test_a_signal_sent_twice_in_a_row_counts_once(monkeypatch):
    monkeypatch.setattr(signals, "_ECHO", 60)  # on a busy machine too
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt), signals.deferred_signals(override=True):
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_later_signal_stops_at_once():
    program = (
        "import signal, time; from mbcontrol.basics.signals import deferred_signals\n"
        "with deferred_signals():\n"
        "    for _ in range(9): signal.raise_signal(signal.SIGTERM); print(flush=True); "
        "time.sleep(0.2)"
    )
    assert run("-c", program, status=-signal.SIGTERM, timeout=60).stdout == "\n"


def test_the_command_says_when_round_off_stopped_the_solve(monkeypatch, capsys):
    solve = Job.solve

    def at_the_floor(job, **options):
        result = solve(job, **options)
        return dataclasses.replace(result, details=result.details | {"rounding_floor": 1e-12})

    monkeypatch.setattr(Job, "solve", at_the_floor)
    assert main(SOLVE) == 0
    assert "above the optimum (round-off, not rtol, set this gap)" in capsys.readouterr().out
