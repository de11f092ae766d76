"""Reading meshes and measured fields.

Unless a test says otherwise, a file in data/meshes holds two unit squares side by side, with the
cell groups A and B and the facet groups left and right.
"""

import gzip
import json
import math
import tomllib

import mbcontrol as mb
from mbcontrol.meshes import child, limits, read_field
from mpi4py import MPI
import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import ROOT, run, run_parallel

DATA = ROOT / "tests/data/meshes"
BASE = {"A": 1, "B": 1, "left": 1, "right": 1}
SAME_AS_BASE = [
    *["base_22", "base_22bin", "base_40", "base_41", "base_41bin", "crlf_41", "bom_41"],
    *["saveall_41", "parametric_41", "gaps_41", "order2_41", "quad_41", "sametag_41"],
]
# For each file its measure, its groups' measures, and the words of its one warning.
ACCEPTED = {
    **{f"{name}.msh": (2, BASE, None) for name in SAME_AS_BASE},
    **{f"{name}.msh": (2, {}, None) for name in ["nogroups_22", "nogroups_41", "saveall_22"]},
    **{f"meshio_{name}.xdmf": (2, {}, None) for name in ["gz", "raw"]},
    **{f"orphan_{name}.msh": (2, BASE, "'sensor'") for name in ["22", "41"]},
    **{f"tet_{name}.msh": (1, {"body": 1, "left": 1}, None) for name in ["22", "41"]},
    "unnamed_41.msh": (2, {"1": 1, "2": 1, "11": 1}, None),
    "samename_41.msh": (2, {"A": 1, "B": 1, "right": 1}, None),
    "cell2groups_41.msh": (2, {**BASE, "all": 2}, None),
    "facet2groups_41.msh": (2, {**BASE, "ends": 2}, None),
    "interface_41.msh": (2, {**BASE, "mid": 1}, None),
    "partial_41.msh": (1, {"A": 1, "left": 1}, "'right'"),
    "unglued_41.msh": (2, BASE, "coincident but unconnected"),
    "loose_line_41.msh": (2, BASE, "'wire' (number 15, dimension 1) is not made of mesh edges"),
}
REFUSED = {
    "xz_41.msh": "not in the xy-plane",
    "tilted_41.msh": "not in the xy-plane",
    "mixed_41.msh": "triangle (order 1) and quadrilateral",
    "facetonly_41.msh": "only boundary elements",
    "tet_surfonly_41.msh": "add a physical volume",
    "empty.msh": "is empty",
    "truncated_41.msh": "truncated",
    "lfs.msh": "Git LFS pointer",
}

# Gmsh runs in a process of its own, as it would for a user.
SAVE_WITH_GMSH = """
import sys, gmsh

def save(name, **options):
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(f"{sys.argv[1]}/{name}.msh")

def start(**options):
    gmsh.initialize(readConfigFiles=False)
    for option, value in {"MeshSizeMin": 0.4, "MeshSizeMax": 0.4, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)

def generate(dimension):
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dimension, [1], name="body")
    gmsh.model.addPhysicalGroup(dimension, [1], name="again")
    for lower in range(dimension):
        gmsh.model.addPhysicalGroup(lower, [1], name=["point", "line", "face"][lower])
    gmsh.model.mesh.generate(dimension)

for name, options in {
    "tet1": {},
    "tet2": dict(ElementOrder=2),
    "tet3": dict(ElementOrder=3),
    "hex1": dict(SubdivisionAlgorithm=2),
    "hex2": dict(SubdivisionAlgorithm=2, ElementOrder=2),
    "incomplete": dict(SubdivisionAlgorithm=2, ElementOrder=2, SecondOrderIncomplete=1),
}.items():
    start(MeshSizeMin=2, MeshSizeMax=2, **options)
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    generate(3)
    save(f"box_{name}")
    if name == "tet1":
        save("box_22", MshFileVersion=2.2)
        save("box_22_parametric", SaveParametric=1)
        save("box_22_binary_parametric", Binary=1)
        save("box_41_binary_parametric", MshFileVersion=4.1)
        save("box_40_parametric", MshFileVersion=4.0, Binary=0)
        gmsh.model.mesh.partition(3)
        save("box_40_partitioned", SaveParametric=0)
        save("box_22_partitioned", MshFileVersion=2.2)
        save("box_41_partitioned", MshFileVersion=4.1)
        save("box_41_binary_partitioned", Binary=1)
    gmsh.finalize()

for order in [2, 3]:
    for name, options in {"triangle": {}, "quadrilateral": dict(SubdivisionAlgorithm=1)}.items():
        start(ElementOrder=order, **options)
        gmsh.model.occ.addDisk(0, 0, 5, 1, 1)
        generate(2)
        save(f"disc_{name}{order}")
        gmsh.finalize()

start()
gmsh.model.occ.addLine(gmsh.model.occ.addPoint(0, 0, 0), gmsh.model.occ.addPoint(3, 0, 0))
generate(1)
save("line")
"""
BOXES = [
    *["tet1", "tet2", "tet3", "hex1", "hex2", "incomplete", "22", "22_parametric"],
    *["22_binary_parametric", "41_binary_parametric", "40_parametric", "40_partitioned"],
    *["22_partitioned", "41_partitioned", "41_binary_partitioned"],
]


