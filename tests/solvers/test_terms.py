"""Each model with each penalty and each term, within a limit on the steps."""

from functools import cache

import mbcontrol as mb
from mbcontrol.solvers import settings
from mpi4py import MPI
import cvxpy as cp
import numpy as np
import oracles
import pytest
from mpi.combinations import (
    MODELS,
    PENALTIES,
    TERMS,
    iterative_optima,
    model_of,
    solved,
    some_optima,
)
from support import run_parallel


@cache
def shared(name):
    return model_of(name, MPI.COMM_SELF)


def optimum_of_linearisation(model, result, terms):
    """By CVXPY, for the model's tangent at the result, from which the solver is absent."""
    u, problem = result.values, result.problem
    units = np.eye(u.size).reshape(-1, *u.shape)
    images, states = zip(*(model.tangent_and_states(u, unit) for unit in units), strict=True)
    r, y = model.residual_and_states(u)
    columns = [*images, model.tangent(u, u) - r]
    gram = oracles.root(np.array([[model.inner(a, b) for a in columns] for b in columns]))
    control = cp.Variable(u.shape)
    flat = cp.vec(control, order="C")
    costs, limits = oracles.cost_of(PENALTIES[terms[0]](model.components))(control)
    objective = cp.sum_squares(gram[:, :-1] @ flat - gram[:, -1]) / 2 + model.weights @ costs
    given = TERMS[terms[1]]
    for constraint in given.get("constraints", []):
        value = model.weights @ cp.sum(control, axis=1)
        if isinstance(constraint, mb.StateBounds):
            value = y.ravel() + np.reshape(states, (u.size, -1)).T @ (flat - u.ravel())
        sides = (-1, constraint.lower), (1, constraint.upper)
        limits += [s * value <= s * b for s, b in sides if b is not None and np.isfinite(b)]
    if beta := given.get("total_variation"):
        slopes = np.array([problem.variation.apply(unit) for unit in units]).T
        norms = cp.norm(cp.vstack([part @ flat for part in slopes]), axis=0)
        objective += beta * problem.variation.weights @ norms
    program = cp.Problem(cp.Minimize(objective), limits)
    return program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.mostly_slow(3)
def test_the_result_solves_its_own_linearisation(name, terms):
    """So a convex problem is solved, and any other is at a stationary point."""
    model = shared(name)
    for penalty in PENALTIES:
        result = solved(model, penalty, terms)
        optimum = optimum_of_linearisation(model, result, (penalty, terms))
        assert result.objective == pytest.approx(optimum, rel=2e-7), penalty
        assert result.violation <= 1e-7
        error = result.gap if model.linear else result.details["stationarity"]
        assert error <= 1e-8 * result.objective, penalty


@pytest.mark.slow
def test_three_ranks_find_the_same():
    assert run_parallel("combinations.py", ranks=3) == pytest.approx(
        some_optima(MPI.COMM_SELF) | iterative_optima(MPI.COMM_SELF), rel=1e-7
    )


@pytest.mark.parametrize("name", ["parabolic", "varying", "transient 30"])
def test_eliminating_the_states_changes_no_step(name, monkeypatch):
    dense = solved(shared(name), "multibang", "all")
    monkeypatch.setattr(settings, "DENSE_CONTROLS", (0, 0))
    sparse = solved(shared(name), "multibang", "all")
    first = [[entry["objective"] for entry in each.history[:6]] for each in (dense, sparse)]
    assert first[0] == pytest.approx(first[1], rel=1e-8)
    assert dense.objective == pytest.approx(sparse.objective, rel=1e-8)


@pytest.mark.parametrize("name", ["elliptic", "stationary 30"])
def test_the_crossover_leaves_values_exactly_admissible(name):
    u = solved(shared(name), "multibang", "variation").values
    distances = np.abs(u - [-9, 0, 12]).min(axis=1)
    assert (distances == 0).any() and not ((distances > 0) & (distances < 1e-5)).any()


@pytest.mark.parametrize("name", ["elliptic", "transient 30"])
def test_resuming_takes_up_all_cones(name, tmp_path):
    model, file = shared(name), tmp_path / "checkpoint"
    penalty, whole = PENALTIES["l1"](model.components), solved(model, "l1", "all")
    with pytest.raises(mb.NotConverged):
        mb.solve(model, penalty, max_steps=6, checkpoint=file, verbose=False, **TERMS["all"])
    resumed = solved(model, "l1", "all", checkpoint=file, resume=True)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-8)
    assert resumed.details["iterations"] <= whole.details["iterations"] + 1


@pytest.mark.parametrize("name", ["elliptic", "stationary 30"])
def test_infeasible_constraints_beside_total_variation(name):
    limits = [mb.StateBounds(lower=50.0, where=lambda x: x[1] > 0.5)]
    with pytest.raises(mb.NotConverged) as stop:
        mb.solve(
            shared(name),
            mb.Quadratic(1e-4, -9, 12),
            constraints=limits,
            total_variation=2e-4,
            verbose=False,
        )
    assert stop.value.result.status == "infeasible"
