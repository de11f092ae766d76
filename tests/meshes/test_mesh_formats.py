"""MED, Abaqus, Nastran, Medit, legacy VTK and DOLFIN XML, as programs and people write them."""

from itertools import combinations

import mbcontrol as mb
from mbcontrol.meshes import read_field
from mpi4py import MPI
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import compute_midpoints, create_unit_square
from mesh_support import assert_solves, measures
from support import run, run_parallel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAVE_WITH_GMSH = """
import gmsh
gmsh.initialize(readConfigFiles=False)
model, option = gmsh.model, gmsh.option.setNumber
model.occ.addRectangle(0, 0, 0, 1, 1)
model.occ.synchronize()
for dimension, entity, name in [(2, 1, "plate"), (1, 4, "left"), (1, 2, "right")]:
    model.addPhysicalGroup(dimension, [entity], entity, name)
option("Mesh.MeshSizeMin", 0.5)
model.mesh.generate(2)
for ending in ["med", "inp", "bdf", "mesh", "vtk"]:
    gmsh.write(f"square.{ending}")
option("Mesh.BdfFieldFormat", 2)
for name, endings in [("tetrahedra", ["med", "inp", "bdf", "vtk"]), ("hexahedra", ["med"])]:
    gmsh.clear()
    model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1, angle=1)
    model.occ.synchronize()
    model.addPhysicalGroup(3, [1], 1, "body")
    model.addPhysicalGroup(2, [1], 1, "wall")
    option("Mesh.SubdivisionAlgorithm", 2 * (name == "hexahedra"))
    model.mesh.generate(3)
    model.mesh.setOrder(2)
    for ending in ["msh", *endings]:
        gmsh.write(f"{name}.{ending}")
"""
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
HALVES = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    run("-c", SAVE_WITH_GMSH, cwd=folder)
    return folder


def written(folder, text, name="PART.DAT"):
    (folder / name).write_bytes(text.replace("\n", "\r\n").encode())
    return folder / name


@pytest.mark.parametrize("ending", ["med", "inp", "bdf", "mesh", "vtk"])
def test_each_format_is_solved_on(saved, ending):
    sides = ("left", "right") if ending in ("med", "inp") else (4, 2)
    assert_solves(mb.read_mesh(saved / f"square.{ending}"), *sides)


@pytest.mark.parametrize(
    "name",
    ["tetrahedra.med", "tetrahedra.inp", "tetrahedra.bdf", "tetrahedra.vtk", "hexahedra.med"],
)
def test_curved_cells_keep_their_shape(saved, name):
    found, expected = (
        mb.read_mesh(path).describe() for path in (saved / name, (saved / name).with_suffix(".msh"))
    )
    assert found["measure"] == pytest.approx(expected["measure"], rel=1e-6)
    walls = [group["measure"] for group in found["groups"] if group["dimension"] == 2]
    assert expected["groups"][1]["measure"] == pytest.approx(walls[0], rel=1e-6)


@pytest.mark.parametrize("ending", ["med", "mesh", "vtk", "bdf", "inp"])
def test_a_truncated_file_is_refused(saved, tmp_path, capfd, ending):
    data = (saved / f"square.{ending}").read_bytes()
    (tmp_path / "part").write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises((mb.InputError, UserWarning), match=r"truncated|does not have|lacks"):
        mb.read_mesh(tmp_path / "part")
    assert capfd.readouterr() == ("", "")


ABAQUS = """*Heading
** two squares of one part, the second turned about its corner
*Part, name=Plate
*Node
10, 0., 0.
20, 1., 0.
** a comment among the data
30, 1.D0, 1.
*Node, nset=corner
40, 0., 1.
*Node
99, 7., 7.
*Element, type=cps3,
 elset=Lower
5, 10, 20,
 30
*Element, type=DC2D3
7, 10, 30, 40
*Elset, elset="both, halves", generate
5, 7, 2
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=PLATE
*End Instance
*Instance, name=B, part=Plate
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Elset, elset=_edge, internal, instance=B
7,
*Elset, elset=lowers
A.lower, B.5
*Surface, type=ELEMENT, name=edge
_edge, S3
*End Assembly
"""


