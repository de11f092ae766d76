import codecs
import json
import re
import unicodedata

import mbcontrol as mb
from mbcontrol.cases import job as jobs
from mbcontrol.cases.job import Job
from mbcontrol.cases.levels import MeshSource
from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import ROOT

COMM = MPI.COMM_WORLD
SAMPLE = ROOT / "tests/data/case_format_1.toml"
MESHES = ROOT / "tests/data/meshes"
SECTIONS = {
    "mesh": '{shape = "rectangle", cells = [6, 6]}',
    "equation": '{type = "diffusion"}',
    "boundary": '[{type = "dirichlet"}]',
    "target": '{value = "x - y^2"}',
    "penalty": '{type = "quadratic", alpha = 1e-3}',
}
HEAT = '{type = "heat", end_time = 1, steps = 4}'
ELASTIC = '{type = "elasticity", youngs_modulus = 20, poisson_ratio = 0.3}'
TWO_ACTUATORS = '{actuator = [{profile = "x"}, {profile = "y"}]}'


@pytest.fixture
def read(tmp_path):
    def read(**changes):
        text = "\n".join(f"{key} = {value}" for key, value in (SECTIONS | changes).items() if value)
        (tmp_path / "case.toml").write_text(text, encoding="utf-8")
        return Job.read(tmp_path / "case.toml", COMM)

    return read


def objective(job):
    return job.solve(verbose=False).objective


def square(shape=()):
    return fem.functionspace(mesh.create_unit_square(COMM, 6, 6), ("Lagrange", 1, shape))


def side(V, axis, value):
    return mb.boundary(V.mesh, lambda x: np.isclose(x[axis], value))


def assert_same(job, model, penalty, **options):
    expected = mb.solve(model, penalty, verbose=False, **options)
    assert objective(job) == pytest.approx(expected.objective, rel=1e-8)


def test_bounds_of_actuators_follow_a_formula_in_time(read):
    penalty = '{type = "quadratic", alpha = 1e-6, lower = ["t", -inf], upper = ["t", -9]}'
    u = read(equation=HEAT, control=TWO_ACTUATORS, penalty=penalty).solve(verbose=False).control
    assert np.allclose(u[:, 0], [1 / 8, 3 / 8, 5 / 8, 7 / 8])
    assert u[:, 1].max() == -9


def test_format_1_means_this_problem():
    domain = mesh.create_rectangle(COMM, [[-1, 0], [1, 1]], [8, 4])
    V, cellwise = (fem.functionspace(domain, kind) for kind in (("Lagrange", 1), ("DG", 0)))
    k, top, bump = fem.Function(cellwise), fem.Function(cellwise), fem.Function(V)
    k.interpolate(lambda x: np.where(x[0] < 0, 0.5, 1 + x[0] * x[1]))
    top.interpolate(lambda x: 1.0 * (x[1] > 0.5))
    bump.interpolate(lambda x: np.exp(-4 * (x[0] - 0.5) ** 2))
    y, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    x, right = ufl.SpatialCoordinate(domain)[0], side(V, 0, 1)
    model = mb.Parabolic(
        mb.diffusion(V, k, reaction=0.25) + right.integral(3 * y * v),
        mass=2,
        source=[
            top * t * x * v * ufl.dx,
            *(side(V, 1, level).integral(x * ufl.cos(t) * v) for level in (0, 1)),
            right.integral(3 * t * v),
        ],
        time=t,
        initial=lambda x: x[1] * (x[0] + 1) / 4,
        end_time=1.5,
        steps=6,
        scheme="crank-nicolson",
        bcs=[mb.dirichlet(V, side(V, 0, -1), lambda x: x[1] / 10)],
        control=mb.Actuators([side(V, 1, 1), bump]),
        target=lambda x, t: np.where(x[0] > 1e-12, 1, -1) * np.sin(np.pi * t),
        observation=lambda x: (x[0] > -1e-12) | (x[1] > 0.5 - 1e-12),
    )
    values = [[0, 0], [2.5, 0], [-2.5, 0], [0, 4], [0, -4]]
    penalty = mb.Multibang(values, 1e-2, costs=[0, 1, 1, 2, 3])
    job = Job.read(SAMPLE, COMM)
    assert_same(job, model, penalty, rtol=1e-10)
    given = {key: value for key, value in job.case.rounding.items() if value is not None}
    assert given == {"dwell_time": 0.5, "max_switches": 2}


