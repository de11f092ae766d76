"""Adaptive meshes and steps, and controls that move between meshes."""

import json
from functools import partial

import mbcontrol as mb
from mbcontrol.cli import main
from mbcontrol.fem.regions import as_region
from mbcontrol.meshes.adaptive import AdaptiveMesh
from mpi4py import MPI
import adaptive
import manufactured as known
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from manufactured import cube
from mpi.adapted import THREE, adapted, disc, on_refined_mesh, poisson, to_circle, wave
from support import ROOT, run_demo, run_parallel

SELF = MPI.COMM_SELF


def test_the_corner_takes_few_unknowns(capsys):
    result = mb.adapt(adaptive.build_model, adaptive.l_shape(8), adaptive.PENALTY, rtol=1e-3)
    found, error = result.details["adaptation"], abs(result.objective - adaptive.OPTIMUM)
    assert found["reached"]
    assert error <= 1e-3 * adaptive.OPTIMUM
    assert abs(found["corrected_objective"] - adaptive.OPTIMUM) < error / 10
    assert found["levels"][-1]["unknowns"] < 6000
    assert len(capsys.readouterr().out.splitlines()) == len(found["levels"])
    assert "corrected by the estimate" in str(result)


def test_it_chooses_the_steps():
    problem = known.heat(cube(1, 4), 4)

    def build(line):
        return known.heat(line, 4).model

    result = mb.adapt(build, cube(1, 4), problem.penalty, rtol=2e-2, verbose=False)
    last = result.details["adaptation"]["levels"][-1]
    assert result.objective == pytest.approx(problem.optimum, rel=2e-2)
    assert 4 < last["cells"] < 64
    assert 4 < last["steps"] == len(result.control) < 256


def test_it_stops_at_the_limit_on_the_unknowns():
    with pytest.warns(UserWarning, match="max_unknowns = 300"):
        result = mb.adapt(lambda m: poisson(m, wave), cube(2, 4), THREE, 1e-9, max_unknowns=300)
    found = result.details["adaptation"]
    assert (found["reached"], 100 < found["levels"][-1]["unknowns"] <= 300) == (False, True)