def test_abaqus_parts_instances_and_sets(tmp_path):
    written(tmp_path, ABAQUS, "my model.inp")
    path = written(tmp_path, "*INCLUDE, INPUT=my model.inp\n", "JOB.INP")
    sets = {"Lower": 0.5, "both, halves": 1, "corner": 1}
    expected = {f"{instance}.{name}": size for instance in "AB" for name, size in sets.items()}
    meshfile = mb.read_mesh(path)
    assert measures(meshfile) == {None: 2, "lowers": 1, "edge": 1, **expected}
    assert side_centres(meshfile, "edge") == pytest.approx(np.array([[2.5, 0, 0]]))


def square_nodes(side):
    return f"*NODE\n1,0,0\n2,{side},0\n3,{side},{side}\n4,0,{side}\n"


@pytest.mark.parametrize(
    ("include", "sides", "area"),
    [
        ("*INCLUDE, INPUT=nodes.inp", {"": 1, "a": 2, "a/b": 3}, 1),
        ("*INCLUDE, INPUT=nodes.inp", {"a": 2, "a/b": 3}, 9),
        ("*INCLUDE, INPUT=a\\nodes.inp", {"": 1, "a": 2}, 4),
        ('*Include,\n** the nodes\n input="nodes.inp"', {"": 2}, 4),
        ("*INCLUDE, INP=nodes.inp", {"": 2}, 4),
    ],
)
def test_abaqus_includes_start_from_the_folder_of_the_job(tmp_path, include, sides, area):
    (tmp_path / "a/b").mkdir(parents=True)
    for folder, side in sides.items():
        written(tmp_path / folder, square_nodes(side), "nodes.inp")
    written(tmp_path / "a/b", f"{include}\n*ELEMENT, TYPE=CPS4\n1,1,2,3,4", "plate.inp")
    written(tmp_path / "a", "*INCLUDE, INPUT=a/b/plate.inp", "all.inp")
    assert measures(written(tmp_path, "*INCLUDE, INPUT=a/all.inp")) == {None: area}


def test_an_abaqus_include_may_have_the_name_of_the_job(tmp_path):
    (tmp_path / "a").mkdir()
    written(tmp_path / "a", square_nodes(2), "job.inp")
    written(tmp_path / "a", "*INCLUDE, INPUT=job.inp\n*ELEMENT, TYPE=CPS4\n1,1,2,3,4", "all.inp")
    assert measures(written(tmp_path, "*INCLUDE, INPUT=a/all.inp", "job.inp")) == {None: 4}


def test_an_abaqus_option_may_be_cut_short(tmp_path):
    elements = "*ELEMENT, TYPE=CPS4\n1,1,2,3,4\n*NSET, NSET=all, GEN\n1,4\n"
    others = "*AMPLITUDE, NAME=ramp, INPUT=absent.inp"
    assert measures(written(tmp_path, square_nodes(1) + elements + others)) == {None: 1, "all": 4}


def side_centres(meshfile, key):
    region, mesh = meshfile.facets(key), meshfile.mesh
    mesh.topology.create_connectivity(region.dimension, mesh.topology.dim)
    return compute_midpoints(mesh, region.dimension, region.entities)


CUBE = np.r_[SQUARE, SQUARE + np.array([0, 0, 1])]
TETRAHEDRON = CUBE[[0, 1, 3, 4]]
EDGES = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]


