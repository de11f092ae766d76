"""Estimates against optima that are known, and what they say about themselves."""

import json
from functools import partial

import mbcontrol as mb
from mpi4py import MPI
import basix.ufl
import elasticity
import manufactured as known
import numpy as np
import pytest
import pyvista
import ufl
from adaptive import OPTIMUM, PENALTY, l_shape
from dolfinx import fem, mesh
from manufactured import cube
from mpi.adapted import disc, poisson, to_circle, wave

slow = partial(pytest.param, marks=pytest.mark.slow)
FIVE = mb.Multibang([-40, -20, 0, 20, 40], 1e-4)


def solve(model, penalty, **options):
    return mb.solve(model, penalty, verbose=False, **options)


def spot(x):
    return np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 0.03**2)


def hill(x):
    return 4 * x[0] * (1 - x[0] ** 2) * x[1] * (1 - x[1]) + 0.02


SPARSE = mb.L1(1e-5, -1000, 1000, alpha=1e-8)
# The optima come from Richardson's extrapolation of much finer meshes.
REFERENCES = {
    "poisson": (lambda: poisson(cube(2, 32), wave), FIVE, 3.32557e-2),
    "corner": (lambda: poisson(l_shape(32), 1.0), PENALTY, OPTIMUM),
    "spot": (lambda: poisson(cube(2, 64), spot), SPARSE, 1.42808e-4),
    "arc": (lambda: poisson(cube(2, 48), hill), mb.Multibang([-10, 0, 10], 1e-5), 2.47765e-4),
    "elasticity": (
        lambda: elasticity.build_model("concentric", 33),
        mb.Multibang(mb.concentric_set(), 1e-3),
        4.83890e-2,
    ),
}


@pytest.mark.parametrize("name", ["poisson", "corner", "spot", "arc", slow("elasticity")])
def test_reference_problems(name):
    build, penalty, optimum = REFERENCES[name]
    result = solve(build(), penalty)
    objective, estimate = result.objective, result.estimate()
    assert (0.7 if name == "arc" else 0.8) <= estimate.error / (optimum - objective) <= 1.25
    assert (result.objective, estimate.time, estimate.space) == (objective, 0, estimate.error)
    assert estimate.indicators.x.array.min() >= 0
    assert estimate.indicators.x.array.sum() == pytest.approx(estimate.absolute_space)


IN_SPACE = {
    "convection": lambda: known.distributed(cube(2, 24), speed=20),
    "values": lambda: known.boundary_values(cube(2, 16)),
    "actuators": lambda: known.actuators(cube(2, 16)),
    "unpenalised": lambda: known.quasilinear(cube(2, 12), penalised=False),
    "quasilinear": lambda: known.quasilinear(cube(2, 12)),
    "flux": lambda: known.flux(cube(2, 16)),
    "line": lambda: known.distributed(cube(1, 16)),
    "solid": lambda: known.distributed(cube(3, 8)),
    "flux in a solid": lambda: known.flux(cube(3, 8)),
    "degree 2": lambda: known.distributed(cube(2, 12), degree=2),
    "quadrilaterals": lambda: known.distributed(
        mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
    ),
}


@pytest.mark.parametrize("name", [*list(IN_SPACE)[:4], *map(slow, list(IN_SPACE)[4:])])
def test_manufactured_optima(name):
    assert IN_SPACE[name]().effectivity()[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("cubic", [None, slow(5.0)])
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_space_and_time_are_told_apart(scheme, cubic):
    ratio, few_steps = known.heat(cube(1, 512), 16, scheme, cubic=cubic).effectivity()
    assert ratio == pytest.approx(1, abs=0.12)
    assert abs(few_steps.space) < 0.02 * abs(few_steps.time)
    assert "take more steps" in str(few_steps)
    ratio, few_cells = known.heat(cube(1, 6), 64, scheme, cubic=cubic).effectivity()
    assert ratio == pytest.approx(1, abs=0.12)
    assert "refine the mesh" in str(few_cells)


def test_other_units_change_nothing():
    def estimate(length, height):
        square = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, length]], [12, 12])
        model = poisson(square, lambda x: height * wave(x / length))
        values = height / length**2 * np.array([-40, -20, 0, 20, 40])
        found = solve(model, mb.Multibang(values, 1e-4 * length**4)).estimate()
        return np.array([found.error, found.absolute_space]) / (length * height) ** 2

    assert estimate(1e-4, 1e7) == pytest.approx(estimate(1, 1), rel=1e-3)