def test_new_vertices_move_onto_a_curved_boundary():
    penalty, exact = mb.Quadratic(1e-3, 4, 5), np.pi / 6 + 1e-3 * 8 * np.pi
    build = partial(poisson, target=0.0)
    result = mb.adapt(build, disc(0), penalty, 1e-2, verbose=False, boundary=to_circle)
    assert result.objective == pytest.approx(exact, rel=1e-2)
    with pytest.warns(UserWarning, match="polygon of the first mesh"):
        assert mb.adapt(build, disc(0), penalty, 3e-2, verbose=False).objective < 0.9 * exact
    with pytest.raises(mb.InputError, match="turns cells over"):
        mb.adapt(build, disc(0), penalty, 1e-2, verbose=False, boundary=lambda x: -to_circle(x))


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_regions_of_all_dimensions_follow(shape):
    kind, top = mesh.CellType[shape], 2 + shape.endswith("hedron")
    first = (mesh.create_unit_square, mesh.create_unit_cube)[top - 2](SELF, *[2] * top, kind)
    markers = {
        d: lambda x, d=d: (x[0] <= 0.5) & (x[d:top] == 0.5).all(axis=0) for d in range(top + 1)
    }
    meshes, rng = AdaptiveMesh(first), np.random.default_rng(0)
    for _ in range(2):
        cells = meshes.mesh.topology.index_map(top).size_global
        assert meshes.prepare(rng.choice(cells, cells // 3, replace=False)) > 1
        meshes.advance(1)
    for dimension, marker in markers.items():
        old, new = (mesh.locate_entities(each, dimension, marker) for each in (first, meshes.mesh))
        tags = mesh.meshtags(first, dimension, old, np.full(len(old), 7, np.int32))
        for where in (mb.Region(first, dimension, old), (tags, 7)):
            assert as_region(meshes.mesh, where, "it").entities.tolist() == sorted(new)


def test_a_file_keeps_its_groups():
    first, seen = mb.read_mesh(ROOT / "meshes/heaters7.msh"), []
    group = next(each for each in first.describe()["groups"] if each["dimension"] == 2)

    def build(file):
        one = fem.Constant(file.mesh, 1.0)
        old = fem.assemble_scalar(fem.form(first.cells(group["tag"]).integral(one)))
        seen.extend([file.cells(group["tag"]).measure(), old])
        return poisson(file.mesh, wave)

    with pytest.warns(UserWarning, match="polygon|max_unknowns"):
        mb.adapt(build, first, THREE, 1e-9, max_unknowns=4 * first.describe()["vertices"])
    assert len(seen) > 2
    assert seen == pytest.approx([group["measure"]] * len(seen))


def test_three_ranks_resume_what_one_has_begun(tmp_path):
    whole = adapted(SELF)
    with pytest.raises(KeyboardInterrupt):
        adapted(SELF, stop_at=2, checkpoint=tmp_path / "adapted")
    with pytest.raises(mb.NotConverged):
        on_refined_mesh(SELF, tmp_path / "refined", max_steps=4)
    found = run_parallel("adapted.py", tmp_path, ranks=3)
    resumed = found["adapted"]
    assert (resumed["cells"], resumed["built"]) == (whole["cells"], whole["built"] - 2)
    assert resumed["figures"] == pytest.approx(whole["figures"], rel=1e-4)
    assert resumed["imbalance"] < 1.1
    assert found["refined"] == pytest.approx(on_refined_mesh(SELF, None), rel=1e-5)


def test_the_stored_refinements_of_format_1_resume(tmp_path):
    sample = ROOT / "tests/data/refinements_format_1"
    (tmp_path / "checkpoint.meshes").write_bytes(sample.read_bytes())
    resumed = adapted(SELF, checkpoint=tmp_path / "checkpoint", resume=True)
    assert resumed["built"] == len(resumed["cells"]) - 2
    with pytest.raises(mb.InputError, match="the first mesh differs"):
        mb.adapt(print, cube(2, 3), THREE, checkpoint=tmp_path / "checkpoint", resume=True)


def test_bad_arguments_are_named():
    square, build = cube(2, 4), lambda domain: poisson(domain, wave)
    for arguments, options, cause in (
        ((square, build), {}, "a function that builds the model, and then a mesh"),
        ((lambda _: None, square), {}, "build must return"),
        ((lambda _: build(square), square), {}, "on the mesh that it is given"),
        ((build, square), {"rtol": 0}, "rtol"),
        ((build, square), {"resume": True}, "needs the checkpoint"),
        ((build, square), {"solve_options": {"resume": True}}, "solve_options"),
    ):
        with pytest.raises(mb.InputError, match=cause):
            mb.adapt(*arguments, THREE, verbose=False, **options)


def heaters(cells, steps, end_time=1):
    V = fem.functionspace(cube(1, cells), ("Lagrange", 1))
    halves = mb.Actuators([lambda x: x[0] <= 0.5, lambda x: x[0] >= 0.5])

    def target(x, t):
        return np.sin(3 * t + 4 * x[0])

    return mb.Parabolic(
        mb.diffusion(V), target=target, end_time=end_time, steps=steps, control=halves
    )


def test_a_schedule_is_evaluated_on_a_finer_model():
    penalty = mb.MultiSwitching(1e-2, -3, 3)
    coarse, fine = mb.solve(heaters(4, 6), penalty, verbose=False).round(), heaters(16, 18)
    for control in (coarse, coarse.control):
        found = mb.evaluate(fine, penalty, control)
        assert found.control == pytest.approx(coarse.control.repeat(3, axis=0), abs=1e-14)
    other = mb.evaluate(heaters(4, 10), penalty, coarse)
    assert other.control.mean(axis=0) == pytest.approx(coarse.control.mean(axis=0))
    with pytest.raises(mb.InputError, match="has shape"):
        mb.evaluate(heaters(4, 5), penalty, coarse.control)
    with pytest.raises(mb.InputError, match="ends at t = 1, but the model at 2"):
        mb.evaluate(heaters(4, 6, end_time=2), penalty, coarse)
    with pytest.raises(mb.InputError, match="another kind of control"):
        mb.evaluate(poisson(cube(1, 4), 0.0), THREE, coarse)


def test_a_field_in_time_is_evaluated_as_the_same_function():
    coarse, fine = known.heat(cube(1, 4), 3), known.heat(cube(1, 12), 6)
    control = coarse.solved().control
    found = mb.evaluate(fine.model, fine.penalty, control).control
    for t in (0.1, 0.3, 0.9):
        old, new = (fem.assemble_scalar(fem.form(u(t) ** 2 * ufl.dx)) for u in (control, found))
        assert new == pytest.approx(old)


CASE = """
[mesh]
shape = "interval"
cells = [8]
regions = { left = "x < 0.5" }

[equation]
type = "heat"
conductivity = "1 + x^2"
source = "9 * sin(7 * x) * t^2"
end_time = 1
steps = 8
scheme = "crank-nicolson"

[[boundary]]
type = "dirichlet"
value = "x * sin(3 * t)"

[control]
group = "left"

[target]
value = "cos(5 * x) * t"

[penalty]
type = "quadratic"
alpha = 1e-2
"""


def test_the_command_estimates_and_adapts(tmp_path, capsys):
    def solved(text, *flags):
        (tmp_path / "case.toml").write_text(text)
        command = ["solve", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]
        assert main([*command, "--no-plot", *flags]) == 0
        return json.loads((tmp_path / "out/summary.json").read_text())

    fine = solved(CASE.replace("[8]", "[256]").replace("= 8", "= 64"), "--no-estimate")
    assert "estimate" not in fine
    coarse = solved(CASE)
    error = fine["objective"] - coarse["objective"]
    assert coarse["estimate"]["error"] == pytest.approx(error, rel=0.15)
    assert "is estimated at" in capsys.readouterr().out
    for flags in ((), ("--resume",)):
        refined = solved(CASE + "[adapt]\nrtol = 3e-3", *flags)
        assert refined["objective"] == pytest.approx(fine["objective"], rel=3e-3)
        assert refined["adaptation"]["levels"][-1]["steps"] > 8


@pytest.mark.slow
def test_the_demo(tmp_path):
    summary = run_demo("adaptive.py", tmp_path, "--rtol", 5e-3, ranks=2)
    assert summary["adaptation"]["corrected_objective"] == pytest.approx(adaptive.OPTIMUM, rel=5e-4)