def group_measures(description):
    return {each["name"] or str(each["tag"]): each["measure"] for each in description["groups"]}


def edited(folder, name, old, new):
    data = (DATA / name).read_bytes()
    assert old in data
    (folder / name).write_bytes(data.replace(old, new, 1))
    return folder / name


def write_square(path, *, width=1.0, cells=3, dtype=float, **arrays):
    """Triangles on a square, with shuffled points and one point array for each function."""
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    order = np.random.default_rng(0).permutation(len(mesh.geometry.x))
    points = width * mesh.geometry.x[order]
    triangles = np.argsort(order)[mesh.geometry.dofmaps[0]]
    point_data = {name: function(points) for name, function in arrays.items()}
    meshio.Mesh(points.astype(dtype), [("triangle", triangles)], point_data).write(path)
    return path


def square_space(element, cells=3):
    return fem.functionspace(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells), element)


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    run("-c", SAVE_WITH_GMSH, folder)
    write_square(folder / "field_inside.vtu", linear=lambda x: x)
    write_square(folder / "field_outside.vtu", width=0.5, linear=lambda x: x)
    meshio.Mesh(np.eye(3)[:, :2], [("triangle", [[0, 1, 2]])]).write(
        folder / "one_cell.msh", "gmsh22", binary=True
    )
    return folder


@pytest.fixture(scope="module")
def results(generated):
    """What 1, 2 and 3 ranks make of every file."""
    files = [*DATA.glob("*.msh"), *DATA.glob("*.xdmf"), *generated.iterdir()]
    return {ranks: run_parallel("read_meshes.py", *files, ranks=ranks) for ranks in [1, 2, 3]}


@pytest.mark.slow
def test_each_fixture_gives_its_result_on_any_number_of_ranks(results):
    assert {*ACCEPTED, *REFUSED} == {path.name for path in DATA.glob("*.*m[sf]*")}
    for ranks, result in results.items():
        for name, (measure, groups, warning) in ACCEPTED.items():
            assert result[name]["measure"] == pytest.approx(measure), name
            assert group_measures(result[name]) == pytest.approx(groups), name
            warned = [warning in message for message in result[name]["warnings"]]
            assert warned == ([True] if warning else []), name
        for name, cause in REFUSED.items():
            assert [cause in error for error in result[name]["errors"]] == [True] * ranks, name


@pytest.mark.slow
def test_regions_and_cell_order_do_not_depend_on_the_ranks(results):
    for name, serial in results[1].items():
        for parallel in [results[2][name], results[3][name]] if "extents" in serial else []:
            assert parallel["cell_order"] == pytest.approx(serial["cell_order"]), name
            np.testing.assert_allclose(parallel["extents"], serial["extents"], atol=1e-9)
    assert results[3]["one_cell.msh"]["measure"] == pytest.approx(0.5)


def test_gmsh_options_do_not_change_the_mesh(results):
    expected = {"body": 6, "again": 6, "face": 6, "line": 3, "point": 1}
    for name in BOXES:
        result = results[2][f"box_{name}.msh"]
        assert "errors" not in result
        assert result["measure"] == pytest.approx(6), name
        assert group_measures(result) == pytest.approx(expected), name
        assert len(result["warnings"]) == (name == "incomplete"), name
    line = results[2]["line.msh"]
    assert group_measures(line) == pytest.approx({"body": 3, "again": 3, "point": 1})


