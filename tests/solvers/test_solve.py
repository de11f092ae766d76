"""Options of solve, its failures, and its behaviour under MPI."""

import mbcontrol as mb
import pytest
from elasticity import build_model
from support import ROOT, run, run_parallel

PENALTY = mb.Multibang(mb.concentric_set(), 1e-3)


@pytest.fixture(scope="module")
def model():
    with build_model("concentric", 17) as model:
        yield model


def test_progress_can_be_silenced(model, capsys):
    result = mb.solve(model, PENALTY)
    assert len(capsys.readouterr().out.splitlines()) == len(result.history)
    mb.solve(model, PENALTY, verbose=False)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_steps": 5}, "step_limit"),
        ({"max_steps": 1}, "step_limit"),
        ({"gammas": [1, 0.1]}, "schedule_exhausted"),
        ({"petsc_options": {"ksp_max_it": 2}}, "linear_solver_failed"),
        ({"petsc_options": {"ksp_max_it": 1}, "solver": "reduced"}, "linear_solver_failed"),
    ],
)
def test_failure_carries_a_certified_result(model, options, status):
    best = mb.solve(model, PENALTY).objective
    with pytest.raises(mb.NotConverged) as failure:
        mb.solve(model, PENALTY, **options)
    result = failure.value.result
    assert result.status == status
    assert result.objective - result.gap <= best < result.objective


def test_petsc_options_reach_minres_and_gamg_for_one_solve_only(model, capfd):
    options = {"ksp_view": None, "pc_gamg_threshold": 0.0123}
    mb.solve(model, PENALTY, petsc_options=options, verbose=False)
    view = capfd.readouterr().out
    assert "type: minres" in view
    assert "type: gamg" in view
    assert "0.0123" in view
    mb.solve(model, PENALTY, verbose=False)
    assert capfd.readouterr().out == ""


def test_a_misspelt_petsc_option_is_reported(model):
    with pytest.warns(UserWarning, match="ksp_rtoll"):
        mb.solve(model, PENALTY, petsc_options={"ksp_rtoll": 1e-3})


def test_ranks_without_control_points_and_communicators_of_ones_own():
    report = run_parallel("uneven_ranks.py", ranks=3)
    assert 0 in report["points"]
    assert 0 in report["cells"]
    for objectives in report["objectives"]:
        assert objectives == pytest.approx([objectives[0]] * len(objectives), rel=2e-8)


def test_bad_input_on_one_rank_raises_on_all():
    for messages in run_parallel("bad_input.py", ranks=3):
        assert len(set(messages)) == 1
        assert messages[0]


def test_what_a_users_class_raises_on_one_rank_reaches_all():
    assert run_parallel("own_classes.py", ranks=2) == [
        [outcome] * 2 for outcome in ("ZeroDivisionError", "KeyError", "converged")
    ]


def test_an_uncaught_error_on_one_rank_ends_the_job():
    job = run(ROOT / "tests/mpi/bad_input.py", "uncaught", ranks=2, status=None, timeout=60)
    assert job.returncode != 0
    assert "only on rank 1" in job.stderr


def test_dropped_models_give_their_communicators_back():
    early, late = run_parallel("dropped_models.py", ranks=2)
    assert early == late


@pytest.mark.parametrize("solver", mb.Elliptic.solvers)
def test_a_closed_model_says_so(solver, tmp_path):
    with build_model("concentric", 5) as closed:
        result = mb.solve(closed, PENALTY)
    assert (result.write(tmp_path) / "fields.pvd").exists()
    for attempt in (result.round, lambda: mb.solve(closed, PENALTY, solver=solver)):
        with pytest.raises(mb.InputError, match="closed"):
            attempt()