@pytest.mark.parametrize(
    ("kind", "points", "sides"),
    [
        ("CPE3", SQUARE[:3], "12 23 31"),
        ("CPS4R", SQUARE, "12 23 34 41"),
        ("C3D10", np.r_[TETRAHEDRON, TETRAHEDRON[EDGES].mean(axis=1)], "123 142 243 341"),
        ("C3D8R", CUBE, "1234 5876 1562 2673 3784 4851"),
    ],
)
def test_abaqus_sides(tmp_path, kind, points, sides):
    lines = ["*NODE", *(f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(points, start=1))]
    lines += [f"*ELEMENT, TYPE={kind}", ", ".join(map(str, [1, *range(1, len(points) + 1)]))]
    lines += [f"*SURFACE, NAME=n{side}\n1, S{n}" for n, side in enumerate(sides.split(), start=1)]
    meshfile = mb.read_mesh(written(tmp_path, "\n".join(lines)))
    sizes = {group["name"]: group["measure"] for group in meshfile.describe()["groups"]}
    for side in sides.split():
        corners = points[[int(n) - 1 for n in side]]
        assert side_centres(meshfile, f"n{side}")[0] == pytest.approx(corners.mean(axis=0))
        if len(side) == 3:
            area = np.linalg.norm(np.cross(*(corners[1:] - corners[0]))) / 2
            assert sizes[f"n{side}"] == pytest.approx(area)


NASTRAN = """SOL 101
CEND
BEGIN BULK
$ small, free and large fields, tabs, and an angle after the nodes
GRID          10              0.      0.      5.
grid,20,,10.-1,0.,5. $ a comment
GRID*                 30                           1.0D0            .1+1*A
*A                    5.
GRID\t40\t0\t\t1.\t5.
GRID,99,,7.,7.,7.
CTRIA3         1       3      10      20      30     45.
CTRIA3,2,8,10,30,40,0.
CBAR,3,4,10,40,0.,0.,1.
PSHELL,3,1,0.1
ENDDATA
"""


def test_nastran_fields(tmp_path):
    assert measures(written(tmp_path, NASTRAN)) == {None: 1, 3: 0.5, 8: 0.5, 4: 1}


def nastran(folder, points, cards):
    grids = [f"GRID,{n},,{x},{y},{z}" for n, (x, y, z) in enumerate(points, start=1)]
    return written(folder, "\n".join([*grids, *cards.split(), "ENDDATA"]))


@pytest.mark.parametrize(
    ("cards", "groups"),
    [
        ("CTRIA3,7,,1,2,3 CTRIA3,8,7,1,3,4", {7: 1}),
        ("CTRIAR,7,,1,2,3 CTRIA6,8,0,1,3,4", {7: 0.5, 0: 0.5}),
        ("CQUAD4,7,,1,2,3,4 CROD,2,,1,2 CTUBE,3,,2,3 CBAR,4,,3,4", {7: 1, 2: 1, 3: 1, 4: 1}),
        (
            "CSHEAR,7,,1,2,3,4 CBAR,2,,1,2 CBAR,3,6,2,3 CBEAM,4,,3,4 BAROR,,5",
            {7: 1, 5: 1, 6: 1, 4: 1},
        ),
        (
            "CQUAD8,7,,1,2,3,4 BEAMOR,,5 BAROR,,,,,0.,0.,1. CBAR,2,,1,2 CBEAM,4,,3,4",
            {7: 1, 2: 1, 5: 1},
        ),
    ],
)
def test_a_blank_nastran_property_has_its_default(tmp_path, cards, groups):
    assert measures(nastran(tmp_path, SQUARE, cards)) == {None: 1, **groups}


def test_a_nastran_solid_has_no_default_property(tmp_path):
    assert measures(nastran(tmp_path, CUBE, "CHEXA,5,,1,2,3,4,5,6 ,7,8")) == {None: 1, 0: 1}


def test_very_many_blank_nastran_properties_do_not_cost_the_groups(tmp_path):
    points = [(x, 0, 0) for x in range(10_003)]
    cards = " ".join(f"CROD,{n},{'7' * (n == 1)},{n},{n + 1}" for n in range(1, 10_003))
    assert measures(nastran(tmp_path, points, cards)) == {None: 10_002, 7: 2, 0: 10_000}


@pytest.mark.parametrize("joint", [",\n,", ",+\n+,", ",+C1\n+C1,", "\n,", ","])
def test_nastran_continuations_in_free_fields(tmp_path, joint):
    lines = [f"GRID,{n},,{x},{y},{z}" for n, (x, y, z) in enumerate(CUBE, start=1)]
    lines += [f"CHEXA,1,2,1,2,3,4,5,6{joint}7,8", "ENDDATA"]
    assert measures(written(tmp_path, "\n".join(lines))) == {None: 1, 2: 1}


