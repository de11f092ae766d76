"""Forms that are faulty, half compiled, or compiled by two processes at once."""

import json
import os
import signal
import time

import mbcontrol as mb
from mbcontrol.fem.compilation import compile_expression, compile_form
from mpi4py import MPI
import pytest
import ufl
from dolfinx import fem, jit, mesh
from support import ROOT, launch, run

PROGRAM = """
import sys, time
from mbcontrol.fem.compilation import compile_form
from mpi4py import MPI
import cffi, ufl
from dolfinx import fem, mesh

def slowly(*arguments, compile=cffi.FFI.compile, **options):
    print("compiling", file=sys.__stdout__, flush=True)
    time.sleep(float(sys.argv[1]))
    return compile(*arguments, **options)

cffi.FFI.compile = slowly
x = ufl.SpatialCoordinate(mesh.create_unit_interval(MPI.COMM_SELF, 2))
print(fem.assemble_scalar(compile_form(x[0] * ufl.dx, MPI.COMM_SELF)))
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "fenics", ""))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fenics"


@pytest.fixture
def V():
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))


def integral(V):
    x = ufl.SpatialCoordinate(V.mesh)
    return fem.assemble_scalar(compile_form(x[0] * ufl.dx, V.mesh.comm))


def test_a_faulty_form_is_refused_on_every_rank(cache):
    first, second = json.loads(run(ROOT / "tests/mpi/faulty_form.py", ranks=2, timeout=60).stdout)
    assert first == second
    assert "cannot be compiled. ArityMismatch" in first
    assert list(cache.iterdir()) == []


def test_a_killed_compilation_does_not_block_the_next(cache, V):
    process = launch("-c", PROGRAM, 99)
    assert process.stdout.readline(), process.stderr.read()
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    (source,) = cache.glob("*.c")
    os.utime(source, (time.time() - 3,) * 2)
    began = time.monotonic()
    assert integral(V) == pytest.approx(0.5)
    assert time.monotonic() - began < 20


def test_a_living_compiler_is_waited_for(cache, V):
    process = launch("-c", PROGRAM, 1)
    assert process.stdout.readline(), process.stderr.read()
    (source,) = cache.glob("*.c")
    os.utime(source, (0, 0))  # however long it has been at work
    assert integral(V) == pytest.approx(0.5)
    stdout, stderr = process.communicate(timeout=60)
    assert float(stdout or "nan") == pytest.approx(0.5), stderr


@pytest.mark.parametrize("lost", ["*.cached", "*.c"])
def test_a_half_compiled_expression_is_compiled_again(cache, V, lost):
    expression, field = 2 * ufl.SpatialCoordinate(V.mesh)[0], fem.Function(V)
    for _ in range(2):  # the second finds it complete, and notes that
        compile_expression(expression, V.element.interpolation_points, V.mesh.comm)
    os.utime(next(cache.glob("*.c")), (0, 0))
    next(cache.glob(lost)).unlink()
    field.interpolate(compile_expression(expression, V.element.interpolation_points, V.mesh.comm))
    assert sorted(field.x.array) == pytest.approx([0, 1, 2])


def test_a_failing_c_compiler_is_reported(cache, V, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(mb.InputError, match="cannot be compiled"):
        integral(V)
