"""Fields of every kind, read back with PyVista."""

import shutil
from dataclasses import replace
from pathlib import Path

import mbcontrol as mb
from mbcontrol.cli import main
from mbcontrol.output.stored import read_control
import numpy as np
import pytest
import pyvista
from basix.ufl import element, mixed_element
from dolfinx import mesh
from mpi import written
from mpi.written import COMM, field, flow, linear, quadratic, radial, tensor
from support import ROOT, run_parallel


@pytest.fixture(scope="module")
def base():
    return written.smooth()


@pytest.fixture(scope="module")
def parallel(base, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    shutil.copytree(base.write(folder / "serial"), folder / "cut")
    piece = folder / "cut/fields/fields_p0_000002.vtu"
    piece.write_bytes(piece.read_bytes()[:200])
    return folder, run_parallel("written.py", folder, ranks=3)


@pytest.fixture(scope="module", params=[1, 3])
def folder(request, base, tmp_path_factory):
    if request.param == 3:
        return request.getfixturevalue("parallel")[0]
    folder = tmp_path_factory.mktemp("alone")
    base.write(folder / "plain")
    written.mixture(base).write(folder / "mixture", every=3)
    written.on_submesh(base).write(folder / "submesh")
    return folder


def read(folder, time):
    reader = pyvista.get_reader(folder / "fields.pvd")
    reader.set_active_time_value(time)
    return reader.read()


def close(found, expected):
    return np.allclose(found, np.transpose(expected), rtol=0, atol=1e-13)


@pytest.mark.mostly_slow(2)
def test_each_cell_is_written_once(folder):
    (grid,) = read(folder / "plain", 0.5)
    assert set(grid.array_names) == {"control", "state", "target", "adjoint", "active_set"}
    assert grid.n_cells == 32
    assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(1)
    assert close(grid["target"], 0.5 * np.sin(6 * grid.points[:, 0]) * grid.points[:, 1])


def test_a_mixture_of_spaces_shares_one_piece(folder):
    assert pyvista.get_reader(folder / "mixture/fields.pvd").time_values == [0, 0.75, 1]
    (grid,) = read(folder / "mixture", 0.75)
    x, zero = grid.points.T, np.zeros(grid.n_points)
    assert close(grid["state_0_0"], 1.75 * np.array([*flow(x), zero]))
    assert close(grid["adjoint_0_1"], 1.75 * linear(x))
    assert close(grid["state_1"], 1.75 * np.array([*radial(x), zero]))
    assert close(grid["target"][:, [0, 1, 3, 4]], tensor(x))
    assert close(grid["observed"], 1.75 * grid["target"].T)
    assert close(grid.cell_data["control"], linear(grid.cell_centers().points.T))
    assert set(grid.cell_data["active_set"]) == {0, -1}


def test_a_submesh_is_a_further_part(folder):
    whole, side = read(folder / "submesh", 1.0)
    assert set(whole.array_names) == {"state", "adjoint"}
    assert close(whole["state"], 2 * quadratic(whole.points.T))
    assert (side.n_cells, side.bounds[1]) == (4, 0)
    assert close(side["control"], linear(side.points.T))
    assert all("000000" in path.name for path in (folder / "submesh/fields").glob("control*"))


def test_ranks_agree(parallel, base):
    folder, report = parallel
    assert report["figures"] == [True, False, False]
    assert report["refusals"] == [2, 2, 2]
    assert report["distance"] < 1e-4 * np.abs(base.values).max()
    assert read(folder / "tiny", 1.0)[0].n_cells == 2
    assert len(list((folder / "plain/fields").glob("*.vtu"))) == 5 * 3
    again = read_control(folder / "plain", base.problem.layout, 1)
    assert np.abs(again - base.values).max() < 1e-4 * np.abs(base.values).max()


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_interpolates_within_a_cell_as_we_do(base, cell, degree, tmp_path):
    if cell == "interval":
        domain, size = mesh.create_unit_interval(COMM, 2), 1
    elif cell in ("triangle", "quadrilateral"):
        domain, size = mesh.create_unit_square(COMM, 2, 2, mesh.CellType[cell]), 2
    else:
        domain, size = mesh.create_unit_cube(COMM, 2, 1, 1, mesh.CellType[cell]), 3
    formula = linear if degree == 1 else quadratic
    result = replace(
        base,
        state=field(domain, ("P", degree), formula),
        control=field(domain, ("P", 1), linear),
        active_set=field(domain, ("P", 1), lambda x: np.where(x[0] < 0.7, -9.0, 2.0)),
        adjoint=np.zeros(3),
        target=np.zeros(3),
        observed=np.zeros(3),
    )
    (grid,) = read(result.write(tmp_path), 1.0)
    assert set(grid["active_set"]) == {-9, 2}
    for number in range(grid.n_cells):
        piece, x = grid.GetCell(number), [0.0] * 3
        weights = [0.0] * piece.GetNumberOfPoints()
        piece.EvaluateLocation(pyvista._vtk.reference(0), [0.2, 0.1, 0.3], x, weights)
        nodes = [piece.GetPointId(k) for k in range(len(weights))]
        assert weights @ grid["state"][nodes] == pytest.approx(formula(x), abs=1e-12)
        assert weights @ grid["control"][nodes] == pytest.approx(linear(x), abs=1e-12)
    measure = grid.compute_cell_sizes()[["Length", "Area", "Volume"][size - 1]]
    assert np.abs(measure).sum() == pytest.approx(1)


def test_a_symmetric_tensor_is_written_whole(base, tmp_path):
    def stress(x):
        return np.array([x[0], x[1], x[1], linear(x)])

    domain, kind = (
        base.state.function_space.mesh,
        element("P", "triangle", 1, shape=(2, 2), symmetry=True),
    )
    state = field(domain, mixed_element([element("P", "triangle", 2), kind]), linear, stress)
    result = replace(base, state=state, target=field(domain, kind, stress))
    (grid,) = read(result.write(tmp_path, every=9), 1.0)
    for name in ("state_1", "target"):
        assert close(grid[name][:, [0, 1, 3, 4]], stress(grid.points.T))


def test_fields_can_be_left_out(base, tmp_path):
    base.write(tmp_path)
    base.write(tmp_path, fields=False)
    files = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert files == {"summary.json", ".mbcontrol-files.json"}
    for fault in ({"every": 0}, {"every": 1.5}, {"fields": "state"}):
        with pytest.raises(mb.InputError, match=f"{next(iter(fault))} must be"):
            base.write(tmp_path, **fault)


def test_a_case_file_says_what_is_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def solve(name, output):
        text = (ROOT / f"tests/data/folders/{name}.toml").read_text()
        Path("case.toml").write_text(f"{text}[output]\n{output}\n")
        return main(["solve", "case.toml", "--out", "out", "--no-plot"])

    assert solve("table", "every = 2") == 0
    assert pyvista.get_reader("out/rounded.pvd").time_values == [0, 1]
    assert solve("table", "fields = false") == 0
    assert Path("out/schedule.csv").exists()
    assert not [*Path("out").rglob("*.pvd"), *Path("out").rglob("*.vtu")]
    assert solve("field", "every = 2") == 2
    assert "output.every" in capsys.readouterr().err


def test_columns_have_distinct_names(tmp_path):
    left, right = (lambda x: x[0] <= 0.5), (lambda x: x[0] >= 0.5)
    heaters = mb.Actuators([left, right, left, right], names=["t", "t_2", "=a", "'=a"])
    written.solved(written.heat(control=heaters), mb.Quadratic(1.0)).write(tmp_path, fields=False)
    header = (tmp_path / "control.csv").read_text().splitlines()[0]
    assert header == "t,t_3,t_2,'=a,'=a_2"