@pytest.mark.parametrize(
    ("keys", "penalty"),
    [
        ('"multibang", values = [-2, 0, 3], alpha = "1e-3"', mb.Multibang([-2, 0, 3], 1e-3)),
        (
            '"soft-multibang", values = [-4, 4], alpha = 1e-3, beta = 1e-3',
            mb.SoftMultibang([-4, 4], 1e-3, 1e-3),
        ),
        ('"sparse", alpha = 1e-3, beta = 2e-3', mb.Sparse(1e-3, 2e-3)),
        ('"l1", beta = 2e-3, lower = -3, upper = 2, alpha = 0', mb.L1(2e-3, -3, 2)),
        ('"quadratic", alpha = 1e-3, lower = -inf, upper = 1', mb.Quadratic(1e-3, upper=1)),
        ('"quadratic", alpha = 0, lower = -1, upper = "x"', mb.Quadratic(0, -1, lambda x: x[0])),
        ('"sparse", alpha = [1e-3], beta = 2e-3, lower = 0', mb.Sparse(1e-3, 2e-3, 0)),
        ('"multibang", values = [-2, 3], alpha = 0', mb.Quadratic(0, -2, 3)),
    ],
)
def test_diffusion_with_each_scalar_penalty(read, keys, penalty):
    V = square()
    model = mb.Elliptic(mb.diffusion(V), target=lambda x: x[0] - x[1] ** 2, bcs=[mb.dirichlet(V)])
    assert_same(read(penalty=f"{{type = {keys}}}"), model, penalty)


def test_total_variation_on_an_interval(read):
    V = fem.functionspace(mesh.create_unit_interval(COMM, 10), ("Lagrange", 1))
    model = mb.Elliptic(mb.diffusion(V), target=lambda x: x[0], bcs=[mb.dirichlet(V)])
    job = read(
        mesh='{shape = "interval", cells = [10]}',
        boundary='[{type = "dirichlet", group = ["xmin", "xmax"]}]',
        target='{value = "x"}',
        penalty='{type = "quadratic", alpha = 1e-3, total_variation = 1e-3}',
    )
    assert_same(job, model, mb.Quadratic(1e-3), total_variation=1e-3)


def test_elasticity_with_rollers_traction_and_facet_control(read):
    V = square((2,))
    model = mb.Elliptic(
        mb.elasticity(V, 20, 0.3),
        target=lambda x: [0 * x[0], x[0] / 10],
        bcs=[
            mb.dirichlet(V, side(V, 0, 0), 0.01, component=0),
            mb.dirichlet(V, side(V, 1, 0), component=1),
        ],
        load=side(V, 0, 1).integral(ufl.dot(ufl.as_vector([1, -0.5]), ufl.TestFunction(V))),
        control=side(V, 1, 1),
    )
    job = read(
        equation=ELASTIC,
        boundary="""[{type = "dirichlet", group = "xmin", component = "x", value = 0.01},
            {type = "dirichlet", group = "ymin", component = "y"},
            {type = "neumann", group = "xmax", value = [1, -0.5]}]""",
        control='{group = "ymax"}',
        target='{value = [0, "x / 10"]}',
        penalty='{type = "switching", alpha = 1e-3, beta = 1e-3}',
    )
    assert_same(job, model, mb.Switching(1e-3, 1e-3))


def test_strips_with_directions(read):
    V, directions = square((2,)), [[0, 1], [1, 1]]
    strips = mb.Strips([side(V, 1, 0), side(V, 1, 1)], 4, directions=directions)
    bcs = [mb.dirichlet(V, side(V, 0, 0))]
    model = mb.Elliptic(mb.elasticity(V, 20, 0.3), target=[0.1, 0.2], bcs=bcs, control=strips)
    actuators = '{group = "ymin", direction = [0, 1]}, {group = "ymax", direction = [1, 1]}'
    job = read(
        equation=ELASTIC,
        boundary='[{type = "dirichlet", group = "xmin", value = 0}]',
        control=f'{{actuator = [{actuators}], strips = {{axis = "x", points = 4}}}}',
        target="{value = [0.1, 0.2]}",
        penalty='{type = "multiswitching", alpha = 1e-3}',
    )
    assert_same(job, model, mb.MultiSwitching(1e-3))


