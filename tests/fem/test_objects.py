"""Spaces, measures, meshes and fields mean what they mean in DOLFINx, or are refused by name."""

import mbcontrol as mb
from mbcontrol.fem.clock import Clock
from mpi4py import MPI
import basix
import basix.ufl
import numpy as np
import oracles
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from oracles import square
from petsc4py import PETSc
from support import run_parallel

CHEAP = mb.Quadratic(1e-3, None, None)


def bump(x):
    return x[0] * np.sin(3 * x[1])


def elliptic(V, **options):
    return mb.Elliptic(**{"a": mb.diffusion(V, reaction=1.0), "target": bump} | options)


def solved(model, penalty=CHEAP, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def dense_optimum(V, a, **options):
    S, d, weights = oracles.elliptic(V, a, bump, [], **options)
    u = np.linalg.solve(S.T @ S + 1e-3 * np.diag(weights), S.T @ d)
    return (np.sum((S @ u - d) ** 2) + 1e-3 * weights @ u**2) / 2


def by_place(function):
    x = function.function_space.tabulate_dof_coordinates().round(9)
    return function.x.array.reshape(len(x), -1)[np.lexsort(x.T)]


def renumbered(V):
    """The same space, with its nodes in a random order."""
    order = np.random.default_rng(0).permutation(V.dofmap.index_map.size_local).astype(np.int32)
    cells = cpp.graph.AdjacencyList_int32(order[V.dofmap.list])
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, V.dofmap.index_map, 1, cells, 1)
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)


def collapsed(V):
    """The same space, collapsed from a mixed one."""
    other = basix.ufl.element("Lagrange", "triangle", 2)
    mixed = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element(), other]))
    W = mixed.sub(0).collapse()[0]
    assert not np.array_equal(V.dofmap.list, W.dofmap.list)
    return W


def test_another_numbering_of_the_nodes_changes_nothing(tmp_path):
    V, penalty = square(4, (2,)), mb.Multibang(mb.radial_set(3), 1e-3)
    profile = fem.Function(V)
    profile.interpolate(lambda x: [x[1], x[0] ** 2])
    strips = mb.Strips([lambda x: x[1] >= 0.5, profile], 5, directions=np.eye(2))

    def model(space, **options):
        bcs = [
            mb.dirichlet(space, lambda x: x[1] < 1e-9, lambda x: x[0] / 9, component=k)
            for k in (0, 1)
        ]
        return mb.Elliptic(mb.elasticity(space, 1.0, 0.3), target=profile, bcs=bcs, **options)

    plain, other = model(V), model(W := collapsed(V))
    first = solved(plain, penalty, checkpoint=tmp_path / "saved")
    for options in ({}, {"start": first}, {"checkpoint": tmp_path / "saved", "resume": True}):
        second = solved(other, penalty, **options)
        assert second.objective == pytest.approx(first.objective, rel=2e-8)
        assert np.array_equal(by_place(second.active_set), by_place(first.active_set))
    first, second = (solved(m, penalty, total_variation=1e-3, rtol=1e-3) for m in (plain, other))
    assert second.objective == pytest.approx(first.objective, abs=first.gap + second.gap)
    first, second = (solved(model(space, control=strips)) for space in (V, W))
    assert second.control == pytest.approx(first.control, abs=1e-6)


def test_another_order_of_the_nodes_in_a_cell_changes_nothing():
    V = square(3, cell_type=mesh.CellType.quadrilateral)
    element = basix.create_tp_element(
        basix.ElementFamily.P, V.mesh.basix_cell(), 1, basix.LagrangeVariant.gll_warped
    )
    W = fem.functionspace(V.mesh, basix.ufl.wrap_element(element))
    bc = mb.dirichlet(W, value=bump)
    assert bc.g.x.array == pytest.approx(oracles.nodal(W, bump))


def test_nodes_inside_edges_lie_exactly_on_them():
    W, seen = fem.functionspace(square(10).mesh, ("Lagrange", 3)), []
    mb.dirichlet(W, value=lambda x: seen.append(x) or x[0])
    assert seen[0] == pytest.approx(W.tabulate_dof_coordinates().T, abs=1e-14)
    lines = np.unique(W.mesh.geometry.x)
    assert np.isin(seen[0][0], lines).sum() == 11 * 31


@pytest.mark.parametrize("kind", ["ds", "dS"])
@pytest.mark.parametrize("wanted", [1, (1, 2), "everywhere"])
def test_a_measure_selects_what_dolfinx_integrates_over(kind, wanted):
    V = square(4)
    facets = mesh.locate_entities(V.mesh, 1, lambda x: x[0] >= 0.25)
    tags = mesh.meshtags(V.mesh, 1, facets, np.arange(len(facets), dtype=np.int32) % 3)
    part, v = ufl.Measure(kind, V.mesh, wanted, subdomain_data=tags), ufl.TestFunction(V)
    weights = fem.assemble_vector(fem.form((v if kind == "ds" else v("+")) * part)).array
    assert elliptic(V, control=part).weights == pytest.approx(weights[weights > 1e-14])