def test_it_reads_the_data_that_the_model_has_read():
    square = cube(2, 12)
    V, k = fem.functionspace(square, ("Lagrange", 1)), fem.Constant(square, 1.0)
    factor = [1]

    def target(x):
        return factor[0] * wave(x)

    result = solve(mb.Elliptic(mb.diffusion(V, k), target=target, bcs=mb.dirichlet(V)), FIVE)
    before = result.estimate()
    k.value = 7.0
    assert (result.estimate().error, before.doubts, k.value) == (before.error, (), 7)
    factor[0] = 2
    assert any("changed since" in doubt for doubt in result.estimate().doubts)


def test_a_given_control_has_its_own_error():
    def control(x):
        return 10 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    result = mb.evaluate(poisson(cube(2, 16), 0.0), mb.Quadratic(1e-2), control)
    exact = (10 / (2 * np.pi**2)) ** 2 / 8 + 1e-2 * 100 / 8
    # What counts is the control's interpolant, whose load and cost are those of a smaller one.
    finer = mb.evaluate(poisson(cube(2, 128), 0.0), mb.Quadratic(1e-2), result)
    assert finer.objective == pytest.approx(exact, rel=2e-2)
    assert result.estimate().error == pytest.approx(finer.objective - result.objective, rel=0.05)


def test_doubts():
    (doubt,) = solve(poisson(cube(2, 16), spot), SPARSE).estimate().doubts
    assert doubt == "the mesh does not resolve the target"
    assert "nearly cancel" in str(known.boundary_values(cube(2, 16)).solved().estimate())
    with pytest.raises(mb.NotConverged) as stop:
        solve(poisson(cube(2, 32), wave), FIVE, max_steps=2)
    assert "the solve itself" in str(stop.value.result.estimate())


def test_a_curved_boundary_is_doubted_or_counted():
    """With −Δy = u = 4, y = 1 − r² on the unit disc."""
    penalty, exact = mb.Quadratic(1e-3, 4, 5), np.pi / 6 + 1e-3 * 8 * np.pi
    result = solve(poisson(disc(3), 0.0), penalty)
    assert "seems to be curved" in str(result.estimate())
    estimate = result.estimate(boundary=to_circle)
    assert estimate.error == pytest.approx(exact - result.objective, rel=0.1)
    assert "curved" not in str(estimate)


def test_it_is_written_once_it_is_there(tmp_path):
    result = solve(poisson(cube(2, 8), wave), FIVE)
    assert "estimate" not in str(result)
    estimate = result.estimate()
    assert str(result.round()).endswith(str(estimate))
    folder = result.write(tmp_path)
    assert json.loads((folder / "summary.json").read_text())["estimate"]["error"] == estimate.error
    written = pyvista.read(folder / "fields.pvd")[0].cell_data["error_indicator"]
    assert written.sum() == pytest.approx(estimate.absolute_space)


def test_refusals_name_their_cause():
    bloch = mb.Bloch([2.0], (1, 0, 0), end_time=5, steps=20)
    with pytest.raises(mb.InputError, match="error of Bloch cannot be estimated"):
        mb.evaluate(bloch, mb.Quadratic(1.0), [0, 0]).estimate()
    with poisson(cube(2, 4), wave) as model:
        varied, plain = solve(model, FIVE, total_variation=1e-5), solve(model, FIVE)
        with pytest.raises(mb.InputError, match="total variation"):
            varied.estimate()
    with pytest.raises(mb.InputError, match="closed"):
        plain.estimate()


@pytest.mark.slow
def test_elements_without_a_richer_one_are_refused():
    square = cube(2, 4)
    points = fem.Function(
        fem.functionspace(square, basix.ufl.quadrature_element("triangle", degree=2))
    )
    for element, load, cause in ((("CR", 1), 0, "element CR"), (("P", 1), points, "quadrature")):
        V, U = (fem.functionspace(square, each) for each in (element, ("DG", 0)))
        y, u, v = fem.Function(V), fem.Function(U), ufl.TestFunction(V)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u - load) * v) * ufl.dx
        with pytest.raises(mb.InputError, match=cause):
            solve(mb.Stationary(F, y, u, target=wave), FIVE).estimate()
