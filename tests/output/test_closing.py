"""A result as text."""

import mbcontrol as mb
from mpi4py import MPI
import pytest
from dolfinx import fem, mesh

PENALTY = mb.Multibang([0, 1], 1e-4)


@pytest.fixture(scope="module")
def model():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 12), ("Lagrange", 1))
    return mb.Elliptic(mb.diffusion(V), target=0.1, bcs=mb.dirichlet(V))


def test_it_has_the_objective_the_gap_the_constraints_and_the_tracking_error(model):
    result = mb.solve(model, PENALTY, constraints=mb.Budget(upper=0.3), verbose=False)
    objective, budget, tracking = str(result).splitlines()
    assert objective.startswith(f"converged: objective {result.objective:.12g}, ")
    assert f"at most {result.gap:.1e} above the optimum" in objective
    assert budget.startswith("  constraint[1]: budget at 0.3, violation ")
    rms = result.details["tracking_error"]["rms"]
    assert tracking.startswith(f"The state misses its target by {rms:.3g} ")


def test_a_rounded_result_shows_its_origin_too(model):
    solved, given = mb.solve(model, PENALTY, verbose=False), mb.evaluate(model, PENALTY, 0.5)
    for title, relaxed in (("relaxed", solved), ("evaluated", given)):
        rounded = relaxed.round()
        before, after, tracking = str(rounded).splitlines()
        assert before.startswith(f"{title}: objective {relaxed.objective:.12g}")
        assert after.startswith(f"rounded: objective {rounded.objective:.12g}")
        assert tracking.startswith("With the rounded control, the state misses")
