"""An answer must not depend on units, origin, offset, the numbering of nodes, or the ranks."""

from functools import cache

import mbcontrol as mb
from mpi4py import MPI
import pytest
from mpi.disguised import KINDS, Disguise, build, solved
from support import run_parallel


@cache
def plainly(kind, cells=6):
    return solved(kind, Disguise(), cells=cells)


def assert_same(found, kind, cells=6, rtol=1e-8):
    (objective, gap), (best, best_gap) = found, plainly(kind, cells)
    if gap is None:
        assert objective == pytest.approx(best, rel=1e-4 if kind == "wave" else 1e-8)
    else:
        # Coordinates 10⁵ lengths from the origin have ten digits, and so has the problem.
        assert abs(objective - best) <= gap + best_gap + 1e-9 * best
        assert 0 < gap <= rtol * best


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow(2)
def test_other_units_places_and_numberings(kind):
    for seed in range(8):
        assert_same(solved(kind, Disguise.drawn(seed)), kind)


@pytest.mark.parametrize("kind", ["diffusion", "strips", "coefficients"])
@pytest.mark.parametrize(("solver", "rtol"), [("reduced", 1e-8), ("splitting", 1e-6)])
def test_with_the_other_solvers(kind, solver, rtol):
    for seed in (0, 3):
        assert_same(solved(kind, Disguise.drawn(seed), solver=solver), kind, rtol=rtol)


@pytest.mark.parametrize("kind", ["elasticity", "coefficients"])
def test_with_several_levels_of_multigrid(kind):
    for seed in (0, 3):
        assert_same(solved(kind, Disguise.drawn(seed), cells=42), kind, cells=42)


def test_rounding_and_warm_starts():
    def rounded(how):
        model, penalty, unit = build("heaters", how, MPI.COMM_SELF)
        first = mb.solve(model, penalty, rtol=1e-3, verbose=False)
        result = mb.solve(model, penalty, start=first, verbose=False)
        return result.round(dwell_time=0.4 * how.time).objective / unit

    for seed in range(4):
        assert rounded(Disguise.drawn(seed)) == pytest.approx(rounded(Disguise()), rel=1e-4)


@pytest.mark.slow
def test_on_three_ranks():
    for kind, runs in run_parallel("disguised.py", 0, ranks=3).items():
        assert_same(runs[0], kind)