def test_curved_cells_stay_curved(results):
    for name in ["triangle2", "triangle3", "quadrilateral2", "quadrilateral3"]:
        measures = group_measures(results[1][f"disc_{name}.msh"])
        assert measures["body"] == pytest.approx(math.pi, rel=1e-4)
        assert measures["line"] == pytest.approx(2 * math.pi, rel=1e-4)


def test_fields_on_any_number_of_ranks(results):
    for ranks, result in results.items():
        assert result["field_inside.vtu"]["deviation"] < 1e-13
        errors = result["field_outside.vtu"]["errors"]
        assert ["outside the file's mesh" in error for error in errors] == [True] * ranks


def test_regions_can_be_integrated_over_and_constrained(generated):
    meshfile = mb.read_mesh(DATA / "interface_41.msh")
    x = ufl.SpatialCoordinate(meshfile.mesh)[0]
    for key, integral in [("B", 1.5), ("mid", 1), ("right", 2)]:
        assert fem.assemble_scalar(fem.form(meshfile[key].integral(x))) == pytest.approx(integral)

    box = mb.read_mesh(generated / "box_tet1.msh")
    space = fem.functionspace(box.mesh, ("P", 1))
    for key, lengths in [("point", [0, 0, 0]), ("line", [0, 0, 3]), ("face", [0, 2, 3])]:
        dofs = fem.locate_dofs_topological(space, box[key].dimension, box[key].entities)
        assert np.ptp(space.tabulate_dof_coordinates()[dofs], axis=0) == pytest.approx(lengths)


def test_groups_are_found_by_name_or_number():
    meshfile = mb.read_mesh(DATA / "base_41.msh")
    assert meshfile["left"] is meshfile[11] is meshfile["11"] is meshfile.facets("left")
    assert meshfile.mesh.geometry.dim == 2
    assert json.loads(json.dumps(meshfile.describe())) == meshfile.describe()
    for name, key in [("samename_41.msh", "A"), ("sametag_41.msh", 1)]:
        twice = mb.read_mesh(DATA / name)
        assert (twice.cells(key).dimension, twice.facets(key).dimension) == (2, 1)
        with pytest.raises(mb.InputError, match="ambiguous"):
            twice.group(key)


