"""Each kind of model, control and constraint, against an extrapolation of finer solves."""

import mbcontrol as mb
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from manufactured import cube
from mpi.adapted import wave
from ufl import div, dot, ds, dx, grad, inner

CASES, TRAPEZOIDS = {}, "crank-nicolson"
FIVE = mb.Multibang([-40, -20, 0, 20, 40], 1e-4)
ENDS = mb.Actuators([lambda x: x[0] <= 0.25 + 1e-9, lambda x: x[0] >= 0.75 - 1e-9])
QUICK = "ceiling", "budget", "bounds", "sensors", "euler_limit", "trapezoids_switch", "square_wave"


def case(size, finer=4, order=2):
    """A function of the size, which gives the model, the penalty and the constraints."""
    return lambda build: CASES.setdefault(build.__name__, (build, size, finer, order))


def lagrange(domain, degree=1, *shape):
    return fem.functionspace(domain, ("Lagrange", degree, shape))


def hill(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def moving(x, t):
    return np.sin(np.pi * t) * np.sin(2 * np.pi * x[0]) + t * x[0]


def elliptic(cells, **options):
    V = lagrange(cube(2, cells))
    return mb.Elliptic(mb.diffusion(V), **{"target": wave, "bcs": mb.dirichlet(V)} | options)


def heat(cells, steps, **options):
    V = lagrange(cube(1, cells))
    defaults = {"bcs": mb.dirichlet(V), "target": None if "final_target" in options else moving}
    return mb.Parabolic(mb.diffusion(V, 0.1), end_time=1, steps=steps, **defaults | options)


@case(20)
def ceiling(n):
    return elliptic(n, target=hill), mb.Quadratic(1e-4), mb.StateBounds(upper=0.6)


@case(20)
def ceiling_multibang(n):
    return elliptic(n, target=hill), FIVE, mb.StateBounds(upper=lambda x: 0.5 + 0.2 * x[0])


@case(20)
def budget(n):
    return (
        elliptic(n, target=hill),
        mb.Quadratic(1e-3, 0, 12),
        mb.Budget(upper=4, weight=lambda x: 1 + x[0] ** 2),
    )


@case(20)
def bounds(n):
    return elliptic(n, target=hill), mb.Quadratic(1e-4, -1, lambda x: 5 + 10 * np.sin(3 * x[0])), ()


@case(20)
def sensors(n):
    return (
        elliptic(
            n, target=[1, 0, 0.5], observation=mb.Sensors([[0.25, 0.25], [0.5, 0.5], [0.75, 0.25]])
        ),
        mb.Quadratic(1e-2),
        (),
    )


@case(20)
def parts(n):
    return (
        elliptic(
            n,
            control=lambda x: x[0] <= 0.5 + 1e-9,
            observation=lambda x: x[1] >= 0.5 - 1e-9,
            weight=lambda x: 1 + np.sin(5 * x[0]) ** 2,
        ),
        mb.L1(1e-3, -30, 30, alpha=1e-4),
        (),
    )


@case(20)
def strips(n):
    return (
        elliptic(
            n, control=mb.Strips([lambda x: x[1] <= 0.25 + 1e-9, lambda x: x[1] >= 0.75 - 1e-9], 7)
        ),
        mb.Switching(1e-3, 1e-3),
        (),
    )


@case(20)
def dolfinx_condition(n):
    m = cube(2, n)
    V = lagrange(m)
    d = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 0))
    return (
        mb.Elliptic(
            mb.diffusion(V), target=wave, bcs=fem.dirichletbc(0.3, d, V), observation=mb.boundary(m)
        ),
        mb.Sparse(1e-3, 1e-3),
        (),
    )


@case(20, 4, 1)
def region(n):
    m = cube(2, n)
    V = lagrange(m)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return (
        mb.Stationary(
            (dot(grad(y), grad(v)) + y**3 * v - u * v) * dx,
            y,
            u,
            target=hill,
            bcs=mb.dirichlet(V),
            control=lambda x: x[0] <= 0.5 + 1e-9,
        ),
        mb.Quadratic(1e-3),
        (),
    )


