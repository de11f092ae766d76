"""Sensors, final targets, observed regions and bounds, in pictures and files."""

import csv

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from linear_models import rod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a layout that collapses
TIME = {"end_time": 1, "steps": 4}


def solved(model, *constraints):
    with model:  # what is shown must not need it open
        return mb.solve(model, mb.Quadratic(1e-3), constraints=constraints, verbose=False)


def panels(result):
    figure = result.plot()
    figure.png()
    return {axes.get_title(): axes for axes in figure.axes}


def curves(axes):
    return [line.get_ydata() for line in axes.lines]


@pytest.fixture(scope="module")
def sensed():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
    sensors = mb.Sensors([(0.25, 0.5), (1, 0.75)], names=["=$a^$", "_b"])
    given = {"observation": sensors, "final_target": [1, 2], **TIME}
    model = mb.Parabolic(mb.diffusion(V), **given)
    return solved(model, mb.Budget(upper=9), mb.StateBounds(upper=1.5))


def test_sensors_are_marked_and_followed_beside_the_bounds(sensed):
    shown, y = panels(sensed), sensed.state.values
    x = sensed.state.function_space.tabulate_dof_coordinates()
    at_first = y[:, np.linalg.norm(x - [0.25, 0.5, 0], axis=1).argmin()]
    assert shown["state\nt = 0.25"].lines[-1].get_xydata().tolist() == [[0.25, 0.5], [1, 0.75]]
    achieved, wanted, *_ = curves(shown["Sensors"])
    assert (achieved, wanted) == (pytest.approx(at_first), [1])
    names = [text.get_text() for text in shown["Sensors"].get_legend().get_texts()]
    assert names == ["=$a^$", "_b", "final target"]
    top, bound, bottom, *_ = curves(shown["Constraint 2: the state on its region"])
    assert np.array([top, bottom]) == pytest.approx(np.array([y.max(1), y.min(1)])[:, 1:])
    assert bound.tolist() == [1.5] * 4


def test_readings_and_multipliers_are_written_and_users_files_are_safe(sensed, tmp_path):
    import pyvista

    (tmp_path / "sensors.csv").write_text("mine")
    with pytest.raises(mb.InputError, match=r"sensors\.csv"):
        sensed.write(tmp_path)
    folder = sensed.write(tmp_path / "out")
    header, *_, last = csv.reader((folder / "sensors.csv").read_text().splitlines())
    assert header == ["t", "'=$a^$", "'=$a^$_final_target", "_b", "_b_final_target"]
    assert np.array(last, float) == pytest.approx([1, sensed.observed[0], 1, sensed.observed[1], 2])
    multipliers = pyvista.read(folder / "fields/fields_p0_000004.vtu")["multiplier2"]
    assert multipliers.sum() == pytest.approx(sensed.multipliers[1].values[-1].sum())
    assert multipliers.sum() > 1e-3


@pytest.mark.parametrize("target", [None, 0.5])
def test_a_final_target_is_compared_only_at_the_end(target):
    model = mb.Parabolic(mb.diffusion(rod(4)), target=target, final_target=lambda x: x[0], **TIME)
    result = solved(model)
    shown = panels(result)
    wanted, achieved = [each for each in curves(shown["final target and final state"]) if len(each)]
    assert np.unique(wanted) == pytest.approx(np.linspace(0, 1, 5))
    assert np.unique(achieved) == pytest.approx(np.unique(result.state.values[-1]))
    assert any("Tracking error" in title for title in shown) == (target is not None)


def test_a_bound_that_varies_is_shown_where_it_is_closest():
    model = mb.Parabolic(mb.diffusion(rod(4)), target=2, **TIME)
    limit = mb.StateBounds(upper=lambda x, t: t + 9 * x[0], where=lambda x: x[0] <= 0.5)
    chart = panels(solved(model, limit))["Constraint 1: the state on its region"]
    top, closest, bound, *_ = curves(chart)
    assert np.array([closest, bound]) == pytest.approx(np.tile([0.25, 0.5, 0.75, 1], (2, 1)), 1e-5)
    assert (top > bound).all()


def test_a_nonlinear_model_shows_its_observed_region():
    V = rod(4)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 - u) * v) * ufl.dx
    model = mb.Stationary(F, y, u, target=1, observed=y**2 + y, observation=lambda x: x[0] >= 0.5)
    lines = panels(solved(model))["target and observed"].lines
    assert [line.get_xdata()[0] for line in lines if line.get_color() == "magenta"] == [0.5]