MEDIT = """# by hand
MeshVersionFormatted 1
Dimension
2
Vertices 5
1000000.1 0 0  1000001.1 0 0  1000001.1 1 0  # all on one line
1000000.1 1 0  7 7 0
Triangles 2
1 2 3 5
1 3 4 6
RequiredEdges 1 1
Edges 1 1 4 9
End
"""


def test_medit_layouts(tmp_path):
    meshfile = mb.read_mesh(written(tmp_path, MEDIT, "PART.MESHB"))
    assert measures(meshfile) == {None: 1, 5: 0.5, 6: 0.5, 9: 1}
    assert meshfile.mesh.geometry.x[:, 0].min() == 1000000.1
    binary = meshio.Mesh(SQUARE, HALVES, cell_data={"medit:ref": [[5, 6]]})
    binary.write(tmp_path / "binary.meshb")
    assert measures(tmp_path / "binary.meshb") == {None: 1, 5: 0.5, 6: 0.5}


STRUCTURED = """# vtk DataFile Version 5.1
Pièce
ASCII
DATASET STRUCTURED_POINTS
DIMENSIONS 3 2 2
SPACING 1 2 3
ORIGIN 0 0 0
CELL_DATA 2
SCALARS material long
LOOKUP_TABLE default
4 5
"""


def test_a_grid_in_legacy_vtk_with_the_types_that_vtk_writes(tmp_path):
    assert measures(written(tmp_path, STRUCTURED)) == {None: 12, 4: 6, 5: 6}


def test_a_field_in_binary_legacy_vtk(saved, tmp_path):
    meshio.Mesh(SQUARE, HALVES, {"z": SQUARE[:, 1]}).write(tmp_path / "z.vtk", binary=True)
    space = fem.functionspace(mb.read_mesh(saved / "square.inp").mesh, ("P", 1))
    field = read_field(tmp_path / "z.vtk", None, space)
    assert field.x.array == pytest.approx(space.tabulate_dof_coordinates()[:, 1])


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (ABAQUS, "DC2D3", "COH2D4", "type COH2D4 are not read"),
        (ABAQUS, "*End Part", "*Ngen\n10, 20\n*End Part", r"\*NGEN is not read"),
        (ABAQUS, "*Node\n", "*Node, system=C\n", "SYSTEM=C"),
        (ABAQUS, "99, 7.", "20, 7.", "node 20 is defined more than once"),
        (ABAQUS, "7, 10, 30, 40", "7, 10, 30", "element 7 does not have 3 nodes"),
        (ABAQUS, "B.5", "B.6", "element 6 is used but not defined"),
        (ABAQUS, "*End Part", "", "truncated"),
        (ABAQUS, "*Heading", "*Include, input=PART.DAT", "includes itself"),
        (ABAQUS, "*Heading", "*Include, input=../other.inp", "outside its own folder"),
        (ABAQUS, "*Heading", "*Include, file=other.inp", "INCLUDE lacks its INPUT"),
        (ABAQUS, "*Heading", "*Include, input=other.inp", "other.inp does not exist"),
        (ABAQUS, "type=DC2D3", "type=DC2D3,\n input=more.inp", "ELEMENT with INPUT is not read"),
        (ABAQUS, "elset=lowers", "elset=lowers, inp=more.inp", "ELSET with INPUT is not read"),
        (ABAQUS, "*End Part", "*Nset, nset=a, input=a.inp\n*End Part", "NSET with INPUT"),
        (ABAQUS, "20, 1., 0.", "20, one, 0.", "Abaqus data is truncated or damaged"),
        (ABAQUS, "cps3", "CAX3", "axisymmetric"),
        (NASTRAN, "grid,20,,", "grid,20,2,", "coordinate system 2"),
        (NASTRAN, "CTRIA3,2", "CTRIAX6,2", "CTRIAX6 is not read"),
        (NASTRAN, "ENDDATA", "", "truncated"),
        (NASTRAN, "\n*A ", "\n*B ", "does not follow its entry"),
        (MEDIT, "Triangles", "TrianglesP2", "TrianglesP2 are not read"),
        ("*KEYWORD\n*NODE\n", "", "", "LS-DYNA format.*Export"),
    ],
    ids=lambda value: value[:12],
)
def test_what_is_not_read_is_named(tmp_path, text, old, new, message):
    with pytest.raises((mb.InputError, UserWarning), match=message):
        mb.read_mesh(written(tmp_path, text.replace(old, new)))