@case(20)
def robin(n):
    m = cube(2, n)
    V = lagrange(m)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return (
        mb.Stationary(
            dot(grad(y), grad(v)) * dx + (y + y**3 - u) * v * ds,
            y,
            u,
            target=lambda x: x[0] ** 2 + wave(x),
            control=mb.boundary(m),
        ),
        mb.Quadratic(1e-2, -1, 2),
        (),
    )


@case(20)
def gradient(n):
    m = cube(2, n)
    V = lagrange(m)
    y, u, v = fem.Function(V), fem.Function(fem.functionspace(m, ("DG", 0))), ufl.TestFunction(V)
    return (
        mb.Stationary(
            (dot(grad(y), grad(v)) - u * v) * dx,
            y,
            u,
            observed=grad(y),
            target=lambda x: [wave(x), hill(x)],
            bcs=mb.dirichlet(V),
        ),
        mb.Multibang([-4, 0, 4], 1e-2),
        (),
    )


@case(8)
def stokes(n):
    m = cube(2, n)
    e = basix.ufl.element
    V = fem.functionspace(
        m, basix.ufl.mixed_element([e("P", "triangle", 2, shape=(2,)), e("P", "triangle", 1)])
    )
    y, u = fem.Function(V), fem.Function(lagrange(m, 2, 2))
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(V)
    F = (
        0.1 * inner(grad(w), grad(v)) + dot(grad(w) * w, v) - p * div(v) - q * div(w) - dot(u, v)
    ) * dx
    return (
        mb.Stationary(
            F,
            y,
            u,
            observed=w,
            target=lambda x: [wave(x), hill(x)],
            bcs=mb.dirichlet(V, component=0),
        ),
        mb.Quadratic(1e-2),
        (),
    )


@case(12)
def mixed(n):
    m = cube(2, n)
    e = basix.ufl.element
    V = fem.functionspace(
        m, basix.ufl.mixed_element([e("RT", "triangle", 1), e("DG", "triangle", 0)])
    )
    y, u = fem.Function(V), fem.Function(fem.functionspace(m, ("DG", 0)))
    (w, p), (v, q) = ufl.split(y), ufl.TestFunctions(V)
    return (
        mb.Stationary(
            (dot(w, v) + p * div(v) + q * div(w) + u * q) * dx, y, u, observed=p, target=wave
        ),
        mb.Quadratic(1e-3),
        (),
    )


@case(16)
def stiff(n):
    V = lagrange(cube(2, n), 1, 2)
    return (
        mb.Elliptic(
            mb.elasticity(V, 1, 0.49), target=lambda x: [wave(x), hill(x)], bcs=mb.dirichlet(V)
        ),
        mb.Quadratic(1e-4),
        (),
    )


@case(32)
def periodic(n):
    V = lagrange(cube(2, n))
    return (
        mb.Periodic(
            mb.diffusion(V),
            target={0: hill, 1: (wave, hill)},
            period=1,
            bcs=mb.dirichlet(V, value=lambda x: x[0] ** 2),
        ),
        mb.Quadratic(1e-4, -20, 20),
        (),
    )


@case(16)
def periodic_h1(n):
    V = lagrange(cube(2, n))
    return (
        mb.Periodic(
            mb.diffusion(V),
            target={1: (wave, hill)},
            source={1: (0, wave)},
            period=1,
            observe_gradient=True,
            bcs=mb.dirichlet(V),
        ),
        mb.Quadratic(1e-2),
        (),
    )


@case(16)
def collocated(n):
    V = lagrange(cube(1, 2 * n))
    return (
        mb.Periodic(
            mb.diffusion(V, 0.1),
            target=lambda x, t: np.sin(np.pi * x[0]) * np.exp(np.sin(2 * np.pi * t)),
            period=1,
            collocation=n,
            bcs=mb.dirichlet(V),
        ),
        mb.Multibang([-5, 0, 5], 1e-2),
        (),
    )


@case(4, 8, 1)
def square_wave(n):
    V = lagrange(cube(1, 16 * n))
    return (
        mb.Periodic(
            mb.diffusion(V, 0.1),
            target=lambda x, t: np.sin(np.pi * x[0]) * (t < 0.5),
            period=1,
            modes=n,
            bcs=mb.dirichlet(V),
        ),
        mb.Quadratic(1e-2),
        (),
    )