@pytest.mark.parametrize(
    ("name", "key", "message"),
    [
        ("base_41.msh", "lfet", "'A'.*'B'.*'left'.*'right'"),
        ("base_41.msh", "left", "no group 'left' of dimension 2"),
        ("base_41.msh", 1.0, "its name or its number"),
        ("nogroups_41.msh", "A", "assigns no groups.*physical groups"),
        ("saveall_22.msh", "A", "assigns no groups.*SaveAll"),
    ],
)
def test_a_missing_group_is_explained(name, key, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_mesh(DATA / name).cells(key)


def test_a_group_outside_the_mesh_is_refused():
    with pytest.warns(UserWarning, match="wire"):
        meshfile = mb.read_mesh(DATA / "loose_line_41.msh")
    with pytest.raises(mb.InputError, match="not made of mesh edges"):
        meshfile.facets("wire")


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\r"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("utf-32", "\n")],
)
def test_encodings_and_accents(tmp_path, encoding, newline):
    path = tmp_path / "pièce n° 1.MSH"
    text = (DATA / "base_41.msh").read_text().replace("left", "côté 1")
    path.write_text(text, encoding, newline=newline)
    assert mb.read_mesh(path)["côté 1"].dimension == 1


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("base_22.msh", b"$Nodes\n21", b"$Nodes\n99999999999999", "memory"),
        ("base_41.msh", b"$Nodes\n15 21", b"$Nodes\n15 99999999999999", "memory"),
        ("base_41.msh", b"$Nodes\n15 21", b"$Nodes\n99999999999999 21", "damaged"),
        ("base_22.msh", b"$Elements\n32", b"$Elements\n33", "announces 33"),
        ("base_22.msh", b"14 0.75 0.75", b"14 nan 0.75", "not finite"),
        ("base_22.msh", b"14 0.75 0.75", b"14 0,75 0.75", "'0,75' where a number"),
        ("base_22.msh", b"14 0.75 0.75", b"14 1 0.75", "degenerate"),
        ("base_22.msh", b"14 0.75 0.75", b"13 0.75 0.75", "same number"),
        ("base_22.msh", b" 8 20 18\n", b" 8 20 77\n", "node 77"),
        ("base_22.msh", b" 8 20 18\n", b" 14 15 20\n", "overlap"),
        ("base_22.msh", b"2.2 0 8", b"3 0 8", "version 3"),
        ("meshio_gz.xdmf", b'"21 2"', b'"99999999999999 2"', "memory"),
        ("meshio_gz.xdmf", b'"HDF"', b'"Binary"', "only plain HDF5"),
        ("meshio_gz.xdmf", b"meshio_gz.h5", b"../other.h5", "outside its own folder"),
        ("meshio_gz.xdmf", b"meshio_gz.h5", b"lost.h5", "lost.h5 does not exist"),
        ("meshio_gz.xdmf", b"<Xdmf", b'<!DOCTYPE Xdmf [<!ENTITY a "b">]><Xdmf', "entity"),
        ("meshio_gz.xdmf", b"</Xdmf>", b"", "truncated"),
    ],
)
def test_damaged_files_are_refused(tmp_path, name, old, new, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_mesh(edited(tmp_path, name, old, new))


@pytest.mark.parametrize("name", ["base_22bin.msh", "base_40.msh", "base_41bin.msh"])
def test_a_file_that_lost_a_part_is_refused(tmp_path, name):
    data = (DATA / name).read_bytes()
    for end in range(data.index(b"$Nodes") + 20, len(data) - 40, 97):
        for damaged in [data[:end], data[:end] + b"\n$EndElements\n"]:
            (tmp_path / name).write_bytes(damaged)
            with pytest.raises(mb.InputError, match=r"truncated|no elements|a number"):
                mb.read_mesh(tmp_path / name)


def test_other_files_are_refused_and_scripts_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "trace"}";\n'
    (tmp_path / "script.msh").write_text(script)
    (tmp_path / "packed.msh").write_bytes(gzip.compress((DATA / "base_41.msh").read_bytes()))
    causes = {"script.msh": "not a mesh", "packed.msh": "gzip", "lost": "not exist", "": "folder"}
    for name, cause in causes.items():
        with pytest.raises(mb.InputError, match=cause):
            mb.read_mesh(tmp_path / name)
    (tmp_path / "part.msh").write_bytes((DATA / "base_41.msh").read_bytes())
    (tmp_path / "part.msh.opt").write_text(script)
    mb.read_mesh(tmp_path / "part.msh")
    assert not (tmp_path / "trace").exists()


def test_a_file_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 4000)
    with pytest.raises(mb.InputError, match="too much for this machine's memory"):
        mb.read_mesh(DATA / "base_41.msh")


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(child, "find_spec", lambda module: None)
    with pytest.raises(mb.InputError, match=r"h5py.*mbcontrol\[mesh\]"):
        mb.read_mesh(DATA / "meshio_gz.xdmf")


def test_hdf5_data_cannot_point_to_other_files(tmp_path):
    script = """
import h5py
with h5py.File("meshio_gz.h5", "w") as file:
    file["link"] = h5py.ExternalLink("other.h5", "/data0")
    file.create_dataset("raw", (21, 2), "f8", external=[("other.bin", 0, 336)])
"""
    run("-c", script, cwd=tmp_path)
    for dataset in [b"link", b"raw"]:
        with pytest.raises(mb.InputError, match="is a link"):
            mb.read_mesh(edited(tmp_path, "meshio_gz.xdmf", b"data0", dataset))


