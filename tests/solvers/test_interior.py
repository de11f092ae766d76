"""The interior point phase, and large singular arcs in time."""

from itertools import product

import mbcontrol as mb
from mbcontrol.solvers.cones.penalty import PenaltyCone
from mpi4py import MPI
import numpy as np
import pytest
from mpi.hard import HEAT_OPTIMA, heat
from support import run_demo, run_parallel

ROOM, LOWER = np.random.default_rng(1).choice([0, 0.3, 1, np.inf], (2, 200, 2)) * [[[1]], [[-1]]]
PENALTIES = [
    (mb.Multibang([-2, 0, 0.5, 3], 0.7), 1),
    (mb.Multibang(mb.concentric_set(), 0.4), 2),
    (mb.SoftMultibang([-2, 0, 0.5, 3], 0.7, 0.1), 1),
    (mb.Switching(0.6, 0.3), 2),
    (mb.MultiSwitching(0.6), 3),
    (mb.Sparse(0.6, 0.3), 2),
    (mb.L1(0.4, [-1, 0.5], [2, 3]), 2),
    (mb.L1(0.4, alpha=0.5), 1),
    (mb.Quadratic(0.5, [-np.inf, 0, 1], [-1, np.inf, 1]), 3),
    (mb.Quadratic([0, 0.5], LOWER.clip(-3), LOWER.clip(-3) + ROOM.clip(0, 2)), 2),
    (mb.L1(0.4, LOWER, ROOM, alpha=0.5), 2),
    (mb.Sparse([0.6, 2], 0.3, LOWER, ROOM), 2),
    (mb.Switching([0.6, 2], 0.3, LOWER, ROOM), 2),
    (mb.MultiSwitching(0.6, LOWER, ROOM), 2),
    (mb.MultiSwitching([0.6, 0, 2], 0, [1, 2, np.inf]), 3),
    (mb.Multibang(list(product([1, -1, 0], repeat=4)), 0.4), 4),
]


@pytest.mark.parametrize(("penalty", "components"), PENALTIES, ids=repr)
def test_the_central_path_of_each_program_ends_at_the_proximal_map(penalty, components):
    """For F = |u − q|²/2, the step's linear system is one small solve at each point."""
    q = np.random.default_rng(0).normal(scale=2, size=(200, components))
    barrier = PenaltyCone(penalty.quadratic_program(components), np.ones(len(q)), 1.0)
    barrier.start(p := q - barrier.control(), 1.0)
    for _ in range(60):
        system = np.eye(components) + barrier.linearise(p)
        for mu in (None, 0.2 * barrier.complementarity() / barrier.degree + 1e-14):
            dp = np.linalg.solve(system, (q - p - barrier.aim(mu))[..., None])[..., 0]
            length = 1 / max(barrier.move(dp) / 0.9, 1)
        barrier.advance(length)
        p = p + length * dp
    assert np.allclose(barrier.control(), penalty.prox(q, 1.0), atol=1e-5)


def work(result):
    return sum(sum(entry["krylov"]) for entry in result.history)


def went_inside(result):
    return any(entry.get("phase") == "interior" for entry in result.history)


@pytest.mark.parametrize("alpha", HEAT_OPTIMA)
def test_heat_with_a_large_arc(alpha):
    model, penalty = heat(MPI.COMM_SELF, 24, 24, alpha)
    result = mb.solve(model, penalty, verbose=False)
    assert result.objective == pytest.approx(HEAT_OPTIMA[alpha], rel=2e-8)
    assert (result.details["solver"], went_inside(result)) == ("minres", alpha == 1e-6)
    assert work(result) <= 800
    on_the_set = np.isin(result.values, penalty.values)
    assert np.count_nonzero(~on_the_set) == result.off_set < 0.45 * on_the_set.size


def test_other_ways_to_the_same_optimum(monkeypatch):
    model, penalty = heat(MPI.COMM_SELF, 10, 8, 1e-6)
    best = mb.solve(model, penalty, verbose=False)

    class Own(mb.Penalty):
        linearise, envelope, conjugate = map(
            staticmethod, (penalty.linearise, penalty.envelope, penalty.conjugate)
        )

    own = mb.solve(model, Own(), verbose=False)
    reduced = mb.solve(model, penalty, solver="reduced", verbose=False)
    coarser = (heat(MPI.COMM_SELF, n, n - 2, 1e-6)[0] for n in (4, 7))
    nested = mb.solve(model, penalty, start=coarser, verbose=False)
    monkeypatch.setattr("mbcontrol.operators.sweeps.suits_factors", lambda *_: False)
    cycles = mb.solve(model, penalty, petsc_options={"ksp_max_it": 300}, solver="minres")
    for result in (own, reduced, nested, cycles):
        assert abs(result.objective - best.objective) <= result.gap + best.gap
    assert went_inside(best)
    assert not went_inside(own)
    assert work(reduced) < 1500


def test_it_resumes_from_inside(tmp_path):
    model, penalty = heat(MPI.COMM_SELF, 10, 8, 1e-6)
    options = {"checkpoint": tmp_path / "state", "verbose": False}
    with pytest.raises(mb.NotConverged) as failure:
        mb.solve(model, penalty, max_steps=12, **options)
    stopped, resumed = failure.value.result, mb.solve(model, penalty, resume=True, **options)
    assert stopped.history[-1]["phase"] == "interior"
    assert stopped.objective - stopped.gap <= resumed.objective < stopped.objective


def test_an_easy_problem_stays_with_newtons_method():
    assert not went_inside(mb.solve(*heat(MPI.COMM_SELF, 10, 8, 1e-2), verbose=False))


@pytest.mark.slow
def test_on_three_ranks():
    best = mb.solve(*heat(MPI.COMM_SELF, 6, 4, 1e-6), verbose=False)
    for objective, gap in run_parallel("hard.py", ranks=3):
        assert abs(objective - best.objective) <= gap + best.gap


def test_the_heat_demo_with_minres(tmp_path):
    summary = run_demo("switching_heat.py", tmp_path, "--solver", "minres")
    assert summary["solver"] == "minres"
    # Found independently, for the example of Clason, Ito and Kunisch.
    assert summary["objective"] / (2 / 511) == pytest.approx(2723.922328096, rel=1e-8)
