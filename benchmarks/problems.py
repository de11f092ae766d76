"""The problems of the sections `combined` and `solids`."""

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from basix.ufl import element, mixed_element, real_element
from dolfinx import fem, mesh

LUMPED = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
CEILING, VALUES = 0.2, [-40, -20, 0, 20, 40]
SOLID_VALUES = [-80, -40, 0, 40, 80]
TANK_LEVEL, TANK_GOAL, TANK_TIME = 2.0, 3.0, 12.0


def scalars(cells):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))


def ridge(x):
    """A target that rises to five times the ceiling."""
    return x[1] * np.sin(2 * np.pi * x[0])


def poisson(V):
    return mb.Elliptic(mb.diffusion(V), target=ridge, bcs=mb.dirichlet(V))


def reaction(V, coefficient):
    """−Δy + coefficient · y³ = u. Lumping lets a rival state the same terms node by node."""
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    source = u - fem.Constant(V.mesh, float(coefficient)) * y**3 if coefficient else u
    F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx - source * v * LUMPED
    return mb.Stationary(F, y, u, target=ridge, bcs=mb.dirichlet(V))


def tank_rates(levels, modes, sqrt):
    """Three tanks in a row. Two modes feed the first, and the third pumps from it to the last."""
    first, second, third = (sqrt(levels[k]) for k in range(3))
    bypass = modes[2] * sqrt(0.8 * levels[0])
    return [modes[0] + 2 * modes[1] - first - bypass, first - second, second - third + bypass]


def tank_misfit(levels):
    return [2 * (levels[1] - TANK_GOAL), np.sqrt(2) * (levels[2] - TANK_GOAL)]


def tanks(steps):
    interval = mesh.create_unit_interval(MPI.COMM_WORLD, 1)
    R = fem.functionspace(interval, real_element("interval", (3,)))
    levels, modes = fem.Function(R), fem.Function(R)
    levels.x.array[:] = TANK_LEVEL
    F = -ufl.dot(ufl.as_vector(tank_rates(levels, modes, ufl.sqrt)), ufl.TestFunction(R)) * ufl.dx
    goal = {"observed": ufl.as_vector(tank_misfit(levels)), "target": [0.0, 0.0]}
    grid = {"end_time": TANK_TIME, "steps": steps, "scheme": "crank-nicolson"}
    return mb.Transient(F, levels, modes, **goal, **grid)


class Flow:
    """Navier–Stokes on Taylor–Hood elements, whose velocity is to follow a vortex."""

    def __init__(self, cells):
        square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
        self.state = fem.Function(fem.functionspace(square, mixed_element(parts)))
        self.control = fem.Function(fem.functionspace(square, ("Lagrange", 1, (2,))))
        self.velocity = ufl.split(self.state)[0]
        a, b = (
            (1 - ufl.cos(0.8 * np.pi * s)) * (1 - s) ** 2 for s in ufl.SpatialCoordinate(square)
        )
        self.target = 10 * ufl.as_vector([(a * b).dx(1), -(a * b).dx(0)])

    def residual(self, test):
        """The small term in the pressure fixes its constant."""
        (w, p), (v, q) = ufl.split(self.state), ufl.split(test)
        viscous = 0.01 * ufl.inner(ufl.grad(w), ufl.grad(v))
        momentum = viscous + ufl.dot(ufl.grad(w) * w - self.control, v) - p * ufl.div(v)
        return (momentum + q * (1e-5 * p - ufl.div(w))) * ufl.dx

    def model(self):
        W = self.state.function_space
        goal = {"target": self.target, "observed": self.velocity}
        F, walls = self.residual(ufl.TestFunction(W)), mb.dirichlet(W.sub(0))
        return mb.Stationary(F, self.state, self.control, **goal, bcs=walls)


def heat_sink(cells, fraction):
    """The layout of a conductor that cools a heated square best, with a SIMP law of power 5."""
    V = scalars(cells)
    T, density, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    density.x.array[:] = fraction
    source, conductivity = 0.01, 1e-3 + 0.999 * density**5
    F = (conductivity * ufl.dot(ufl.grad(T), ufl.grad(v)) - source * v) * ufl.dx
    J = (source * T + 1e-8 * ufl.dot(ufl.grad(density), ufl.grad(density))) * ufl.dx
    sink = mb.dirichlet(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1))
    return mb.Stationary(F, T, density, objective=J, bcs=sink)


def beam(cells):
    """An elastic body that is to twist."""

    def twisted(x):
        return 0.1 * x[2] * np.array([0.5 - x[1], x[0] - 0.5, 0.1 * x[0]])

    box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 2]], [cells // 2, cells // 2, cells])
    V = fem.functionspace(box, ("Lagrange", 1, (3,)))
    clamp = mb.dirichlet(V, lambda x: np.isclose(x[2], 0))
    return mb.Elliptic(mb.elasticity(V, 20, 0.3), target=twisted, bcs=clamp)


def solid_scalars(cells):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    return fem.functionspace(cube, ("Lagrange", 1))


def solid_poisson(cells):
    def hill(x):
        return 2 * ridge(x) * np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])

    V = solid_scalars(cells)
    return mb.Elliptic(mb.diffusion(V), target=hill, bcs=mb.dirichlet(V))


def solid_cubic(cells):
    V = solid_scalars(cells)
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y**3 - u - 30) * v) * ufl.dx
    return mb.Stationary(F, y, u, target=lambda x: 2 * ridge(x), bcs=mb.dirichlet(V))
