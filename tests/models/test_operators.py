"""The linear models on unsymmetric and indefinite forms, on degree 2, and with DG0's variation."""

import mbcontrol as mb
from mbcontrol.controls.field import FieldControl
from mbcontrol.fem.space import Space
import numpy as np
import oracles
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from equations import DG0, SELF, bump, left, square, unknowns
from support import run_parallel
from ufl import dot, dx, grad


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def drift(V, velocity):
    b = fem.Constant(V.mesh, np.array(velocity, dtype=float))
    return dot(b, grad(ufl.TrialFunction(V))) * ufl.TestFunction(V) * dx


def helmholtz(V, k):
    return (
        mb.diffusion(V)
        - fem.Constant(V.mesh, k**2) * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    )


FORMS = {
    "convection": lambda V: mb.diffusion(V, 0.3) + drift(V, [3, 1]),
    "helmholtz": lambda V: helmholtz(V, 8.0),
    "negative": lambda V: -mb.diffusion(V),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("solver", [None, "direct", "minres"])
def test_elliptic_against_cvxpy(name, solver):
    V, penalty = oracles.square(9), mb.Multibang([-10, 0, 10], 1e-3)
    a, bcs = FORMS[name](V), [mb.dirichlet(V, value=0.1)]
    model = mb.Elliptic(a, target=bump, bcs=bcs)
    if solver == "minres" and name != "convection":
        with pytest.raises(mb.InputError, match="symmetric part is definite"):
            solve(model, penalty, solver=solver)
        return
    result = solve(model, penalty, solver=solver)
    best = oracles.optimum(*oracles.elliptic(V, a, bump, bcs), 1, oracles.cost_of(penalty))
    assert abs(result.objective - best) <= result.gap + 1e-9 * best <= 2e-8 * best


@pytest.mark.parametrize("k", [4.5, 7.3, 9.0, 12.0, 17.0])
def test_helmholtz_beyond_one_level_of_multigrid(k):
    V = oracles.square(48)
    result = solve(
        mb.Elliptic(helmholtz(V, k), target=bump, bcs=mb.dirichlet(V)), mb.Quadratic(1e-3, -9, 9)
    )
    assert 0 < result.gap <= 1e-8 * result.objective


def test_resonance_is_refused():
    V = fem.functionspace(mesh.create_unit_interval(SELF, 4), ("Lagrange", 1))
    with pytest.raises(mb.InputError, match="singular"):  # 48 is the second eigenvalue
        mb.Elliptic(helmholtz(V, np.sqrt(48)), target=1, bcs=mb.dirichlet(V))


def test_boundary_layers_of_collis_and_heinkenschloss():
    def eta(s):
        return s - (ufl.exp((s - 1) / 0.01) - np.exp(-100)) / (1 - np.exp(-100))

    def error(cells):
        V, c = oracles.square(cells), [0.5**0.5] * 2
        x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
        y, u = eta(x[0]) * eta(x[1]), eta(1 - x[0]) * eta(1 - x[1])
        L = lambda w, sign: -0.01 * ufl.div(grad(w)) + sign * dot(ufl.as_vector(c), grad(w))  # noqa: E731
        setting = {"target": y + L(u, -1), "load": (L(y, 1) - u) * v * dx(degree=6)}
        model = mb.Elliptic(mb.diffusion(V, 0.01) + drift(V, c), bcs=mb.dirichlet(V), **setting)
        miss = solve(model, mb.Quadratic(1.0)).control - u
        return np.sqrt(fem.assemble_scalar(fem.form(miss**2 * dx(degree=6))))

    coarse, fine = error(64), error(128)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.15)
    assert fine < 1e-2