@pytest.mark.parametrize(
    ("acts_on", "time"), [("coefficients", {"modes": 2}), ("values", {"collocation": 6})]
)
def test_periodic(read, acts_on, time):
    V = square()
    model = mb.Periodic(
        mb.diffusion(V),
        target=lambda x, t: x[0] * np.cos(np.pi * t),
        source=lambda x, t: 1 + x[1] * np.sin(np.pi * t),
        period=2,
        bcs=[mb.dirichlet(V)],
        observe_gradient=True,
        **time,
    )
    ((key, number),) = time.items()
    job = read(
        equation=f'{{type = "periodic", period = 2, {key} = {number}, source = "1+y*sin(pi*t)"}}',
        target='{value = "x * cos(pi * t)", gradient = true}',
        penalty=f'{{type = "quadratic", alpha = 1e-3, upper = 1, acts_on = "{acts_on}"}}',
    )
    assert_same(job, model, mb.Quadratic(1e-3, upper=1))


def test_periodic_boundary_data_give_the_exact_state(read):
    """y = x + 1 has the flux −1 at x = 0, and at x = 1 the flux 1 = 2 (2.5 − y)."""
    job = read(
        equation='{type = "periodic", period = 1, modes = 1}',
        boundary="""[{type = "neumann", group = "xmin", value = -1},
            {type = "robin", group = "xmax", coefficient = 2, ambient = 2.5}]""",
        target='{value = "x + 1"}',
        penalty='{type = "quadratic", alpha = 1, acts_on = "coefficients"}',
    )
    residual = job.model.residual(np.zeros((len(job.model.weights), 1)))
    assert np.abs(residual).max() < 1e-8


def test_measured_target(read, tmp_path):
    first = read().solve(verbose=False)
    first.write(tmp_path / "measured")
    job = read(target='{file = "measured/fields.pvd", array = "target"}')
    assert objective(job) == pytest.approx(first.objective, rel=1e-10)


@pytest.mark.parametrize("name", ["interface_41", "quad_41", "tet_41", "cell2groups_41"])
def test_refinement_keeps_the_groups(name):
    coarse = mb.read_mesh(MESHES / f"{name}.msh").describe()
    fine = MeshSource(2, MESHES / f"{name}.msh").load(COMM)
    assert fine.describe()["cells"] == coarse["cells"] * 4 ** coarse["dimension"]
    assert fine.describe()["groups"] == [pytest.approx(group) for group in coarse["groups"]]
    surface = mb.boundary(mb.read_mesh(MESHES / f"{name}.msh").mesh).measure()
    assert mb.boundary(fine.mesh).measure() == pytest.approx(surface)  # no cracks


def test_box_has_its_sides():
    box = MeshSource(cells=[1, 2, 3], start=[0, 0, 1], end=[1, 2, 4]).load(COMM).describe()
    areas = {group["name"]: group["measure"] for group in box["groups"]}
    assert areas == pytest.approx(
        {"xmin": 6, "xmax": 6, "ymin": 3, "ymax": 3, "zmin": 2, "zmax": 2}
    )
    assert (box["cells"], box["measure"]) == (36, pytest.approx(6))


