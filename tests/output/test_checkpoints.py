"""Runs that are interrupted and resumed."""

import os
import shutil
import signal
from pathlib import Path

import mbcontrol as mb
import pytest
from mpi.resumable import build
from support import ROOT, launch, run_parallel


def solve(name, problem=None, **options):
    model, penalty, defaults = build(name, **problem or {})
    return mb.solve(model, penalty, verbose=False, **defaults | options)


def descendants(pid):
    children = [int(c) for c in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    return children + [grandchild for child in children for grandchild in descendants(child)]


def started(name, path, ranks):
    """A job that has saved two stages."""
    job = launch(ROOT / "tests/mpi/resumable.py", name, path, "slowly", ranks=ranks)
    for _ in range(2):
        assert job.stdout.readline(), job.stderr.read()
    return job


@pytest.mark.parametrize(("name", "rtol"), [("poisson", 1e-8), ("heat", 1e-8), ("variation", 1e-5)])
@pytest.mark.mostly_slow(3)
def test_killed_on_two_ranks_and_resumed_on_three(name, rtol, tmp_path):
    job = started(name, tmp_path / "state", ranks=2)
    for pid in [*descendants(job.pid), job.pid]:
        os.kill(pid, signal.SIGKILL)
    job.communicate(timeout=30)
    resumed = run_parallel("resumable.py", name, tmp_path / "state", "resume", ranks=3)
    whole = solve(name)
    assert resumed["status"] == "converged"
    assert resumed["objective"] == pytest.approx(whole.objective, rel=rtol)
    # It went on from the second stage, and did not begin again.
    assert (
        resumed["history"][2]["gap"] < resumed["history"][1]["gap"] < resumed["history"][0]["gap"]
    )


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_leaves_a_usable_checkpoint(number, ranks, tmp_path):
    job = started("poisson", tmp_path / "state", ranks)
    job.send_signal(number)
    assert '"status": "interrupted"' in job.communicate(timeout=60)[0]
    resumed = solve("poisson", checkpoint=tmp_path / "state", resume=True)
    assert resumed.objective == pytest.approx(solve("poisson").objective, rel=1e-8)


@pytest.fixture
def stored(tmp_path):
    """Written in format 1, on two ranks, after a few stages."""
    return Path(shutil.copy(ROOT / "tests/data/checkpoint_format_1", tmp_path))


def test_format_1_still_resumes(stored):
    resumed = solve("variation", checkpoint=stored, resume=True)
    assert resumed.objective == pytest.approx(solve("variation").objective, rel=1e-5)
    assert solve("variation", checkpoint=stored, resume=True).status == "converged"


@pytest.mark.parametrize(
    ("cause", "problem", "options"),
    [
        ("mesh", {"cells": 11}, {}),
        ("target", {"height": 1.001}, {}),
        ("target", {"height": -1}, {}),
        ("penalty", {"alpha": 1.001e-4}, {}),
        ("penalty", {}, {"total_variation": 2e-5}),
    ],
)
def test_another_problem_is_refused(stored, cause, problem, options):
    before = stored.read_bytes()
    with pytest.raises(mb.InputError, match=f"another problem: .*{cause}"):
        solve("variation", problem, checkpoint=stored, resume=True, **options)
    assert stored.read_bytes() == before


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("damaged", lambda data: data[:-8]),
        ("damaged", lambda data: data[:100]),
        ("checksum", lambda data: data[:-5] + bytes([data[-5] ^ 1]) + data[-4:]),
        ("newer mbcontrol", lambda data: data.replace(b'"format": 1', b'"format": 7')),
        ("not a checkpoint", lambda data: b"my thesis"),
    ],
)
def test_a_spoilt_file_is_refused(stored, cause, spoil):
    stored.write_bytes(spoil(stored.read_bytes()))
    with pytest.raises(mb.InputError, match=cause):
        solve("variation", checkpoint=stored, resume=True)


def test_missing_and_unwritable_files(tmp_path):
    with pytest.raises(mb.InputError, match="no checkpoint"):
        solve("poisson", checkpoint=tmp_path / "none", resume=True)
    with pytest.raises(mb.InputError, match="cannot write"):
        solve("poisson", checkpoint="/dev/null/state")


def test_a_schedule_goes_on_where_it_stopped(tmp_path):
    options = {"gammas": [10.0**-k for k in range(3, 12)], "checkpoint": tmp_path / "state"}
    with pytest.raises(mb.NotConverged):
        solve("poisson", max_steps=12, **options)
    result = solve("poisson", resume=True, **options)
    assert [entry["gamma"] for entry in result.history] == options["gammas"]