@pytest.mark.parametrize("collocation", [None, 6])
def test_periodic_convection_has_the_right_state_and_adjoint(collocation):
    V, period = oracles.square(5), 2.0
    a, bcs = FORMS["convection"](V), [mb.dirichlet(V)]
    target = {0: 0.1, 1: (bump, 0.0)}
    model = mb.Periodic(a, target=target, period=period, collocation=collocation, bcs=bcs)
    assert mb.taylor_test(model)["gradient"] == pytest.approx(2, abs=1e-3)
    penalty = mb.Quadratic(1e-3, -5, 5)
    first, *others = (solve(model, penalty, solver=s) for s in model.solvers if s != "splitting")
    assert [each.objective for each in others] == pytest.approx([first.objective] * len(others))
    if collocation is None:
        K, M = oracles.dense(a), oracles.mass(V)
        y, u = (
            field.cos(1).x.array - 1j * field.sin(1).x.array
            for field in (first.state, first.control)
        )
        defect = (K + 2j * np.pi / period * M) @ y - M.sum(axis=1) * u
        assert abs(np.delete(defect, bcs[0].dof_indices()[0])).max() < 1e-9


@pytest.mark.parametrize("dimension", [2, 3])
def test_degree_two_has_a_linear_control(dimension):
    grid = square(4) if dimension == 2 else mesh.create_unit_cube(SELF, 2, 2, 2)
    y, u, v = unknowns(grid, ("Lagrange", 2))
    V, penalty = y.function_space, mb.Multibang([0, 5, 10], 1e-3)
    a, setting = mb.diffusion(V), {"target": bump, "bcs": [mb.dirichlet(V, left)]}
    S, d, weights = oracles.elliptic(V, a, bump, setting["bcs"], loading=u.function_space)
    best = oracles.optimum(S, d, weights, 1, oracles.cost_of(penalty))
    for solver in ("minres", "direct", "reduced"):
        result = solve(mb.Elliptic(a, **setting), penalty, solver=solver)
        assert result.objective == pytest.approx(best, rel=2e-8)
    assert result.control.function_space.ufl_element().degree == 1
    setting |= {"end_time": 1, "steps": 3}
    stated = solve(
        mb.Transient(ufl.action(a, y) - u * v * dx, y, u, **setting), penalty, solver="reduced"
    )
    assert solve(mb.Parabolic(a, **setting), penalty).objective == pytest.approx(stated.objective)
    periodic = mb.Periodic(a, target={0: bump}, period=1, bcs=setting["bcs"])
    assert solve(periodic, penalty).objective == pytest.approx(best, rel=2e-8)


@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_the_variation_of_cellwise_constants_is_that_of_ufl(cell):
    kind = getattr(mesh.CellType, cell)
    grid = {
        1: lambda: mesh.create_unit_interval(SELF, 5),
        2: lambda: mesh.create_rectangle(SELF, [[0, 0], [2, 1]], [3, 4], kind),
        3: lambda: mesh.create_box(SELF, [[0, 0, 0], [2, 1, 3]], [2, 3, 2], kind),
    }[cpp.mesh.cell_dim(kind)]()
    _, u, _ = unknowns(grid, control=DG0)
    rng = np.random.default_rng(0)
    u.x.array[:] = rng.random(len(u.x.array))
    layout = FieldControl(Space(u.function_space), u, None, None).layout
    jumps, values = layout.variation(), u.x.array[layout.nodes, None]
    assert jumps.weights @ abs(jumps.apply(values)[:, 0]) == pytest.approx(
        fem.assemble_scalar(fem.form(abs(ufl.jump(u)) * ufl.dS))
    )
    flux = rng.random((len(jumps.weights), 1))
    assert jumps.weights @ (flux * jumps.apply(values)) == pytest.approx(
        layout.weights @ (jumps.adjoint(flux) * values)
    )
    assert len(set(jumps.ids)) == len(jumps.ids)


@pytest.mark.slow
def test_on_three_ranks():
    found, wanted = run_parallel("operators.py", ranks=3)
    assert found == pytest.approx(wanted, rel=2e-6)