@pytest.mark.parametrize(
    "source",
    [
        '{shape = "rectangle", cells = [31, 31]}',
        f'{{file = "{MESHES}/base_41.msh", refine = 3}}',
        f'{{file = "{MESHES}/base_41.msh", refine = 3, coarse_file = "case.toml"}}',
    ],
    ids=["halved", "refined", "faulty coarse file"],
)
def test_coarse_start_saves_steps(read, monkeypatch, source):
    penalty = '{type = "multibang", values = [-9, 0, 9], alpha = 1e-4}'
    job = read(mesh=source, penalty=penalty)
    assert job.coarse_start(lambda: None) is None
    monkeypatch.setattr(jobs, "LARGE_MESH", 100)
    monkeypatch.setattr(jobs, "SMALL_MESH", 10 if "coarse_file" in source else 100)
    cold = job.solve(verbose=False)
    warm = job.solve(verbose=False, start=job.coarse_start(lambda: None))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)
    steps = [sum(len(level["krylov"]) for level in each.history) for each in (warm, cold)]
    assert steps[0] < steps[1]


def test_coarse_file_and_switch(read, monkeypatch):
    monkeypatch.setattr(jobs, "LARGE_MESH", 1)
    pair = f'{{file = "{MESHES}/base_41.msh", coarse_file = "{MESHES}/quad_41.msh"}}'
    start = read(mesh=pair).coarse_start(lambda: None)
    assert start.state.function_space.mesh.topology.cell_name() == "quadrilateral"
    assert read(solver="{nested = false}").coarse_start(lambda: None) is None
    unreachable = read(solver="{petsc = {ksp_max_it = 1, ksp_rtol = 1e-30}}")
    assert unreachable.coarse_start(lambda: None) is None


def test_all_errors_come_together(read):
    with pytest.raises(mb.InputError) as caught:
        read(
            equation='{type = "diffusion", conductivty = 1, steps = 3, source = "1 / x"}',
            boundary='[{type = "dirichlet", group = "left"}]',
            target='{value = "t"}',
            penalty='{type = "sparse", alpha = -1}',
            solvr="{}",
        )
    faults = dict(line.strip().split(": ", 1) for line in str(caught.value).splitlines()[1:])
    expected = {
        "equation.conductivty": "did you mean 'conductivity'",
        "equation.steps": "does not apply to the equation 'diffusion'",
        "equation.source": "NaN or infinite at (0, ",
        "boundary[1].group": "'xmin'",
        "target.value": "cannot depend on t",
        "penalty.alpha": "must not be negative",
        "penalty.beta": "missing",
        "solvr": "did you mean 'solver'",
    }
    assert faults.keys() == expected.keys()
    assert all(expected[key] in faults[key] for key in expected), faults