@pytest.mark.parametrize(
    ("cell_type", "encoding"),
    [("triangle", "ASCII"), ("quadrilateral", "HDF5"), ("hexahedron", "HDF5")],
)
def test_dolfinx_xdmf_with_mesh_tags(tmp_path, cell_type, encoding):
    meshes, dimension = dolfinx.mesh, 3 if cell_type == "hexahedron" else 2
    create = meshes.create_unit_cube if dimension == 3 else meshes.create_unit_square
    mesh = create(MPI.COMM_SELF, *[2] * dimension, meshes.CellType[cell_type])
    mesh.topology.create_connectivity(dimension - 1, dimension)
    path = tmp_path / "pièce 1.xdmf"
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for tag, tagged, right in [(5, dimension, 0.6), (7, dimension - 1, 0.1)]:
            entities = meshes.locate_entities(mesh, tagged, lambda x, right=right: x[0] < right)
            tags = meshes.meshtags(mesh, tagged, entities, tag)
            tags.name = f"tags{tag}"
            file.write_meshtags(tags, mesh.geometry)
    assert group_measures(mb.read_mesh(path).describe()) == pytest.approx({"5": 0.5, "7": 1})


def test_meshio_conversions_keep_the_groups(tmp_path):
    source = meshio.read(DATA / "order2_41.msh", "gmsh")
    converted = meshio.Mesh(source.points, source.cells, cell_data=source.cell_data)
    converted.write(tmp_path / "pièce 1.vtu")
    converted.write(tmp_path / "mixed.xdmf", data_format="XML")
    meshio.gmsh.write(tmp_path / "binary_22.msh", converted, "2.2", binary=True)
    for name in ["pièce 1.vtu", "mixed.xdmf", "binary_22.msh"]:
        measures = group_measures(mb.read_mesh(tmp_path / name).describe())
        assert measures == pytest.approx({"1": 1, "2": 1, "11": 1, "12": 1})
    # Gmsh itself no longer writes binary MSH 4.0.
    bare = meshio.Mesh(source.points, source.cells)
    meshio.gmsh.write(tmp_path / "binary_40.msh", bare, "4.0", binary=True)
    assert mb.read_mesh(tmp_path / "binary_40.msh").describe()["measure"] == pytest.approx(2)


def test_several_cell_arrays_are_kept_apart(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.0]]
    arrays = {"steel": [[0, 1]], "heated": [[1, 1]], "density": [[1.0, 2.0]]}
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [1, 2, 3]])], cell_data=arrays).write(
        tmp_path / "part.vtu"
    )
    with pytest.warns(UserWarning, match="'density' is stored as floats"):
        meshfile = mb.read_mesh(tmp_path / "part.vtu")
    expected = {"steel=0": 0.5, "steel=1": 0.5, "heated=1": 1}
    assert group_measures(meshfile.describe()) == pytest.approx(expected)
    with pytest.raises(mb.InputError, match="ambiguous"):
        meshfile.cells(1)


def test_damaged_vtu_is_refused(tmp_path):
    path = write_square(tmp_path / "square.vtu")
    text = path.read_text()
    for claimed, message in [("17", "damaged"), ("99999999999999", "memory")]:
        path.write_text(text.replace('NumberOfPoints="16"', f'NumberOfPoints="{claimed}"'))
        with pytest.raises(mb.InputError, match=message):
            mb.read_mesh(path)


def test_pieces_of_a_parallel_run_are_joined(tmp_path):
    script = """
from mpi4py import MPI
import dolfinx
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
field.interpolate(lambda x: x[0] * x[1])
with dolfinx.io.VTKFile(mesh.comm, "state.pvd", "w") as file:
    file.write_function(field)
"""
    run("-c", script, ranks=2, cwd=tmp_path)
    description = mb.read_mesh(tmp_path / "state.pvd").describe()
    assert (description["vertices"], description["cells"]) == (16, 18)
    space = square_space(("P", 1), cells=7)
    x, y, _ = space.tabulate_dof_coordinates().T
    assert read_field(tmp_path / "state.pvd", None, space).x.array == pytest.approx(x * y)


def test_a_field_is_exact_at_the_points_of_the_file(tmp_path):
    def rough(x):
        return np.round(3 * x[:, 0]) ** 3 / 7 - np.round(3 * x[:, 1])

    space = square_space(("P", 1))
    path = write_square(tmp_path / "mesuré 1.vtu", dtype=np.float32, rough=rough)
    field = read_field(path, None, space)
    assert np.array_equal(field.x.array, rough(space.tabulate_dof_coordinates()))


