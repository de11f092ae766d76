"""Total variation in the search, and material layouts that hold on a finer mesh."""

from itertools import product

import mbcontrol as mb
from mbcontrol.rounding.dense.variation import TotalVariation
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from equations import SELF


def smoothing(cells):
    line = mesh.create_interval(SELF, cells, [-1, 1])
    V = fem.functionspace(line, ("Lagrange", 1))
    y, u = fem.Function(V), fem.Function(fem.functionspace(line, ("DG", 0)))
    v = ufl.TestFunction(V)
    F = (0.01 * y.dx(0) * v.dx(0) + (y - u) * v) * ufl.dx
    return mb.Stationary(
        F, y, u, target=lambda x: 0.4 * np.cos(3 * np.pi * x[0] - 0.25) * np.exp(1.1 * x[0])
    )


@pytest.mark.parametrize(("cells", "slip"), [(32, 0.027568), (64, 0.024075), (256, 0.023793)])
def test_a_line_is_as_good_as_by_sequential_linear_integer_programming(cells, slip):
    levels = mb.Multibang([-1, 0, 1], 0)
    relaxed = mb.solve(smoothing(cells), levels, total_variation=1e-3, verbose=False)
    assert relaxed.objective < relaxed.round().objective <= 1.005 * slip


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])
def test_a_plane_against_enumeration(element):
    square = mesh.create_unit_square(SELF, *((3, 2) if element[1] == 0 else (2, 3)))
    V = fem.functionspace(square, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(fem.functionspace(square, element)), ufl.TestFunction(V)
    F = (0.01 * ufl.inner(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    model = mb.Stationary(F, y, u, target=lambda x: 0.5 + 0.6 * np.sin(5 * x[0] + 3 * x[1]))
    relaxed = mb.solve(model, mb.Multibang([0, 1], 0), total_variation=4e-3, verbose=False)
    best = min(map(relaxed.problem.objective, np.array(list(product([[0.0], [1.0]], repeat=12)))))
    result = relaxed.round()
    assert result.objective == pytest.approx(best, rel=1e-9)
    assert relaxed.objective <= result.objective - result.gap + 1e-9 <= best + 2e-9


@pytest.mark.parametrize("seed", range(5))
def test_a_cut_is_the_best_subset(seed):
    rng = np.random.default_rng(seed)
    pairs = np.array([rng.choice(10, 2, replace=False) for _ in range(20)])
    coefficients = rng.random((20, 1, 1)) * [-1, 1]
    variation = TotalVariation(pairs, coefficients, rng.integers(3, size=(2, 2)) * 1.0, 8, 1)
    u, other, costs = rng.integers(3, size=(8, 2)) * 1.0, np.ones((8, 2)), rng.normal(size=(3, 8))

    def values(subsets):
        return variation(np.where(subsets[..., None], other, u).reshape(-1, 16)) + costs @ subsets.T

    every = np.array(list(product([False, True], repeat=8)))
    found = values(variation.best_subsets(u, other, costs)).diagonal()
    assert found == pytest.approx(values(every).min(axis=1), abs=1e-6)


def cantilever(n):
    plate = mesh.create_rectangle(SELF, [[0, 0], [2, 1]], [2 * n, n], mesh.CellType.quadrilateral)
    V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    stiffness, strain = fem.Function(fem.functionspace(plate, ("DG", 0))), ufl.sym(ufl.grad(y))
    stiffness.x.array[:] = 0.5
    stress = stiffness * (strain + 0.4 * ufl.tr(strain) * ufl.Identity(2))
    tip = mb.boundary(plate, lambda x: np.isclose(x[0], 2) & (abs(x[1] - 0.5) < 0.21))
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - tip.integral(v[1])
    wall = mb.dirichlet(V, lambda x: x[0] < 1e-9)
    return mb.Stationary(F, y, stiffness, objective=tip.integral(y[1]), bcs=wall)


def test_a_layout_holds_on_a_finer_mesh_or_warns():
    materials, finer = mb.Multibang([0.05, 1], 0), cantilever(40)
    relaxed = mb.solve(cantilever(10), materials, constraints=mb.Budget(upper=1.2), verbose=False)

    def softening(result):
        cells, (i, j) = np.zeros((20, 10)), (10 * result.problem.layout.points).astype(int).T
        cells[i, j] = result.values[:, 0]
        same = mb.evaluate(finer, materials, lambda x: cells[tuple((10 * x[:2]).astype(int))])
        return same.objective / result.objective

    sound = relaxed.round()
    with pytest.warns(UserWarning, match="only one or two cells"):
        checkered = relaxed.round(interface_cost=0)
    assert (sound.violation, "single_cells" in sound.details) == (0, False)
    assert sound.details["interface_cost"] > 0 < checkered.details["single_cells"]
    assert softening(sound) < 1.06 < 1.1 < softening(checkered)


def test_an_interface_cost_counts_in_the_search_alone():
    model, levels = smoothing(64), mb.Multibang([-1, 0, 1], 0)
    relaxed = mb.solve(model, levels, verbose=False)
    plain, calm = relaxed.round(), relaxed.round(interface_cost=1e-3)
    jumps = [np.abs(np.diff(each.control.x.array)).sum() for each in (plain, calm)]
    assert jumps[1] < jumps[0] / 2
    assert calm.objective == pytest.approx(mb.evaluate(model, levels, calm.control).objective)
    assert calm.objective - calm.gap <= plain.objective < calm.objective
    with pytest.raises(mb.InputError, match="interface_cost must be"):
        relaxed.round(interface_cost=-1)