def test_a_measure_keeps_its_quadrature():
    V, lumped = square(4), ufl.dx(scheme="vertex", degree=1)
    best = dense_optimum(V, mb.diffusion(V, reaction=1.0), observation=lumped)
    assert solved(elliptic(V, observation=lumped)).objective == pytest.approx(best, rel=1e-8)


def test_integrals_over_regions_add_up():
    V = square(4)
    yv, a = ufl.TrialFunction(V) * ufl.TestFunction(V), mb.diffusion(V, reaction=1.0)
    markers = lambda x: x[0] < 1e-9, lambda x: x[1] <= 0.5, lambda x: x[0] > 0.7
    measures = [oracles.tagged(V, marker, 1) for marker in markers]
    left, low, _ = (mb.boundary(V.mesh, marker) for marker in markers)  # the first two overlap
    parts = [oracles.mass(V, measure) for measure in measures]
    robin = left.integral(yv) + 5 * low.integral(yv)
    assert oracles.dense(robin) == pytest.approx(parts[0] + 5 * parts[1])

    v = ufl.TestFunction(V)
    load = low.integral(v) + v * measures[2]
    y = elliptic(V, a=a + robin + yv * measures[2], load=load).simulate().x.array
    matrix = oracles.dense(a) + parts[0] + 5 * parts[1] + parts[2]
    assert matrix @ y == pytest.approx((parts[1] + parts[2]).sum(axis=1), abs=1e-8)


def test_a_region_takes_its_entities_in_any_order():
    V = square(4)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] >= 0.5).tolist()
    shuffled = mb.Region(V.mesh, 2, cells[::-1] + cells[:3])
    best = dense_optimum(
        V, mb.diffusion(V, reaction=1.0), control=oracles.tagged(V, lambda x: x[0] >= 0.5)
    )
    assert solved(elliptic(V, control=shuffled)).objective == pytest.approx(best, rel=1e-8)


def test_a_node_takes_the_mean_of_data_that_jumps():
    V = square(4)
    step = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    step.x.array[:] = np.random.default_rng(0).random(32)
    values = step.x.array[step.function_space.dofmap.list[:, 0]]
    means = [values[(V.dofmap.list == node).any(axis=1)].mean() for node in range(25)]
    for space in (V, renumbered(V)):
        target = solved(elliptic(space, target=step)).target
        order = np.lexsort(V.tabulate_dof_coordinates().round(9).T)
        assert by_place(target)[:, 0] == pytest.approx(np.array(means)[order], rel=1e-14)

    # A Dirichlet value is the field's trace: cells that touch with a corner only have no say.
    side = mb.boundary(V.mesh, lambda x: x[0] < 1e-9)
    cells = mesh.compute_incident_entities(V.mesh.topology, side.entities, 1, 2)
    step.x.array[step.function_space.dofmap.list[cells]] = 0.1
    bc = mb.dirichlet(V, side, step)
    assert bc.g.x.array[bc.dof_indices()[0]].tolist() == [0.1] * 5


def test_a_field_in_time_may_come_from_another_space():
    V = square(4)
    a, data = mb.diffusion(V, reaction=1.0), {"end_time": 1, "steps": 2}
    series = solved(mb.Periodic(a, target={1: (bump, 0)}, period=3), solver="reduced").state
    steps = mb.Parabolic(a, target=0, initial=bump, **data).simulate()
    for field in (series, steps):
        model = mb.Parabolic(mb.diffusion(renumbered(V), reaction=1.0), target=field, **data)
        assert by_place(solved(model).target(0.5)) == pytest.approx(by_place(field(0.5)))


def test_strips_reach_the_ends_of_a_mesh_far_from_the_origin():
    optima = []
    for origin in (0, 1e7 / 3):
        V = square(4)
        V.mesh.geometry.x[:, 0] += origin
        points = np.nextafter(origin + np.linspace(0, 1, 3), origin + 0.5)
        strips = mb.Strips([lambda x: x[1] >= 0.5], points)
        optima.append(solved(elliptic(V, target=lambda x: x[1], control=strips)).objective)
    assert optima[1] == pytest.approx(optima[0], rel=1e-7)


def test_a_straight_rod_in_space():
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1)
    edges = mesh.locate_entities(cube, 1, lambda x: x[1] + x[2] < 1e-9)
    V = fem.functionspace(mesh.create_submesh(cube, 1, edges)[0], ("Lagrange", 1, (3,)))
    # The state equals a constant control, so each component costs min ½(u − z)² + αu²/2.
    best = (1 + 4 + 9) / 2 * 1e-3 / (1 + 1e-3)
    assert solved(elliptic(V, target=[1, 2, 3])).objective == pytest.approx(best, rel=1e-8)


def test_the_clock_ticks_for_all_data():
    V = square(4)
    t = fem.Constant(V.mesh, 0.7)
    data = {"end_time": 1, "steps": 2, "time": t}
    heat = mb.Parabolic(mb.diffusion(V, reaction=1.0), target=lambda x: float(t) + x[2], **data)
    assert solved(heat).target.values[:, 0].tolist() == [0, 0.5, 1]
    wave = mb.Wave(mb.diffusion(V), target=0, initial=t, velocity=t, **data)
    assert not wave.simulate().values.any()
    assert t.value == 0.7