HALVES = '{shape = "rectangle", cells = [6, 6], regions = {a = "x < 0.5", b = "x < 0.7"}}'
REFUSED = [
    ({"format": "2", "future": "1"}, "format = 2"),
    ({"mesh": '{file = "absent.msh"}'}, "mesh.file: .*absent.msh does not exist"),
    ({"mesh": '{shape = "box", cells = [9999, 9999, 9999]}'}, "mesh: .*cells.*memory"),
    ({"mesh": f'{{file = "{MESHES}/tet_41.msh", refine = 15}}'}, "mesh: .*refine.*memory"),
    ({"mesh": f'{{file = "{MESHES}/order2_41.msh", refine = 1}}'}, "cannot be refined"),
    ({"mesh": HALVES, "equation": '{type = "diffusion", reaction = {a = 1}}'}, "36 cells.*no val"),
    ({"mesh": HALVES, "equation": '{type = "diffusion", reaction = {a=1, b=2}}'}, "two values"),
    ({"equation": '{type = "diffusion", reaction = {xmin = 1}}'}, "has dimension 1, but 2"),
    ({"equation": '{type = "diffusion", conductivity = "x - 0.5"}'}, "conductivity: must be pos"),
    ({"equation": HEAT, "target": '{value = "1 / (t - 0.5)"}'}, "target.value: .*t = 0.5"),
    ({"equation": HEAT[:-1] + ', source = "1 / (t - 0.5)"}'}, "equation.source: .*t = 0.5"),
    ({"equation": HEAT, "solver": '{type = "direct"}'}, "solver.type: 'direct' does not apply"),
    ({"equation": '{type = "periodic", period = 1, modes = 1}'}, "penalty.acts_on: is missing"),
    ({"equation": ELASTIC, "target": "{value = [0, 1, 0]}"}, "must have 2 components"),
    ({"target": '{value = "z"}'}, "target.value: uses z"),
    ({"target": '{value = "9**9**9"}'}, "target.value: is NaN or infinite"),
    ({"target": "{value = 1, gradient = true}"}, "target.gradient: does not apply"),
    ({"boundary": '[{type = "dirichlet"}, {type = "neumann", value = 1}]'}, "overlaps"),
    ({"control": TWO_ACTUATORS, "penalty": '{type="multibang", values=[0, 1], alpha=1}'}, "has 2"),
    ({"penalty": '{type = "quadratic", alpha = 0}'}, "penalty: .*finite lower and upper"),
    ({"penalty": '{type = "l1", beta = 1, lower = "x", upper = "y"}'}, "penalty: no value lies"),
    ({"penalty": '{type = "quadratic", alpha = 1, upper = "t"}'}, "penalty.upper: .*depend on t"),
    ({"penalty": '{type = "quadratic", alpha = 1, lower = "z"}'}, "penalty.lower: .*depend on z"),
    ({"penalty": '{type = "quadratic", alpha = "1,5"}'}, "penalty.alpha: .*decimal comma"),
    ({"penalty": "", "[penalty]\ntype = 'quadratic'\nalpha": "0,5"}, "alpha: .*decimal comma"),
    ({"penalty": '{type = "multibang", values = [0,5], alpha = 1}'}, "values .*decimal comma"),
    ({"penalty": '{type = "multibang", values = [0, 1,5], alpha = 1}'}, "values .*decimal comma"),
    ({"solver": "{step_sizes = [1, 1]}"}, "step_sizes: does not apply to the solver 'minres'"),
    ({"solver": '{petsc = {ksp_monitor = "ascii:log.txt"}}'}, "ksp_monitor: must be true or"),
    ({"solver": '{petsc = {mg_levels_pc_type = "python"}}'}, "pc_type: cannot be 'python'"),
    ({"solver": '{petsc = {ksp_view_mat = "binary"}}'}, "ksp_view_mat: is not among"),
    ({"rounding": "{dwell_time = 1}"}, "rounding: "),
    ({"extra": "[" * 5000 + "]" * 5000}, "nests"),
    ({".".join("a" * 5000): "1"}, "nests"),
    ({"extra": "1 #" + "x" * 2**20}, "too large"),
    ({"extra": "sin(x)"}, "line 6.*\n.*need quotes"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[each[1] for each in REFUSED])
def test_refusals(read, changes, message):
    with pytest.raises(mb.InputError, match=message):
        read(**changes)


def test_any_value_of_a_wrong_kind_is_an_input_error(tmp_path):
    lines = SAMPLE.read_text(encoding="utf-8").splitlines()
    wrong = ["true", "[]", "{ a = [] }", "1979-05-27", "nan", '""', "9" * 400]
    keyed = [n for n, line in enumerate(lines) if re.match(r"\S+ = (?!false)", line)]
    for turn, n in enumerate(keyed * 3):
        key = lines[n].split(" = ")[0]
        changed = [*lines[:n], f"{key} = {wrong[turn % len(wrong)]}", *lines[n + 1 :]]
        (tmp_path / "case.toml").write_text("\n".join(changed), encoding="utf-8")
        with pytest.raises(mb.InputError, match=key.strip('"')):
            Job.read(tmp_path / "case.toml", COMM)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode(),
    ],
)
def test_encodings(tmp_path, save):
    (tmp_path / "case.toml").write_bytes(save(SAMPLE.read_text(encoding="utf-8")))
    assert (
        Job.read(tmp_path / "case.toml", COMM).case.entries == Job.read(SAMPLE, COMM).case.entries
    )


def test_paths_with_accents_spaces_and_backslashes(read, tmp_path):
    folder = tmp_path / unicodedata.normalize("NFD", "pièce à main")
    folder.mkdir()
    (folder / "a b.msh").write_bytes((MESHES / "base_41.msh").read_bytes())
    clean = read(mesh=f"{{file = {json.dumps(str(MESHES / 'base_41.msh'))}}}")
    assert objective(read(mesh=r"{file = 'pièce à main\a b.msh'}")) == objective(clean)