def test_a_field_is_taken_from_the_parts_that_have_it(tmp_path):
    write_square(tmp_path / "state.vtu", state=lambda x: x[:, 0])
    write_square(tmp_path / "control.vtu", width=0.5, control=lambda x: x[:, 1])
    path, space = tmp_path / "result.pvd", square_space(("P", 1))
    listing = """<VTKFile type="Collection"><Collection>
        <DataSet timestep="0" part="0" file="control.vtu"/>
        <DataSet timestep="{}" part="1" file="state.vtu"/>
    </Collection></VTKFile>"""
    path.write_text(listing.format(0))
    expected = space.tabulate_dof_coordinates()[:, 0]
    assert read_field(path, "state", space).x.array == pytest.approx(expected)
    with pytest.raises(mb.InputError, match="'control', 'state'"):
        read_field(path, None, space)
    path.write_text(listing.format(1))
    with pytest.raises(mb.InputError, match="several time steps"):
        read_field(path, "state", space)


def test_a_field_is_extended_over_a_small_overhang(tmp_path):
    space = square_space(("P", 1))
    path = write_square(tmp_path / "square.vtu", width=0.99, height=lambda x: x[:, 1])
    with pytest.warns(UserWarning, match="extrapolated"):
        field = read_field(path, "height", space)
    assert field.x.array == pytest.approx(space.tabulate_dof_coordinates()[:, 1])


@pytest.mark.parametrize(
    ("name", "element", "message"),
    [
        ("heat", ("P", 1), "no point array 'heat'.*'gaps', 'shift'"),
        (None, ("P", 1), "name the array"),
        ("gaps", ("P", 1), "NaN"),
        ("shift", ("P", 1, (2,)), "3 components but the space has 2"),
        ("shift", ("RT", 1), "Lagrange"),
    ],
)
def test_unusable_fields_are_refused(tmp_path, name, element, message):
    path = write_square(
        tmp_path / "square.vtu",
        gaps=lambda x: np.where(x[:, 0] > 0.5, np.nan, 0),
        shift=lambda x: x + 1,
    )
    with pytest.raises(mb.InputError, match=message):
        read_field(path, name, square_space(element))


def test_the_bracket_matches_its_script(tmp_path):
    run(ROOT / "meshes/bracket.py", tmp_path / "bracket.msh")
    holes = {"volume": 4 * math.pi * 0.04**2 * 0.1, "area": 4 * math.pi * 0.08 * 0.1}
    expected = {"base": 0.024 - holes["volume"], "arm": 0.036, "bolts": holes["area"], "tip": 0.04}
    for folder in [ROOT / "meshes", tmp_path]:
        measures = group_measures(mb.read_mesh(folder / "bracket.msh").describe())
        assert measures == pytest.approx(expected, rel=0.02)


def test_the_flange_matches_its_script_and_the_areas_in_its_case(tmp_path):
    run(ROOT / "meshes/furnace.py", tmp_path / "furnace.msh")
    case = tomllib.loads((ROOT / "demos/furnace.toml").read_text(encoding="utf-8"))
    expected = dict(zip(["floor", "rim", "hub"], case["constraint"][1]["weight"], strict=True))
    expected["steel"] = math.pi * (0.15**2 * 0.04 + 0.07**2 * 0.1 - 0.025**2 * 0.14)
    for folder in [ROOT / "meshes", tmp_path]:
        measures = group_measures(mb.read_mesh(folder / "furnace.msh").describe())
        assert measures == pytest.approx(expected, rel=0.01)


def test_the_heater_script(tmp_path):
    script, path = ROOT / "meshes/heaters.py", tmp_path / "heaters.msh"
    run(script, 7, path)
    meshfile = mb.read_mesh(path)
    committed = mb.read_mesh(ROOT / "meshes/heaters7.msh").describe()
    assert group_measures(meshfile.describe()) == pytest.approx(group_measures(committed))
    angle = math.pi / 4 + 2 * math.pi * 2 / 7
    centres = dolfinx.mesh.compute_midpoints(meshfile.mesh, 2, meshfile["heater3"].entities)
    expected = np.array([math.cos(angle), math.sin(angle), 0]) / math.sqrt(2)
    assert centres.mean(axis=0) == pytest.approx(expected, abs=0.01)
    assert "would overlap" in run(script, 23, path, status=2).stderr
