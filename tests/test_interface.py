"""What was released keeps working, and editors can see what is public."""

import ast
import inspect
import json
import re

import mbcontrol as mb
import interface
import jedi
import numpy as np
import oracles
import pytest
from support import ROOT, run

RELEASED = json.loads((ROOT / "tests/data/interface_0.1.json").read_text())


def test_released_names_and_parameters():
    present = interface.signatures()
    for name, before in RELEASED["signatures"].items():
        now = present[name]
        positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in now[: len(positional)]] == [each[:2] for each in positional]
        defaults = {parameter: default for parameter, _, default in now}
        for parameter, _, default in before:
            assert defaults.pop(parameter) == default or default is None, (name, parameter)
        assert None not in defaults.values(), f"{name} has a new parameter without a default"


def test_released_attributes_of_a_result():
    names = "control state adjoint target active_set objective gap status gamma off_set history"
    assert {*names.split(), "details", "seconds"} <= set(inspect.signature(mb.Result).parameters)


@pytest.mark.parametrize("program", RELEASED["flags"])
def test_released_flags(program):
    assert set(RELEASED["flags"][program]) <= set(interface.flags(ROOT, program))


def test_checkers_and_python_see_the_same_names():
    tree = ast.parse((ROOT / "mbcontrol/__init__.py").read_text())
    (block,) = (node.body for node in tree.body if isinstance(node, ast.If))
    assert {alias.asname: f"mbcontrol.{line.module}" for line in block for alias in line.names} == {
        name: f"mbcontrol.{mb._MODULES[name]}" for name in mb.__all__
    }


def test_docstrings_give_every_argument():
    for name in set(mb.__all__) - {"Result"}:
        text = inspect.getdoc(getattr(mb, name))
        explained = ", ".join(re.findall(r"^    ([\w, ]+):", text, re.MULTILINE)).split(", ")
        wanted = {each[0] for each in interface.signatures()[name]} - {"message"}
        assert wanted <= set(explained), name


SCRIPT = """
import mbcontrol as mb
from mpi4py import MPI
from dolfinx import fem, mesh

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
heaters = mb.Actuators([lambda x: x[0] < 0.5, mb.boundary(V.mesh)])
model = mb.Parabolic(mb.diffusion(V), target=lambda x, t: t, end_time=1, steps=4, control=heaters)
result = mb.solve(model, mb.MultiSwitching(0.1), rtol=1e-6)
print(result.control.shape, result.state(0.5).x.array, result.round(dwell_time=1).objective + 1)
still = mb.Elliptic(mb.diffusion(V, 2.0), target=1.0, bcs=[mb.dirichlet(V)])
print(mb.solve(still, mb.Multibang([0, 1], alpha=1)).control.x.array)
mb.Multibnag([0, 1], 1.0)  # wrong
mb.solve(model, mb.Quadratic(1.0), rtoll=1e-6)  # wrong
mb.Elliptic(mb.diffusion(V), traget=1.0)  # wrong
mb.solve(mb.Quadratic(1.0), model)  # wrong
result.objektive  # wrong
result.control.shap  # wrong
result.round().write("out", plots=True)  # wrong
"""


def test_mypy_finds_the_typos_of_a_script_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    report = run("-m", "mypy", "script.py", cwd=tmp_path, status=1).stdout
    wrong = {n for n, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"^script.py:(\d+): error", report, re.M))) == wrong, report


def test_completion_lists_the_names_with_their_signatures(tmp_path):
    script = jedi.Script("import mbcontrol as mb\nmb.", project=jedi.Project(tmp_path))
    offers = {each.name: each for each in script.complete()}
    assert set(mb.__all__) <= set(offers)
    assert "end_time: float" in offers["Parabolic"].get_signatures()[0].to_string()


def test_reprs():
    assert repr(mb.Multibang([0, 2], 1e-3)) == "Multibang(values=[0, 2], alpha=0.001, costs=[0, 2])"
    assert repr(mb.L1(2, -1, [1, 3])) == "L1(beta=2.0, lower=-1, upper=[1, 3], alpha=0.0)"
    assert "<100 entries>" in repr(mb.Multibang(np.arange(100), 1))
    heaters = mb.Actuators([lambda x: x[0] < 0.6], names=["west"])
    model = mb.Parabolic(
        mb.diffusion(oracles.square(2)), target=0, end_time=1, steps=3, control=heaters
    )
    assert repr(model) == "<Parabolic: linear, 27 state unknowns, control west on 3 intervals>"


def test_without_the_extras(tmp_path):
    for name in ("mpi4py", "dolfinx", "petsc4py", "basix", "ufl", "matplotlib", "h5py"):
        fault = f"raise ModuleNotFoundError(\"No module named '{name}'\", name='{name}')"
        (tmp_path / f"{name}.py").write_text(fault)
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path)}}
    assert "example" in run("-m", "mbcontrol", "--help", **options).stdout
    assert mb.__version__ in run("-m", "mbcontrol", "--version", **options).stdout
    run("-m", "mbcontrol", "example", "heat", **options)
    command = run("-m", "mbcontrol", "solve", "heat.toml", "--out", "out", status=2, **options)
    program = "import mbcontrol as mb; print(mb.Multibang([0, 1], 1)); mb.solve"
    python = run("-c", program, status=1, **options)
    assert python.stdout.startswith("Multibang")
    for failure in (command, python):
        assert failure.stderr.endswith(". Install mbcontrol with its extra 'fenicsx'\n")
