"""The coupled V-cycle, and the one hierarchy of a model."""

import mbcontrol as mb
from mbcontrol.linalg.hierarchy import Hierarchy
from mbcontrol.linalg.interleaved import Interleaved
from mbcontrol.linalg.matrices import Matrix
from mbcontrol.solvers import settings
from mpi4py import MPI
import numpy as np
import pytest
import ufl
from equations import flow
from linear_models import parabolic_distributed
from mpi.solids import CEILING, CELLS, FIVE, cube, hill, poisson, problem, solved
from petsc4py import PETSc
from scipy import sparse
from support import own, run_parallel

SELF = MPI.COMM_SELF
# About twice the mean iterations of a step.
MOST = {"poisson": 8, "beam": 10, "facets": 10, "part": 10, "actuators": 10, "cells": 10}
MOST |= {"wind": 10, "periodic": 10, "ceiling": 20, "budget": 30, "both": 30}
MOST |= {"beam with a bound": 40, "cubic": 30, "smooth cubic": 20, "cubic with both": 150}


@pytest.mark.parametrize("name", MOST)
@pytest.mark.mostly_slow(2)
def test_it_finds_the_optimum_of_a_factorisation(name):
    objective, iterations = solved(name, SELF, "multigrid")
    exact = solved(name, SELF, "reduced" if name == "actuators" else "direct")[0]
    assert objective == pytest.approx(exact, rel=1e-8)
    assert iterations <= MOST[name]


@pytest.mark.parametrize(("name", "cells"), [("poisson", 24), ("beam", 16), ("periodic", 16)])
@pytest.mark.mostly_slow(3)
def test_iterations_hardly_grow_with_the_mesh(name, cells):
    coarse, fine = (solved(name, SELF, "multigrid", n)[1] for n in (10, cells))
    assert fine <= 4 / 3 * coarse


@pytest.mark.slow
def test_three_ranks_find_the_same_in_as_many_iterations():
    names = "beam", "cells", "periodic", "ceiling", "budget", "cubic"
    runs = [*((name, "multigrid") for name in names), ("beam", "minres")]
    found = run_parallel("solids.py", *map(":".join, runs), ranks=3)
    for (name, solver), (objective, iterations) in zip(runs, found, strict=True):
        alone = solved(name, SELF, solver, CELLS.get(name, 10))
        assert objective == pytest.approx(alone[0], rel=1e-8)
        assert iterations <= 4 / 3 * alone[1], name


@pytest.mark.parametrize("constraints", [[], [CEILING]], ids=["free", "bounded"])
@pytest.mark.parametrize(("stiffness", "size"), [(1e11, 1e-6), (1e-9, 1e5)])
def test_units_do_not_matter(stiffness, size, constraints):
    V, force = cube(SELF, 8), stiffness * size
    plain = mb.solve(poisson(V), FIVE, constraints=constraints, solver="multigrid")
    model = mb.Elliptic(
        mb.diffusion(V, stiffness), target=lambda x: size * hill(x), bcs=mb.dirichlet(V)
    )
    penalty = mb.Multibang(force * np.arange(-80, 81, 40), 1e-5 / stiffness**2)
    bounds = [mb.StateBounds(upper=0.4 * size)] * len(constraints)
    scaled = mb.solve(model, penalty, constraints=bounds, solver="multigrid")
    assert scaled.objective == pytest.approx(size**2 * plain.objective, rel=1e-8)
    counts = [sum(sum(entry["krylov"]) for entry in each.history) for each in (plain, scaled)]
    assert counts[1] <= 1.2 * counts[0]


