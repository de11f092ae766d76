"""Time stepping against closed forms, and the ways to give its data."""

import mbcontrol as mb
import numpy as np
import oracles
import pytest
import pyvista
import ufl
from dolfinx import fem
from linear_models import HALVES, rod, wavy


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
def test_order_in_time(scheme, order):
    """y = sin t solves ∂ₜy − Δy = cos t with Neumann conditions."""
    V = rod(3)
    clock = fem.Constant(V.mesh, 0.0)
    source = ufl.cos(clock) * ufl.TestFunction(V) * ufl.dx
    errors = []
    for steps in (16, 32):
        options = {"end_time": 1, "steps": steps, "scheme": scheme, "source": source, "time": clock}
        state = mb.Parabolic(mb.diffusion(V), target=0, **options).simulate()
        errors.append(np.abs(state(1.0).x.array - np.sin(1)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_multigrid_steps_agree_with_the_factorisation(monkeypatch):
    V = oracles.square(10)
    drift = ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx
    for a in (mb.diffusion(V), mb.diffusion(V) + drift):
        objectives = []
        for direct in (True, False):
            monkeypatch.setattr(
                "mbcontrol.operators.time_steps.suits_factorisation", lambda *_, d=direct: d
            )
            model = mb.Parabolic(a, target=wavy, end_time=1, steps=4, control=HALVES[0])
            objectives.append(mb.solve(model, mb.Quadratic(1e-2, -1, 1)).objective)
        assert objectives[0] == pytest.approx(objectives[1], rel=1e-8)


def test_time_series_for_paraview(tmp_path):
    model = mb.Parabolic(mb.diffusion(rod(6)), target=wavy, end_time=2, steps=4)
    result = mb.solve(model, mb.Multibang([-1, 0, 1], 1e-3))
    reader = pyvista.get_reader(result.write(tmp_path) / "fields.pvd")
    assert reader.time_values == [0, 0.5, 1, 1.5, 2]
    reader.set_active_time_value(1.5)
    grid = reader.read()[0]
    assert np.allclose(grid["target"], wavy(grid.points.T, 1.5))
    assert np.allclose(np.sort(grid["control"]), np.sort(result.control[3].x.array))
    assert np.allclose(result.state(0.25).x.array, result.state.values[:2].mean(axis=0))


def test_strips_in_time(tmp_path, capsys):
    V = oracles.square(4)
    strips = mb.Strips(HALVES, 5, axis=1)
    model = mb.Parabolic(mb.diffusion(V), target=wavy, end_time=1, steps=3, control=strips)
    result = mb.solve(model, mb.Switching(1e-2, 1.0))
    table = np.loadtxt(result.write(tmp_path, plot=True) / "control.csv", delimiter=",", skiprows=1)
    assert table[7] == pytest.approx([1 / 3, 0.5, *result.control[7]])
    assert (tmp_path / "control.png").exists(), capsys.readouterr().err


def test_bad_input_is_named():
    V = rod(4)
    clock = fem.Constant(V.mesh, 0.0)
    good = {"a": mb.diffusion(V), "target": wavy, "end_time": 1, "steps": 3}
    for cause, faults in {
        "steps must be a whole number": {"steps": 2.5},
        "more than the machine has": {"steps": 10**12},
        "nothing holds": {"mass": 0},
        "scheme must be one of": {"scheme": "euler"},
        "a must not depend on time": {"a": mb.diffusion(V, 1 + clock), "time": clock},
        "target has NaN": {"target": lambda x, t: x[0] * (np.nan if t > 0.5 else 1)},
        "is empty": {"control": mb.Actuators([lambda x: x[0] > 2])},
        "has shape": {"control": mb.Actuators(HALVES, directions=np.eye(2))},
    }.items():
        with pytest.raises(mb.InputError, match=cause):
            mb.Parabolic(**good | faults)


def test_a_parameter_with_a_default_is_not_the_time(tmp_path):
    model = mb.Parabolic(
        mb.diffusion(rod(2)), target=lambda x, k=2: k + 0 * x[0], end_time=1, steps=3
    )
    result = mb.solve(model, mb.Quadratic(1.0))
    assert (result.target.values == 2).all()
    assert (result.write(tmp_path, plot=True) / "control.png").exists()
