"""Too little memory ends the command and the demos with one line, and costs no earlier work."""

import errno
import gc
import json
import os
import re
import resource
import weakref
from pathlib import Path

import mbcontrol as mb
from mbcontrol.basics.files import lock
from mbcontrol.basics.runtime import memory
from mbcontrol.cases.job import Job
from mbcontrol.cli import main
from mbcontrol.output import writing
import numpy as np
import pytest
from petsc4py import PETSc
from support import ROOT, run

SOLVE = ["solve", str(ROOT / "tests/data/folders/field.toml"), "--out", "out", "--no-plot"]
DEMO = [ROOT / "demos/elasticity.py", "--vertices", 5, "--out", "out", "--no-plot"]
LONG = """
mesh = { shape = "interval", cells = [5000] }
equation = { type = "heat", end_time = 1, steps = 4000 }
control = { actuator = [{ group = "xmin" }] }
target = { value = "t" }
penalty = { type = "quadratic", alpha = 1e-4 }
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def results():
    files = (path for path in Path("out").rglob("*") if path.is_file() and "/." not in str(path))
    return {path: path.read_bytes() for path in files if path.name != "checkpoint"}


@pytest.mark.parametrize(("kind", "field"), [(resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)])
def test_a_limit_of_the_process_refuses_a_large_case(kind, field, capfd):
    Path("case.toml").write_text(LONG)
    assert main(["check", SOLVE[1]]) == 0  # the libraries are loaded before the limit is set
    used = int(Path("/proc/self/statm").read_text().split()[field]) * os.sysconf("SC_PAGE_SIZE")
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 2**30, before[1]))
    try:
        room, status = memory(), main(["solve", "case.toml", "--out", "out"])
    finally:
        resource.setrlimit(kind, before)
    assert room == pytest.approx(2**30, rel=0.02)
    assert status == 2
    assert "4,000 time steps on this mesh need about" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("owner", "name", "failure"),
    [
        (Job, "read", lambda *_: np.empty(2**55)),
        (Job, "read", raising(RuntimeError("std::bad_alloc"))),
        (Job, "solve", raising(PETSc.Error(55))),
        (Job, "solve", raising(OSError(errno.ENOMEM, "Cannot allocate memory"))),
        (writing, "write_fields", raising(MemoryError())),
        (writing, "write_summary", raising(MemoryError("std::bad_alloc"))),
    ],
)
def test_a_failed_allocation_keeps_the_earlier_work(owner, name, failure, monkeypatch, capfd):
    assert main([*SOLVE, "--quiet"]) == 0
    earlier = results()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, failure)
        assert main([*SOLVE, "--quiet"]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("error: out of memory") and line.endswith("--resume")
    assert results() == earlier
    assert main([*SOLVE, "--resume"]) == 0


def test_what_petsc_left_half_built_is_never_freed(monkeypatch):
    freed = []

    def solve(*_, **__):
        half_built = np.zeros(1)
        weakref.finalize(half_built, freed.append, True)
        raise PETSc.Error(55)

    monkeypatch.setattr(Job, "solve", solve)
    assert main(SOLVE) == 2
    gc.collect()
    assert freed == []


def test_a_rounding_without_memory_keeps_the_relaxed_result(monkeypatch, capfd):
    monkeypatch.setattr(mb.Result, "round", raising(MemoryError()))
    assert main([*SOLVE, "--quiet"]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("error: rounding: out of memory")
    assert json.loads(Path("out/summary.json").read_text())["status"] == "converged"


@pytest.mark.parametrize(
    "error", [RuntimeError("a fault"), PETSc.Error(56)], ids=["other", "petsc"]
)
def test_other_errors_are_not_blamed_on_memory(error, monkeypatch):
    monkeypatch.setattr(mb.Result, "round", raising(error))
    with pytest.raises(type(error)):
        main(SOLVE)


@pytest.mark.parametrize(
    ("place", "short", "library", "program"),
    [
        ("mbcontrol.solving:run", "1", "petsc", ["mbcontrol", *SOLVE]),
        ("mbcontrol.output.writing:write_fields", "01", "numpy", ["mbcontrol", *SOLVE]),
        ("mbcontrol.solving:run", "0", "numpy", DEMO),
    ],
)
@pytest.mark.mostly_slow(3)
def test_ranks_that_run_out_end_the_others(place, short, library, program):
    assert main(SOLVE) == 0
    earlier = results()
    script = ROOT / "tests/mpi/short_of_memory.py"
    job = run(script, place, short, library, *program, ranks=2, status=2, timeout=90, cwd=Path())
    assert job.stderr.count("error: out of memory") == 1
    # Rank 0 goes on giving signs of life for the second in which the message is forwarded.
    lines = [line for line in job.stderr.splitlines() if not re.match(r" *\d+ s  ", line)]
    assert lines[-1].startswith("error: out of memory")
    assert "Traceback" not in job.stderr
    with lock(Path("out/.mbcontrol-lock"), patience=10):  # mpirun ends a moment before its ranks
        assert results() == earlier
        assert main([*SOLVE, "--resume"]) == 0
