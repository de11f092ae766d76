"""Running programs from tests, alone or under mpirun."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import mbcontrol as mb

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent


def launch(*arguments, ranks=1, cwd=ROOT, env=None):
    """Start `python ARGUMENTS` in a process group of its own."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        mpirun = BIN / "mpirun" if (BIN / "mpirun").exists() else "mpirun"
        command = [str(mpirun), "-n", str(ranks), *command]
    return subprocess.Popen(
        command,
        cwd=cwd,
        env={**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run(*arguments, ranks=1, status=0, timeout=300, **options):
    """Run `python ARGUMENTS`, fail on a hang or another exit status, and return the process."""
    process = launch(*arguments, ranks=ranks, **options)
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        stdout, stderr = process.communicate()
        raise AssertionError(f"no end after {timeout} s:\n{stdout}\n{stderr}") from None
    assert status is None or process.returncode == status, f"{stdout}\n{stderr}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_parallel(script, *arguments, ranks):
    """Run a script of tests/mpi and return the JSON on the last line that it prints."""
    return json.loads(
        run(ROOT / "tests/mpi" / script, *arguments, ranks=ranks).stdout.splitlines()[-1]
    )


def run_demo(name, out, *arguments, ranks=1):
    """Run a demo without pictures and return its summary."""
    run(ROOT / "demos" / name, "--out", out, "--no-plot", *arguments, ranks=ranks)
    return json.loads((Path(out) / "summary.json").read_text())


def own(penalty):
    """The same penalty as a user's class, which has no quadratic program."""

    class Own(mb.Penalty):
        linearise, envelope, conjugate = map(
            staticmethod, (penalty.linearise, penalty.envelope, penalty.conjugate)
        )

    return Own()
