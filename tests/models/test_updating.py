"""A model with new data is the model that would have been built with them."""

import mbcontrol as mb
from mbcontrol.operators import sweeps
import numpy as np
import pytest
import receding_horizon
import ufl
from basix.ufl import real_element
from dolfinx import fem, jit, mesh
from equations import SELF
from petsc4py import PETSc
from scipy.sparse import linalg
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


def test_a_new_plan_compiles_and_factorises_nothing(monkeypatch):
    V = fem.functionspace(mesh.create_unit_interval(SELF, 40), ("Lagrange", 1))
    model, applied = receding_horizon.wall(V, 0.06, 6), np.zeros((0, 4))
    PETSc.Log.begin()
    factors = [PETSc.Log.Event(f"Mat{name}Num") for name in ("LUFactor", "CholFctr")]
    for now in range(3):
        before = [each.getPerfInfo()["count"] for each in factors]
        if now == 1:
            for owner, name in ((jit, "ffcx_jit"), (linalg, "splu"), (sweeps.Sweeps, "__init__")):
                monkeypatch.setattr(owner, name, None)
        model.update(target=lambda x, t: 10 + t + 0 * x[0])
        relaxed = mb.solve(model, receding_horizon.PENALTY, verbose=False)
        plan = relaxed.round(dwell_time=3, previous=applied)
        applied = np.vstack([applied, plan.control[:1]])
        model.update(initial=plan.state[1])
        assert now == 0 or before == [each.getPerfInfo()["count"] for each in factors]
    assert applied.any()


def test_the_demo_keeps_its_dwell_time_across_plans(tmp_path):
    summary = run_demo("receding_horizon.py", tmp_path, "--minutes", 24)
    error = summary["tracking_error"]
    assert error["rms"] < error["uncontrolled"]["rms"] / 3
    applied = np.loadtxt(tmp_path / "control.csv", delimiter=",", skiprows=1)[:, 1:]
    assert np.count_nonzero(applied, axis=1).max() == 2
    for relay in applied.T:
        assert np.diff([-1, *np.flatnonzero(np.diff(relay))]).min() >= 3
