"""A model with new data is the model that would have been built with them."""

import mbcontrol as mb
import numpy as np
import pytest
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from equations import SELF
from support import run_demo

KINDS = "parabolic", "affine", "cubic", "varying", "ode"
OLD = {"initial": 0.1, "target": lambda x, t: t + 0 * x[0], "final_target": 1.0}
NEW = {"initial": 0.6, "target": lambda x, t: 1 - t + 0 * x[0], "final_target": -0.3}
PENALTY = mb.Multibang([-2, 0, 2], 1e-2)


def build(kind, initial, **goal):
    line = mesh.create_unit_interval(SELF, 1 if kind == "ode" else 8)
    V = fem.functionspace(line, real_element("interval", ()) if kind == "ode" else ("Lagrange", 1))
    y, u, v, t = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(line, 0.0)
    y.x.array[:] = initial
    setting = {"end_time": 1, "steps": 6, "scheme": "crank-nicolson", **goal}
    if kind == "ode":
        return mb.Transient((y**3 - u) * v * ufl.dx, y, u, **setting)
    setting["bcs"] = mb.dirichlet(V, lambda x: x[0] < 1e-9, 0.2)
    if kind == "parabolic":
        return mb.Parabolic(mb.diffusion(V), initial=initial, **setting)
    reaction = {"affine": y, "cubic": y**3, "varying": t * y}[kind]
    return mb.Transient((y.dx(0) * v.dx(0) + (reaction - u) * v) * ufl.dx, y, u, time=t, **setting)


@pytest.mark.parametrize("kind", KINDS)
def test_it_solves_like_a_new_one(kind):
    model, data, limit = build(kind, **OLD), dict(OLD), mb.StateBounds(upper=0.7)
    result = mb.solve(model, PENALTY, constraints=limit, verbose=False)
    for name in NEW:
        data[name], earlier, shown = NEW[name], result, result.target.values.copy()
        model.update(**{name: NEW[name]})
        result = mb.solve(model, PENALTY, constraints=limit, start=earlier, verbose=False)
        fresh = mb.solve(build(kind, **data), PENALTY, constraints=limit, verbose=False)
        assert result.objective == pytest.approx(fresh.objective, rel=1e-7)
        assert np.allclose(result.state.values, fresh.state.values, atol=1e-3)
        assert np.array_equal(earlier.target.values, shown)
    with pytest.raises(mb.InputError, match="has been updated"):
        earlier.round()


def test_faulty_data_change_nothing():
    model = build("parabolic", 0.1, target=1.0)
    result = mb.solve(model, PENALTY, verbose=False)
    with pytest.raises(mb.InputError, match="no final_target"):
        model.update(initial=5.0, target=2.0, final_target=1.0)
    with pytest.raises(mb.InputError, match="initial state"):
        model.update(initial=np.nan, target=2.0)
    assert mb.solve(model, PENALTY, verbose=False).objective == pytest.approx(result.objective)
    assert result.round().off_set == 0