def xml(tag, rows, **attributes):
    """An element with a child for each row, which is a tag and its attributes."""

    def words(pairs):
        return " ".join(f'{key}="{value}"' for key, value in pairs.items())

    children = "".join(f"<{name} {words(pairs)}/>\n" for name, pairs in rows)
    return f'<{tag} size="{len(rows)}" {words(attributes)}>{children}</{tag}>'


def dolfin(folder, numbering):
    """The unit square with its halves as 1 and 2, and its sides x = 0 and x = 1 as 4 and 5."""
    square = create_unit_square(MPI.COMM_SELF, 4, 4)
    order = np.random.default_rng(0).permutation(25)
    x, cells = square.geometry.x[order], np.argsort(order)[square.geometry.dofmaps[0]]
    met = [edge for cell in cells for edge in list(combinations(sorted(cell), 2))[::-1]]
    edges = sorted(set(met)) if numbering == "sorted" else list(dict.fromkeys(met))

    def side(edge):
        return {0: 4, 2: 5}.get(round(x[edge, 0].sum(), 9), 0)

    def function(values, dimension):
        rows = [("entity", {"index": n, "value": value}) for n, value in enumerate(values)]
        return xml("mesh_function", rows, type="uint", dim=dimension)

    vertices = [("vertex", {"index": n, "x": a, "y": b}) for n, (a, b, _) in enumerate(x)]
    triangles = [
        ("triangle", {"index": n, "v0": a, "v1": b, "v2": c}) for n, (a, b, c) in enumerate(cells)
    ]
    mesh = xml("vertices", vertices[::-1]) + xml("cells", triangles)
    files = {"part_physical_region": function(1 + (x[cells, 0].mean(axis=1) > 0.5), 2)}
    if numbering == "by cell":
        rows = [
            ("value", {"cell_index": n // 3, "local_entity": n % 3, "value": side(edge)})
            for n, edge in enumerate(met)
        ]
        mesh += f"<domains>{xml('mesh_value_collection', rows, type='uint', dim=1)}</domains>"
    else:
        tags = range(len(edges)) if numbering == "unknown" else map(side, edges)
        files["part_facet_region"] = function(tags, 1)
    files["part"] = f'<mesh celltype="triangle" dim="2">{mesh}</mesh>'
    for name, text in files.items():
        written(folder, f'<?xml version="1.0"?>\n<dolfin>{text}</dolfin>', f"{name}.XML")
    return folder / "part.XML"


@pytest.mark.parametrize("numbering", ["sorted", "as met", "by cell"])
def test_dolfin_xml_with_its_regions(tmp_path, numbering):
    meshfile = mb.read_mesh(dolfin(tmp_path, numbering))
    assert_solves(meshfile, 4, 5)
    assert (compute_midpoints(meshfile.mesh, 2, meshfile.cells(2).entities)[:, 0] > 0.5).all()


def test_dolfin_facets_of_unknown_order_make_no_groups(tmp_path):
    with pytest.warns(UserWarning, match="'facet_region' make no groups.*its version"):
        assert measures(dolfin(tmp_path, "unknown")) == {None: 1, 1: 0.5, 2: 0.5}
    with pytest.raises(mb.InputError, match="Give the mesh's file"):
        mb.read_mesh(tmp_path / "part_facet_region.XML")


def test_two_ranks_see_the_same(saved, tmp_path):
    files = [saved / "square.med", saved / "tetrahedra.inp", dolfin(tmp_path, "sorted")]
    seen = run_parallel("read_meshes.py", *files, ranks=2)
    for path in files:
        assert seen[path.name]["groups"] == mb.read_mesh(path).describe()["groups"]
    assert seen["part.XML"]["extents"][-1] == pytest.approx([4, 4, 2, 0])
