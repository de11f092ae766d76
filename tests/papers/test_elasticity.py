"""The elasticity example of Clason, Tameling and Wirth.

The optima are those of the discrete problem, computed independently with a conic solver.
"""

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import pytest
from dolfinx import fem, mesh
from elasticity import CASES, build_model, rotated
from support import run_demo

OPTIMA = {
    ("radial3", 1e-3, 33): 0.051805887064,
    ("radial5", 1e-3, 33): 0.047748287040,
    ("concentric", 1e-3, 33): 0.048479231643,
    ("concentric", 1e-5, 33): 0.041643107249,
    ("radial3", 1e-3, 65): 0.051730009553,
    ("radial5", 1e-3, 65): 0.047676978255,
    ("concentric", 1e-3, 65): 0.048408701540,
    ("concentric", 1e-5, 65): 0.041570683427,
}
DIGITS = 2e-12  # the accuracy of those figures


def solve(case, alpha, vertices, **options):
    penalty = mb.Multibang(CASES[case][0], alpha)
    return mb.solve(build_model(case, vertices), penalty, verbose=False, **options)


@pytest.mark.parametrize("solver", ["minres", "reduced"])
@pytest.mark.parametrize(("problem", "optimum"), OPTIMA.items(), ids=str)
def test_optimum_is_met_within_the_gap(problem, optimum, solver):
    result = solve(*problem, solver=solver)
    assert result.status == "converged"
    assert -DIGITS <= result.objective - optimum <= result.gap + DIGITS
    assert result.gap <= 1e-8 * optimum


@pytest.mark.parametrize("rtol", [1e-1, 1e-3, 1e-5])
def test_a_loose_gap_still_bounds_the_error(rtol):
    result = solve("concentric", 1e-3, 33, rtol=rtol)
    assert 0 <= result.objective - OPTIMA["concentric", 1e-3, 33] <= result.gap


def test_attainable_target():
    result = solve("attainable", 1e-5, 65, rtol=1e-6)
    assert result.objective == pytest.approx(0.000024659822, rel=1e-5)
    assert result.objective - 0.000024659822 <= result.gap + DIGITS
    assert 2500 < result.off_set < 3000


def test_table_3():
    """The paper counts the 65 clamped vertices as off the set."""
    powers = [9, 13, 16, 19, 23, 26, 29, 33, 36, 39]
    published = [4225, 4210, 3747, 1245, 179, 84, 71, 68, 68, 68]
    result = solve("concentric", 1e-3, 65, gammas=[100 / 2**k for k in powers])
    counts = [entry["off_set"] + 65 for entry in result.history]
    assert np.abs(np.subtract(counts, published)).max() <= 5


@pytest.mark.parametrize(("vertices", "optimum"), [(65, 0.048408701540), (257, 0.048388308479)])
@pytest.mark.slow
def test_work_does_not_grow_with_the_mesh(vertices, optimum):
    result = solve("concentric", 1e-3, vertices)
    steps = [count for entry in result.history for count in entry["krylov"]]
    assert len(steps) <= 40
    assert max(steps) <= 60
    assert result.objective == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("solver", ["minres", "reduced"])
def test_units_do_not_matter(solver):
    results = []
    for scale in (1.0, 1e10):
        block = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 2]], [32, 32])
        V = fem.functionspace(block, ("Lagrange", 1, (2,)))
        clamp = mb.dirichlet(V, lambda x: np.isclose(x[1], 0))
        model = mb.Elliptic(mb.elasticity(V, 20 * scale, 0.3), target=rotated, bcs=[clamp])
        penalty = mb.Multibang(scale * mb.concentric_set(), 1e-3 / scale**2)
        results.append(mb.solve(model, penalty, solver=solver, verbose=False))
    soft, steel = results
    assert np.allclose(steel.control.x.array / 1e10, soft.control.x.array, atol=1e-3)
    steps = [sum(len(entry["krylov"]) for entry in result.history) for result in results]
    assert abs(steps[0] - steps[1]) <= 2


def test_ranks_agree(tmp_path):
    runs = {n: run_demo("elasticity.py", tmp_path / str(n), ranks=n) for n in (1, 2, 8)}
    for ranks, summary in runs.items():
        assert summary["ranks"] == ranks
        assert summary["objective"] == pytest.approx(runs[1]["objective"], rel=1e-8)
        assert max(max(entry["krylov"]) for entry in summary["history"]) <= 60


@pytest.mark.slow
def test_noise_is_the_same_on_any_number_of_ranks(tmp_path):
    flags = "--case", "perturbed", "--vertices", 17
    one, three = (run_demo("elasticity.py", tmp_path, *flags, ranks=n) for n in (1, 3))
    assert three["objective"] == pytest.approx(one["objective"], rel=2e-8)
