"""The examples of the two switching papers.

The optima and counts are those of the discrete problems, computed independently.
"""

import csv

import mbcontrol as mb
import multiswitching
import numpy as np
import pytest
import switching_heat
import switching_poisson
from support import run_demo


def counts(result):
    """Points with only the first component, only the second, and both."""
    labels = result.active_set[:, 0]
    return np.array([(labels == 1).sum(), (labels == 2).sum(), (labels < 0).sum()])


@pytest.fixture(scope="module")
def plate():
    return switching_poisson.build_model()


@pytest.mark.parametrize("solver", ["reduced", "minres"])
@pytest.mark.parametrize(
    ("alpha", "beta", "optimum", "expected"),
    [
        (1e-3, 1e-3, 0.04004684051757, (79, 47, 2)),
        (1e-3, 1e-8, 0.04004487652215, (51, 25, 52)),
        (1e-5, 1e-3, 0.03978162669472, None),
        (1e-5, 1e-8, 0.03951996796413, (5, 3, 120)),
    ],
)
@pytest.mark.mostly_slow(2)
def test_poisson_strips(plate, solver, alpha, beta, optimum, expected):
    result = mb.solve(plate, switching_poisson.build_penalty(alpha, beta), solver=solver)
    idle = 0.04004954620990
    assert idle - result.objective == pytest.approx(idle - optimum, rel=1e-2)
    assert result.gap <= 1e-8 * (idle - result.objective)
    assert expected is None or np.abs(counts(result) - expected).max() <= 2
    details = result.details
    assert details["switching_arc"] + details["free_arc"] + details[
        "singular_arc"
    ] == pytest.approx(1)
    surplus = details["original_objective"] - result.objective
    assert -1e-15 <= surplus <= details["suboptimality_bound"] + 1e-15


@pytest.mark.parametrize(
    ("beta", "optimum", "expected"),
    [(1.0, 2723.922328096, (256, 256, 0)), (0.1, 2678.887588946, (79, 111, 322))],
)
def test_heat(beta, optimum, expected):
    result = mb.solve(switching_heat.build_model(), mb.Switching(0.1, beta))
    assert result.objective == pytest.approx(switching_heat.TAU * optimum, rel=1e-7)
    assert np.abs(counts(result) - expected).max() <= 2
    assert result.details["free_arc"] == pytest.approx(switching_heat.TAU * counts(result)[2])


@pytest.fixture(scope="module")
def room():
    return multiswitching.build_model()


@pytest.mark.parametrize(
    ("alpha", "optimum", "single"),
    [(1e-1, 2.324661569472, 200), (1e-3, 2.284040630261, 200), (1e-5, 1.67240385, 61)],
)
def test_seven_heaters(room, alpha, optimum, single):
    result = mb.solve(room, mb.MultiSwitching(alpha))
    assert result.objective == pytest.approx(optimum, rel=1e-7)
    assert abs((np.count_nonzero(result.control, axis=1) == 1).sum() - single) <= 2


def test_seven_heaters_where_the_paper_stalls(room):
    result = mb.solve(room, mb.MultiSwitching(1e-6))
    assert result.gap <= 1e-8 * result.objective


@pytest.mark.parametrize(
    "demo",
    [
        ["switching_poisson.py"],
        ["switching_heat.py", "--beta", 0.1],
        ["multiswitching.py", "--heaters", 3],
        ["poisson.py", "--vertices", 17],
    ],
    ids=lambda demo: demo[0],
)
@pytest.mark.mostly_slow(4)
def test_one_and_three_ranks_agree(demo, tmp_path):
    one, three = (run_demo(demo[0], tmp_path, *demo[1:], ranks=n) for n in (1, 3))
    assert three["objective"] == pytest.approx(one["objective"], rel=1e-8)
    assert three.get("objectives", {}) == pytest.approx(one.get("objectives", {}), rel=1e-8)


def test_names_stay_text_in_tables_and_pictures(tmp_path, capsys):
    from linear_models import HALVES, rod, wavy

    names = ["=1+1", 'é,"$x^{$']
    heaters = mb.Actuators(HALVES, names=names)
    model = mb.Parabolic(mb.diffusion(rod(4)), target=wavy, end_time=1, steps=5, control=heaters)
    result = mb.solve(model, mb.MultiSwitching(0.01))
    result.write(tmp_path, plot=True)
    header, *rows = csv.reader((tmp_path / "control.csv").read_text(encoding="utf-8").splitlines())
    assert header == ["t", "'=1+1", names[1]]
    assert np.array_equal(np.array(rows, dtype=float)[:, 1:], result.control)
    assert (tmp_path / "control.png").exists(), capsys.readouterr().err
