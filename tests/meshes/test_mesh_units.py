"""Meshes, measured fields and case files mean the same in any units and anywhere in space."""

import mbcontrol as mb
from mbcontrol.cases.formulas import Formula
from mbcontrol.cases.grids import grid
from mbcontrol.cases.job import Job
from mbcontrol.meshes import fields
from mbcontrol.meshes.contents import Block, Contents
from mbcontrol.meshes.halving import refined
from mpi4py import MPI
import basix
import meshio
import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay
from test_mesh_files import CURVED, GMSH_TYPES, unit_cells, write_cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MAP = np.array([5e5, 5.4e6, 300])
# The unit of length, the origin, and the unit of the data.
FRAMES = [(1, 0 * MAP, 1), (1e-9, 0 * MAP, 1e12), (1e6, -MAP, 1e-12), (20, MAP, 1)]
SHAPES = [*((shape, 1) for shape in GMSH_TYPES), *CURVED]


def at_nodes(contents, data, nodes):
    """A file's data at the nodes, and the warnings."""
    warnings, dimension = [], contents.blocks[0].dimension if contents.blocks else 2
    nodes = np.where(np.arange(3) < dimension, nodes, 0)
    return fields._at_nodes(contents, data[:, None], nodes, dimension, warnings)[:, 0], warnings