@pytest.mark.parametrize("solver", ["multigrid", "minres"])
@pytest.mark.parametrize("name", ["beam", "periodic"])
def test_a_model_has_one_hierarchy_and_its_steps_never_coarsen_the_equation(
    name, solver, monkeypatch
):
    PETSc.Log.begin()
    aggregations, coarsened, plain = PETSc.Log.Event(" PCGAMGCreateG"), [], Hierarchy.coarsened
    monkeypatch.setattr(Hierarchy, "coarsened", lambda h, m: coarsened.append(m) or plain(h, m))
    before = aggregations.getPerfInfo()["count"]
    model, penalty, _ = problem(name, SELF)
    built = aggregations.getPerfInfo()["count"]
    result = mb.solve(model, penalty, solver=solver)
    assert before < built == aggregations.getPerfInfo()["count"]
    steps = sum(len(entry["krylov"]) for entry in result.history)
    assert coarsened.count(model.saddle().stiffness) <= 3 < steps


def test_a_penalty_of_ones_own_and_none():
    for name in ("poisson", "cubic"):
        model = problem(name, SELF)[0]
        result, exact = (mb.solve(model, p, solver="multigrid") for p in (own(FIVE), FIVE))
        assert result.objective == pytest.approx(exact.objective, rel=1e-7)


@pytest.mark.parametrize("name", ["poisson", "ceiling", "cubic"])
def test_it_is_the_default_in_a_solid_and_gives_way_if_it_breaks_down(name, monkeypatch):
    model, penalty, constraints = problem(name, SELF)
    small = mb.solve(model, penalty, constraints=constraints)
    monkeypatch.setattr(settings, "LEAST_FOR_MULTIGRID", 500)
    large = mb.solve(model, penalty, constraints=constraints)
    monkeypatch.setattr(settings, "MULTIGRID_PATIENCE", 1)
    broken = mb.solve(model, penalty, constraints=constraints)
    assert large.details["solver"] == "multigrid"
    assert "multigrid" not in (small.details["solver"], broken.details["solver"])
    assert [large.objective, broken.objective] == pytest.approx([small.objective] * 2, rel=1e-8)


def test_models_without_a_hierarchy_refuse_it():
    F, y, u, setting = flow()
    for model in (parabolic_distributed(1)[0], mb.Stationary(F, y, u, **setting)):
        with pytest.raises(mb.InputError, match=r"the solver for this .* 'multigrid'"):
            mb.solve(model, mb.Quadratic(1e-3), solver="multigrid")


@pytest.mark.parametrize("block", [1, 3])
def test_interleaving_follows_a_pattern_that_grows(block):
    rng, size = np.random.default_rng(0), 6 * block

    def drawn(density):
        entries = sparse.random_array((size, size), density=density, rng=rng)
        return entries.toarray(), Matrix.from_rows(SELF, entries, size, block)

    dense_a, A = drawn(0.1)
    order = np.arange(2 * size).reshape(2, 6, block).swapaxes(0, 1).ravel()
    with Interleaved(A, 2) as whole:
        for density in (0.02, 0.2, 0.0, 0.05):
            dense_g, G = drawn(density)
            mat = whole.assembled({(0, 0): (1.0, A), (1, 1): (2.0, A), (0, 1): (-1.0, G)})
            wanted = np.block([[dense_a, -dense_g], [0 * dense_a, 2 * dense_a]])
            assert np.array_equal(mat[:, :], wanted[order][:, order])


@pytest.mark.parametrize(("kind", "solver"), [("inclusion", "multigrid"), ("plate", "minres")])
def test_only_weak_cycles_give_way_to_factors(kind, solver, monkeypatch):
    monkeypatch.setattr(settings, "LEAST_FOR_MULTIGRID", 500)
    V = cube(SELF, 6, (3,))
    V.mesh.geometry.x[:, 1] *= 0.02 if kind == "plate" else 1
    x = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5] * 3)
    a = mb.elasticity(V, ufl.conditional(ufl.dot(x, x) < 0.08, 2e4, 20), 0.3)
    model = mb.Elliptic(a, target=[0, 0.1, 0], bcs=mb.dirichlet(V, lambda x: x[2] < 1e-9))
    assert mb.solve(model, mb.Quadratic(1.0)).details["solver"] == solver