def refusals():
    def timed(**makers):
        V = square(4)
        t = fem.Constant(V.mesh, 0.0)
        options = {name: make(V, t) for name, make in makers.items()}
        return mb.Wave(mb.diffusion(V), target=0, end_time=1, steps=2, time=t, **options)

    def moving_spot():
        t = fem.Constant(square(2).mesh, 0.0)
        Clock.of(t).refuse_in(control=mb.Actuators([None, ufl.exp(t)]))

    def given(**makers):
        V = square(4)
        return elliptic(V, **{name: make(V) for name, make in makers.items()})

    def plain_condition(V, value):
        return fem.dirichletbc(value, np.arange(2, dtype=np.int32), V)

    def cell_tags(V):
        return oracles.tagged(V, lambda x: x[0] < 2).subdomain_data()

    def load(measure):
        return given(load=lambda V: ufl.TestFunction(V) * measure(V))

    def across(V):
        facets = mesh.locate_entities(V.mesh, 1, lambda x: x[0] < 2)
        return mb.Region(V.mesh, 1, facets).integral(ufl.avg(ufl.TestFunction(V)))

    def shared_domain():
        first = square(4).mesh
        cells, x = first.geometry.dofmaps[0].astype(np.int64), first.geometry.x[:, :2]
        mesh.create_mesh(first.comm, cells, first.ufl_domain(), 2 * x)
        return elliptic(fem.functionspace(first, ("Lagrange", 1)))

    def legendre():
        variant = basix.LagrangeVariant.legendre
        element = basix.ufl.element("DG", "triangle", 1, lagrange_variant=variant)
        return elliptic(fem.functionspace(square(2).mesh, element))

    def flat_strips():
        V = square(4)
        V.mesh.geometry.x[:, 0] = 1
        return elliptic(V, control=mb.Strips([None], 3))

    return [
        ("bcs must not depend", lambda: timed(bcs=lambda V, t: [mb.dirichlet(V, value=t)])),
        ("bcs must not depend on time", lambda: timed(bcs=plain_condition)),
        ("control must not depend on time", moving_spot),
        ("mesh is in float32", lambda: elliptic(square(2, dtype=np.float32))),
        (
            "Constant in float32",
            lambda: given(target=lambda V: fem.Constant(V.mesh, np.float32(1))),
        ),
        ("Function in complex", lambda: given(target=lambda V: fem.Function(V, dtype=complex))),
        ("must be real", lambda: given(bcs=lambda V: plain_condition(V, 1j))),
        ("collapse", lambda: elliptic(square(2, (2,)).sub(0))),
        ("Legendre", legendre),
        ("ufl.Mesh of its own", shared_domain),
        ("is a measure of another mesh", lambda: given(control=lambda V: ufl.dx(square(2).mesh))),
        ("has a measure of another mesh", lambda: load(lambda V: ufl.dx(square(2).mesh))),
        (
            "tagged on another",
            lambda: load(lambda V: ufl.dx(7, subdomain_data=cell_tags(square(2)))),
        ),
        ("tags of dimension 2", lambda: load(lambda V: ufl.ds(7, subdomain_data=cell_tags(V)))),
        ("no MeshTags", lambda: load(lambda V: ufl.ds(7))),
        ("repeats", lambda: given(control=lambda V: ufl.dx((7, 7), subdomain_data=cell_tags(V)))),
        ("local indices", lambda: given(control=lambda V: mb.Region(V.mesh, 2, [-1]))),
        ("must be local", lambda: given(control=lambda V: mb.Region(V.mesh, 2, [True, False]))),
        ("no entities of dimension 3", lambda: mb.Region(square(2).mesh, 3, [0])),
        ("both sides", lambda: given(load=across)),
        ("does not extend", flat_strips),
        (
            "prisms",
            lambda: mb.boundary(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.prism)),
        ),
    ]


@pytest.mark.parametrize(("cause", "attempt"), refusals(), ids=[r[0] for r in refusals()])
def test_what_cannot_be_read_is_named(cause, attempt):
    with pytest.raises(mb.InputError, match=cause):
        attempt()


def test_a_complex_petsc_is_refused(monkeypatch):
    V = square(2)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(mb.InputError, match="PETSc computes in complex128"):
        elliptic(V)


@pytest.mark.slow
def test_the_number_of_ranks_changes_nothing(tmp_path):
    one, two = (run_parallel("objects.py", tmp_path, ranks=ranks) for ranks in (1, 2))
    assert two["same"] == pytest.approx(one["same"], rel=2e-8)
    (first, first_gap), (second, second_gap) = one["variation"], two["variation"]
    assert first == pytest.approx(second, abs=first_gap + second_gap)
    for name in ("ghosts", "none"):  # 4 vertical lines, 7 half ones across, and 18 diagonals
        assert two["same"][f"length, {name}"] == pytest.approx(4 + 7 / 2 + 18 * np.sqrt(2) / 6)
    for cause, messages in two["messages"].items():
        assert [cause in message for message in messages] == [True, True]
    assert two["spare"][1] == two["spare"][0]