@case(16, 8, 1)
def euler_multibang(n):
    return heat(128, n), mb.Multibang([-5, 0, 5], 1e-2), ()


@case(16, 8, 2)
def trapezoids_multibang(n):
    return heat(128, n, scheme=TRAPEZOIDS), mb.Multibang([-5, 0, 5], 1e-2), ()


@case(16, 8, 1)
def euler_small(n):
    return heat(128, n), mb.Quadratic(1e-5), ()


@case(16, 8, 1)
def euler_switch(n):
    return heat(128, n, control=ENDS), mb.MultiSwitching(1e-3), ()


@case(16, 8, 2)
def trapezoids_switch(n):
    return heat(128, n, control=ENDS, scheme=TRAPEZOIDS), mb.MultiSwitching(1e-3), ()


@case(16, 8, 1)
def euler_final(n):
    return (
        heat(
            128,
            n,
            final_target=lambda x: np.sin(np.pi * x[0]),
            initial=lambda x: np.sin(3 * np.pi * x[0]),
            control=ENDS,
        ),
        mb.Quadratic(1e-3, 0, 10),
        (),
    )


@case(16, 8, 1)
def euler_limit(n):
    return heat(64, n, control=ENDS), mb.Quadratic(1e-3), mb.StateBounds(upper=0.6)


@case(16, 8, 1)
def euler_dirichlet(n):
    return heat(64, n, control=mb.DirichletControl(), bcs=()), mb.Quadratic(1e-2), ()


@case(16, 8, 1)
def euler_steady(n):
    return heat(128, n, steady_control=True), mb.Quadratic(1e-2), ()


@case(16, 8, 1)
def euler_sensors(n):
    return heat(64, n, observation=mb.Sensors([0.25, 0.75]), control=ENDS), mb.Quadratic(1e-2), ()


@case(16, 8, 2)
def trapezoids_moving(n):
    V = lagrange(cube(1, 128))
    a = mb.Actuators([lambda x, t: np.exp(-50 * (x[0] - 0.2 - 0.6 * t) ** 2)])
    return (
        mb.Parabolic(
            mb.diffusion(V, 0.1),
            target=moving,
            end_time=1,
            steps=n,
            control=a,
            bcs=mb.dirichlet(V, value=lambda x, t: x[0] * np.sin(3 * t)),
            scheme=TRAPEZOIDS,
        ),
        mb.Quadratic(1e-2),
        (),
    )


def ode(n, **options):
    m = cube(1, 1)
    R = fem.functionspace(m, basix.ufl.real_element("interval", (2,)))
    y, v = fem.Function(R), ufl.TestFunction(R)
    u = fem.Function(fem.functionspace(m, basix.ufl.real_element("interval", ())))
    y.x.array[:] = [0.5, 0.7][: len(y.x.array)]
    F = (
        -dot(
            ufl.as_vector(
                [y[0] - y[0] * y[1] - 0.4 * y[0] * u, -y[1] + y[0] * y[1] - 0.2 * y[1] * u]
            ),
            v,
        )
        * dx
    )
    return mb.Transient(F, y, u, target=[1, 1], end_time=12, steps=n, **options)


@case(60, 8, 2)
def fishing(n):
    return ode(n, scheme=TRAPEZOIDS), mb.Multibang([0, 1], 0), ()


@case(120, 8, 1)
def fishing_by_euler(n):
    return (
        ode(
            n,
        ),
        mb.Quadratic(0.1, 0, 1),
        (),
    )


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_the_estimate_is_near_the_error(name):
    build, size, finer, order = CASES[name]

    def solved(n):
        model, penalty, constraints = build(n)
        return mb.solve(model, penalty, constraints=constraints, verbose=False)

    result, middle, fine = (solved(n) for n in (size, size * finer // 2, size * finer))
    error = fine.objective + (fine.objective - middle.objective) / (2**order - 1) - result.objective
    estimate = result.estimate()
    keeps_its_mesh = name.startswith(("euler", "trapezoids"))
    lower, upper = (0.7, 1.6) if estimate.absolute_time else (0.8, 1.25)
    assert lower <= (estimate.time if keeps_its_mesh else estimate.error) / error <= upper
