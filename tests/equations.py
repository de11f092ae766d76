"""Nonlinear, mixed and unsymmetric equations, as users would write them."""

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from basix.ufl import element, mixed_element, real_element
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

SELF = MPI.COMM_SELF
P1, DG0 = ("Lagrange", 1), ("DG", 0)


def unknowns(grid, state=P1, control=P1):
    V = fem.functionspace(grid, state)
    return fem.Function(V), fem.Function(fem.functionspace(grid, control)), ufl.TestFunction(V)


def square(cells, comm=SELF):
    return mesh.create_unit_square(comm, cells, cells)


def bump(x, t=1.0):
    return t * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def left(x):
    return np.isclose(x[0], 0)


def quasilinear(cells=6, comm=SELF, **options):
    y, u, v = unknowns(square(cells, comm), control=DG0)
    F = ((1 + y**2 + u**2 / 50) * inner(grad(y), grad(v)) + (ufl.exp(y) - 4 * u) * v) * dx
    bcs = [mb.dirichlet(y.function_space, left, 0.3)]
    return mb.Stationary(F, y, u, target=bump, bcs=bcs, **options)


def flow(cells=4, comm=SELF, inertia=True):
    """In a cavity with a moving lid, so the pressure is fixed only up to a constant."""
    pair = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    y, u, test = unknowns(square(cells, comm), mixed_element(pair), (*P1, (2,)))
    (w, p), (v, q) = ufl.split(y), ufl.split(test)
    F = (0.05 * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    if inertia:
        F += inner(grad(w) * w, v) * dx
    lid = mb.dirichlet(
        y.function_space.sub(0), value=lambda x: [4 * x[0] * (1 - x[0]) * (x[1] == 1), 0]
    )
    return F, y, u, {"target": lambda x: [0.2 - 0.4 * x[1], 0], "observed": w, "bcs": [lid]}


def navier_stokes(cells=4, comm=SELF, inertia=True):
    F, y, u, setting = flow(cells, comm, inertia)
    return mb.Stationary(F, y, u, **setting)


def rubber(cells=4, comm=SELF):
    """A neo-Hookean block, stretched by half, whose stress is tracked."""
    y, u, v = unknowns(square(cells, comm), (*P1, (2,)), (*DG0, (2,)))
    C = ufl.variable(ufl.Identity(2) + grad(y))
    energy = (inner(C, C) - 2) / 2 - ufl.ln(ufl.det(C)) + ufl.ln(ufl.det(C)) ** 2
    F = ufl.derivative(energy * dx, y, v) - inner(u, v) * dx
    V = y.function_space
    bcs = [mb.dirichlet(V, left), mb.dirichlet(V, lambda x: np.isclose(x[0], 1), [-0.4, 0.0])]
    return mb.Stationary(
        F, y, u, target=[[-1, 0.2], [0.2, 0]], observed=ufl.diff(energy, C), bcs=bcs
    )


def radiating(cells=4, comm=SELF, steps=4, **options):
    """Heat with a capacity that depends on the temperature, in an ambient that warms up."""
    grid = square(cells, comm)
    (y, u, v), t = unknowns(grid), fem.Constant(grid, 0.0)
    y.x.array[:] = 1
    F = (0.3 * inner(grad(y), grad(v)) - u * v) * dx + (y**4 - (1 + t) ** 4) * v * ufl.ds
    bcs = [mb.dirichlet(y.function_space, left, 1 + t / 2)]
    setting = {"target": lambda x, t: 1 + 2 * bump(x, t), "time": t, "bcs": bcs, "mass": 1 + y / 4}
    return mb.Transient(F, y, u, end_time=0.5, steps=steps, **setting, **options)


def compliance(cells=6, comm=SELF):
    """The best conductor for a heated plate that is cooled on one side."""
    y, u, v = unknowns(square(cells, comm), control=DG0)
    u.x.array[:] = 1
    F = (u * inner(grad(y), grad(v)) - v) * dx
    cooled = mb.dirichlet(y.function_space, lambda x: left(x) & (x[1] < 0.51))
    return mb.Stationary(F, y, u, objective=y * dx, bcs=[cooled])


def on_submesh(cells=6, comm=SELF):
    """A flux that is constant on each facet of the right side."""
    grid = square(cells, comm)
    facets = mb.boundary(grid, lambda x: np.isclose(x[0], 1))
    side = mesh.create_submesh(grid, 1, facets.entities)[0]
    y, _, v = unknowns(grid)
    u = fem.Function(fem.functionspace(side, DG0))
    F = (inner(grad(y), grad(v)) + (y + y**3) * v) * dx + facets.integral(-u * v)
    return mb.Stationary(F, y, u, target=lambda x: x[0] * x[1])


def channel(comm=SELF, is_affine=True):
    """The flow (1 + t) x₂ (1 − x₂), with the pressure −2 (1 + t) x₁, by Crank–Nicolson."""
    F, y, u, _ = flow(2, comm, inertia=not is_affine)
    W, (w, _), (v, _) = y.function_space, ufl.split(y), ufl.split(*F.arguments())
    t, x = fem.Constant(W.mesh, 0.0), ufl.SpatialCoordinate(W.mesh)
    profile = ufl.as_vector([x[1] * (1 - x[1]), 0])
    y.sub(0).interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]))
    setting = {"end_time": 1.0, "steps": 4, "scheme": "crank-nicolson", "time": t}
    setting["bcs"] = mb.dirichlet(W.sub(0), value=(1 + t) * profile)
    setting["mass"] = inner(ufl.TrialFunctions(W)[0], v) * dx
    return F + (0.95 * inner(grad(w), grad(v)) - inner(profile, v)) * dx, y, u, setting


