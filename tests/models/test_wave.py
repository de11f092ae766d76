"""The wave model, and the reconstruction on Clason's slides."""

import json
import runpy
from types import SimpleNamespace

import mbcontrol as mb
import basix.ufl
import numpy as np
import oracles
import pytest
from dolfinx import fem, mesh
from linear_models import rod, wavy
from support import ROOT, run, run_demo

demo = SimpleNamespace(**runpy.run_path(ROOT / "demos/wave.py"))  # `wave` is a standard module


def test_true_wave_has_the_reference_norm():
    """The figures come from the authors' own program."""
    model = mb.Wave(**demo.experiment(), target=0)
    y = model.simulate(demo.true_coefficient).values
    assert model.inner(y, y) == pytest.approx(0.136750912785, abs=1e-9)
    assert np.abs(y).max() == pytest.approx(1.493488181837, abs=1e-9)


def test_second_order_with_initial_data_and_a_source():
    """With c + u = 4, y = sin(πx) (cos 2πt + sin 2πt + t²)."""

    def mode(x):
        return np.sin(np.pi * x[0])

    errors = []
    for cells in (20, 40):
        V = rod(cells)
        model = mb.Wave(
            mb.diffusion(V),
            target=0,
            end_time=0.8,
            steps=2 * cells,
            bcs=[mb.dirichlet(V)],
            initial=mode,
            velocity=lambda x: 2 * np.pi * mode(x),
            source=lambda x, t: (2 + 4 * np.pi**2 * t**2) * mode(x),
        )
        exact = (np.cos(1.6 * np.pi) + np.sin(1.6 * np.pi) + 0.64) * oracles.nodal(V, mode)
        errors.append(np.abs(model.simulate(3.0)(0.8).x.array - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.fixture
def small():
    V = oracles.square(8)
    return {
        "a": mb.diffusion(V),
        "target": wavy,
        "end_time": 1,
        "steps": 12,
        "initial": wavy,
        "points": [(0.33, 0.41)],
        "signal": np.cos,
        "bcs": [mb.dirichlet(V, lambda x: x[0] < 0.01)],
        "control": lambda x: x[1] <= 0.5,
        "observation": lambda x: x[0] >= 0.5,
    }


def test_exact_adjoint(small):
    model = mb.Wave(**small)
    assert mb.taylor_test(model, 0.2, step=0.01)["gradient"] == pytest.approx(2, abs=0.05)
    u, v = np.random.default_rng(0).random((2, len(model.weights), 1))
    r = model.residual(u)
    paired = model.weights @ (model.adjoint(u, r) * v)[:, 0]
    assert paired == pytest.approx(model.inner(r, model.tangent(u, v)), rel=1e-11)


def test_bad_input_is_named(small):
    for cause, faults in {
        "outside the mesh": {"points": [(2, 2)]},
        "both points and a signal": {"signal": None},
        "one for each point": {"signal": lambda t: [1, 2]},
        "zero Dirichlet": {
            "bcs": [mb.dirichlet(small["a"].arguments()[0].ufl_function_space(), value=1)]
        },
    }.items():
        with pytest.raises(mb.InputError, match=cause):
            mb.Wave(**small | faults)
    with pytest.raises(mb.NotConverged, match="no longer positive"):
        mb.solve(mb.Wave(**small), mb.Multibang([-9, -8], 1e-3))


def struck(length=1.0, origin=0.0, size=1.0, point=(0.3, 0.28), tilted=False):
    """The wave from a point source, in other units and places; the nodes keep their order."""
    flat = oracles.square(6).mesh
    frame = np.array([[0.6, 0, 0.8], [0, 1, 0]]) if tilted else np.eye(2)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=frame.shape[1:])
    cells, x = flat.geometry.dofmaps[0].astype(np.int64), flat.geometry.x[:, :2]
    domain = mesh.create_mesh(flat.comm, cells, element, origin + length * x @ frame)
    V = fem.functionspace(domain, ("Lagrange", 1))
    source = {"points": [origin + length * np.array(point) @ frame], "signal": lambda t: size}
    model = mb.Wave(mb.diffusion(V), mass=length**-2, target=0, end_time=0.5, steps=8, **source)
    return V, model.simulate().values / size


@pytest.mark.parametrize("point", [(0.3, 0.28), (1, 0.28), (0.5, 0.5)])
def test_a_point_source_does_not_depend_on_units_or_place(point):
    V, y = struck(point=point)
    # Without boundary conditions, the unit force accelerates the wave's integral uniformly.
    assert oracles.mass(V).sum(axis=0) @ y[-1] == pytest.approx(0.5**2 / 2)
    # The first step solves (M + τ²A/4) y₁ = τ²/2 · load, and the load's centre is the point.
    load = (oracles.mass(V) + oracles.dense(mb.diffusion(V)) / 1024) @ y[1] * 512
    assert load @ V.tabulate_dof_coordinates()[:, :2] == pytest.approx(point)
    assert load.min() > -1e-12
    for change in (
        {"length": 1e-9, "size": 1e12},
        {"length": 1e6, "size": 1e-12},
        {"origin": 1e6 / 3},
        {"tilted": True},
    ):
        assert struck(point=point, **change)[1] == pytest.approx(y, abs=1e-8 * y.max())


@pytest.mark.parametrize("length", [1e-9, 1e6])
def test_a_source_just_outside_is_refused_in_any_unit(length):
    with pytest.raises(mb.InputError, match="outside the mesh"):
        struck(length, point=(1.0001, 0.28))


def measured(out, *flags):
    """The demo's summary and its peak memory in MB."""
    script = (
        "import runpy, sys; sys.path.insert(0, 'demos');"
        "runpy.run_path('demos/wave.py', run_name='__main__');"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    peak = run("-c", script, "--out", out, "--no-plot", *flags).stdout.split()[-1]
    return json.loads((out / "summary.json").read_text()), int(peak) / 1024


@pytest.mark.slow
def test_reconstruction(tmp_path):
    both, late = measured(tmp_path / "both")
    alone = run_demo("wave.py", tmp_path / "alone", "--case", "multibang")
    assert (both["status"], both["gap"]) == ("converged", None)
    assert both["relative_l1_error"] <= min(0.08, alone["relative_l1_error"])

    one, early = measured(tmp_path / "one", "--iterations", 10)
    two = run_demo("wave.py", tmp_path / "two", "--iterations", 10, ranks=2)
    assert one["iterations"] == two["iterations"] == 10
    for key in ("objective", "relative_l1_error"):
        assert two[key] == pytest.approx(one[key], rel=1e-9)
    assert late < min(500, 1.1 * early)