@pytest.mark.parametrize(("length", "origin", "size"), FRAMES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_rough_data_on_a_graded_mesh_is_interpolated_as_by_scipy(dimension, length, origin, size):
    rng = np.random.default_rng(1)
    corners = np.indices([2] * dimension).reshape(dimension, -1).T
    points = np.r_[corners, 0.01 + 0.98 * rng.random((200, dimension)) ** 2]
    nodes, data = 0.01 + 0.98 * rng.random((300, dimension)) ** 2, rng.random(len(points))
    cells = Delaunay(points)
    block = Block(["triangle", "tetrahedron"][dimension - 2], cells.simplices.astype(np.int64))
    points, moved = (
        length * np.pad(x, [(0, 0), (0, 3 - dimension)]) + origin for x in (points, nodes)
    )
    values, warnings = at_nodes(Contents(points, [block]), size * data, moved)
    assert values / size == pytest.approx(LinearNDInterpolator(cells, data)(nodes), abs=1e-6)
    assert not warnings


@pytest.mark.parametrize(("shape", "degree"), SHAPES)
def test_points_are_found_in_bent_cells_of_every_kind(tmp_path, shape, degree):
    """Each point is the image of a known reference point, so its value needs no search."""
    rng, (points, cells) = np.random.default_rng(2), unit_cells(shape, degree)
    kind, dimension = basix.CellType[shape], Block(shape, cells).dimension
    points[:, :dimension] += (
        0.1 * np.sin(3 * np.roll(points[:, :dimension], 1, axis=1) + 1) * points[:, :1]
    )
    corners, data = basix.geometry(kind), rng.random(len(points))
    element = basix.create_element(
        basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced
    )
    weights = element.tabulate(0, rng.dirichlet([0.5] * len(corners), 5) @ corners)[0, :, :, 0]
    nodes, expected = (weights @ points[cells]).reshape(-1, 3), (data[cells] @ weights.T).ravel()
    volumes = []
    for length, origin, size in FRAMES:
        moved = length * points + origin
        values, warnings = at_nodes(
            Contents(moved, [Block(shape, cells)]), size * data, length * nodes + origin
        )
        assert values / size == pytest.approx(expected, abs=1e-6)
        assert not warnings
        meshfile = mb.read_mesh(write_cells(tmp_path / "part.msh", shape, degree, moved, cells))
        volumes.append(meshfile.describe()["measure"] / length**dimension)
    assert volumes == pytest.approx([volumes[0]] * len(FRAMES), rel=1e-8)


@pytest.mark.parametrize(("length", "origin", "size"), FRAMES)
def test_the_overhang_is_measured_in_cells(length, origin, size):
    contents = grid([4, 40], [0, 0], [1, 1])
    data, contents.points = size * contents.points @ [1, 2, 0], length * contents.points + origin
    nodes = np.array([[0.4, -0.02, 0], [1.01, 0.33, 0]])
    values, (warning,) = at_nodes(contents, data, length * nodes + origin)
    assert values / size == pytest.approx(nodes @ [1, 2, 0])
    assert f"2 nodes lie outside the file's mesh by up to {0.02 * length:.3g}" in warning
    with pytest.raises(mb.InputError, match="1 nodes lie outside"):
        at_nodes(contents, data, length * np.array([[0.4, -0.03, 0]]) + origin)


def test_single_precision_far_from_the_origin():
    nodes = grid([13, 7], MAP[:2], MAP[:2] + 30).points
    data = np.random.default_rng(3).random(len(nodes))
    cloud = Contents(nodes.astype(np.float32).astype(float), single_precision=True)
    assert np.array_equal(at_nodes(cloud, data, nodes)[0], data)
    other = grid([10, 10], MAP[:2], MAP[:2] + 30)
    other.single_precision = True
    values, (warning,) = at_nodes(other, (other.points - MAP) @ [1, 2, 0], nodes)
    assert values == pytest.approx((nodes - MAP) @ [1, 2, 0])
    assert "single precision" in warning


@pytest.mark.parametrize(("offset", "size"), [(0, 1e-12), (0, 1e12), (293, 1e-6)])
def test_a_jump_in_the_data_is_noticed_at_any_size(offset, size):
    points = np.eye(3)[[0, 0, 1]]
    _, (warning,) = at_nodes(Contents(points), offset + size * np.arange(3), points)
    assert "several values" in warning


def test_refinement_cuts_tetrahedra_alike_in_any_frame():
    cuts = []
    for length, origin, _ in FRAMES:
        contents = grid([3, 3, 3], origin, origin + length)
        cuts.append(refined(refined(contents)).blocks[0].nodes)
    assert all(np.array_equal(cut, cuts[0]) for cut in cuts)


@pytest.mark.parametrize("length", [1e-9, 1e-3, 0.7, 1, 1e6])
def test_a_node_on_a_threshold_is_on_it_in_any_units(length):
    end = float(f"{4.9 * length:.6g}")
    x = grid([98], [-end], [end]).points.T
    for node in range(40, 60):
        threshold = f"{(node - 49) / 10 * length:.6g}"
        assert Formula.parse(f"x < {threshold}")(x).sum() == node
        assert Formula.parse(f"x <= {threshold}")(x).sum() == node + 1


CASE = """
mesh = {{shape = "rectangle", cells = [13, 17], from = {start}, to = {end}}}
equation = {{type = "diffusion"}}
boundary = [{{type = "dirichlet"}}]
target = {{file = "z.vtu"}}
penalty = {{type = "quadratic", alpha = {alpha}}}
"""


def test_a_case_with_a_measured_target_has_one_optimum(tmp_path):
    source, objectives = grid([20, 20], [0, 0], [20, 20]), []
    data = np.sin(source.points[:, 0] / 3) * np.cos(source.points[:, 1] / 4)
    for length, origin, size in FRAMES:
        points = length / 20 * source.points + origin
        cells = [("triangle", source.blocks[0].nodes)]
        meshio.Mesh(points, cells, {"z": size * data}).write(tmp_path / "z.vtu")
        start, end = origin[:2].tolist(), (origin[:2] + length).tolist()
        (tmp_path / "case.toml").write_text(
            CASE.format(start=start, end=end, alpha=1e-3 * length**4)
        )
        result = Job.read(tmp_path / "case.toml", MPI.COMM_WORLD).solve(verbose=False)
        objectives.append(result.objective / (length * size) ** 2)
    assert objectives == pytest.approx([objectives[0]] * len(FRAMES), rel=1e-7)