def darcy(cells=3, is_affine=True, source=0.0):
    """div s = u in a closed box."""
    pair = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    y, u, test = unknowns(square(cells), pair, DG0)
    (s, p), (v, q), u.x.array[:] = ufl.split(y), ufl.split(test), source
    F = ((1 if is_affine else 1 + inner(s, s)) * inner(s, v) - p * div(v) + (div(s) - u) * q) * dx
    walls = mb.dirichlet(y.function_space.sub(0))
    return mb.Stationary(F, y, u, bcs=walls, observed=s, target=lambda x: [bump(x), 0])


def wall_flux(dimension, comm=SELF, is_tracked=True):
    create = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    grid = create[dimension - 1](comm, *[3] * dimension)
    (y, u, v), x = unknowns(grid, control=DG0), ufl.SpatialCoordinate(grid)
    F = (inner(grad(y), grad(v)) + (y**3 - u) * v) * dx
    flux, z = ufl.dot(grad(y), ufl.FacetNormal(grid)), -1 - x[dimension - 1] ** 2
    goal = {"observed": flux, "observation": ufl.ds, "weight": 1 + x[0]}
    goal["target"] = lambda x: -1 - x[dimension - 1] ** 2
    if not is_tracked:
        goal = {"objective": (1 + x[0]) * (flux - z) ** 2 / 2 * ufl.ds}
    return mb.Stationary(F, y, u, bcs=mb.dirichlet(y.function_space), **goal)


def on_half(comm=SELF):
    """The conductivity and the target belong to the whole mesh."""
    grid = square(4, comm)
    half = mesh.create_submesh(grid, 2, mesh.locate_entities(grid, 2, lambda x: x[0] > 0.49))[0]
    (y, u, v), k = unknowns(half), fem.Function(fem.functionspace(grid, P1))
    k.interpolate(lambda x: 1 + x[0])
    F = (k * inner(grad(y), grad(v)) + (y - u) * v) * dx(domain=half)
    return mb.Stationary(F, y, u, target=k - ufl.SpatialCoordinate(half)[0])


def inflow(comm=SELF):
    F, y, u, setting = flow(4, comm)
    walls = mb.dirichlet(y.function_space.sub(0), lambda x: (x[1] == 0) | (x[1] == 1))
    return mb.Stationary(F, y, u, **setting | {"bcs": walls, "control": mb.DirichletControl(left)})


def strain_gauges(comm=SELF):
    y, u, v = unknowns(square(3, comm), control=DG0)
    gauges = mb.Sensors([(i / 3, j / 3) for i in range(4) for j in (1, 2)])
    setting = {"observation": gauges, "target": 1.0, "bcs": mb.dirichlet(y.function_space)}
    return mb.Stationary((inner(grad(y), grad(v)) - u * v) * dx, y, u, observed=y.dx(0), **setting)


def leaky_lid(comm=SELF):
    F, y, u, setting = flow(4, comm, inertia=False)
    lid = mb.dirichlet(y.function_space.sub(0), value=lambda x: [(x[1] == 1) * (x[0] > 0), 0])
    return mb.Stationary(F, y, u, **setting | {"bcs": lid})


def pressure_drop(comm=SELF):
    F, y, u, setting = channel(comm)
    return mb.Transient(F, y, u, observed=ufl.split(y)[1].dx(0), target=0.0, **setting)


def thermostat(comm=SELF):
    """One temperature of the wall, against a source that has been measured."""
    y, u, v = unknowns(square(3, comm), control=real_element("triangle", ()))
    g = fem.Function(y.function_space)
    setting = {"control": mb.DirichletControl(left), "data": {g: bump}, "end_time": 1, "steps": 3}
    return mb.Transient((inner(grad(y), grad(v)) - g * v) * dx, y, u, target=g + 1, **setting)


# Those whose reading could depend on the ranks, each with a penalty.
COMBINED = {
    "inflow": (inflow, mb.Quadratic(1e-2)),
    "wall flux": (lambda comm=SELF: wall_flux(3, comm), mb.Quadratic(1e-3)),
    "half": (on_half, mb.Quadratic(1.0)),
    "strain gauges": (strain_gauges, mb.Quadratic(1e-3)),
    "leaky lid": (leaky_lid, mb.Quadratic(1e-2)),
    "pressure drop": (pressure_drop, mb.Quadratic(1.0)),
    "thermostat": (thermostat, mb.Quadratic(1e-2, 0, 1.2)),
}

# Each with a penalty, and a control at which its state exists.
EXAMPLES = {
    "quasilinear": (quasilinear, mb.Multibang([-1, 0, 2], 1e-3), 0.3),
    "navier-stokes": (navier_stokes, mb.Quadratic(1e-2, -0.3, 0.3), 0.1),
    "stokes": (
        lambda **k: navier_stokes(inertia=False, **k),
        mb.Multibang(mb.radial_set(4, 1.0), 1e-3),
        0,
    ),
    "rubber": (rubber, mb.L1(1e-3, -1, 1, alpha=1e-2), 0.1),
    "radiating": (
        lambda **k: radiating(scheme="crank-nicolson", **k),
        mb.Multibang([0, 4, 8], 1e-3),
        0.5,
    ),
    "steady source": (
        lambda **k: radiating(steady_control=True, **k),
        mb.Quadratic(1e-3, 0, 6),
        0.5,
    ),
    "compliance": (compliance, mb.Multibang([1, 2, 4], 0.05), 1.5),
    "submesh": (on_submesh, mb.Quadratic(1e-3), 0.2),
}
