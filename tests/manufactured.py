"""Continuous problems whose optimum is known, because their data are made from it.

With L = J + (A y − f − B u, p), any y and p are optimal for z = y + A* p, for the control that
minimises g(u) − (B* p) u, and for f = A y − B u.
"""

from typing import NamedTuple

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, div, dot, dx, grad, pi, sin

ALPHA = 1e-2


class Known(NamedTuple):
    model: mb.Model
    penalty: mb.Penalty | None
    optimum: float
    constraints: tuple = ()

    def solved(self):
        return mb.solve(self.model, self.penalty, constraints=self.constraints, verbose=False)

    def effectivity(self):
        """The estimate over the error, and the estimate."""
        result = self.solved()
        estimate = result.estimate()
        return estimate.error / (self.optimum - result.objective), estimate


def cube(dimension, cells, comm=MPI.COMM_WORLD):
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    return make[dimension - 1](comm, *[cells] * dimension)


def integral(function, dimension):
    """Over the unit cube, by Gauss's rule on many pieces, since the integrand may have kinks."""
    pieces = {1: 2000, 2: 200, 3: 40}[dimension]
    nodes, weights = np.polynomial.legendre.leggauss(3)
    line = ((np.arange(pieces)[:, None] + (nodes + 1) / 2) / pieces).ravel()
    values = function(np.array(np.meshgrid(*[line] * dimension, indexing="ij")))
    for _ in range(dimension):
        values = values @ np.tile(weights, pieces) / (2 * pieces)
    return float(values)


def bump(x, sine=np.sin):
    found = 1
    for k in range(len(x)):
        found = found * sine(pi * x[k])
    return found


def clip(value, lower, upper):
    return ufl.max_value(lower, ufl.min_value(upper, value))


def distributed(domain, *, speed=0.0, degree=1):
    """−Δy + b·∇y = f + u with −1 ≤ u ≤ 3, which is at its bound in the middle."""
    V, x = fem.functionspace(domain, ("Lagrange", degree)), ufl.SpatialCoordinate(domain)
    dimension, v = len(x), ufl.TestFunction(V)
    y, p, b = bump(x, sin) * x[0], 0.05 * bump(x, sin), fem.Constant(domain, float(speed))
    load = (-div(grad(y)) + b * y.dx(0) - clip(p / ALPHA, -1, 3)) * v * dx(degree=6)
    a = mb.diffusion(V) + b * ufl.TrialFunction(V).dx(0) * v * dx
    target = y - div(grad(p)) - b * p.dx(0)

    def density(x):
        drift = speed * pi * np.cos(pi * x[0]) * bump(x[1:])
        misfit = 0.05 * (dimension * pi**2 * bump(x) - drift)
        return misfit**2 / 2 + ALPHA / 2 * np.minimum(0.05 * bump(x) / ALPHA, 3) ** 2

    model = mb.Elliptic(a, target=target, load=load, bcs=mb.dirichlet(V))
    return Known(model, mb.Quadratic(ALPHA, -1, 3), integral(density, dimension))


def flux(domain):
    """−Δy + y = f, with the flux g + u through the side x = 0, and |u| ≤ 2."""
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    side, v = mb.boundary(domain, lambda x: np.isclose(x[0], 0)), ufl.TestFunction(V)
    y, p = cos(pi * x[0]) * cos(pi * x[1]), 0.03 * cos(pi * x[0]) * cos(pi * x[1])
    load = [(y - div(grad(y))) * v * dx(degree=6), side.integral(-clip(p / ALPHA, -2, 2) * v)]
    a = mb.diffusion(V, reaction=1.0)
    model = mb.Elliptic(a, target=y + p - div(grad(p)), load=load, control=side)
    cost = integral(lambda s: ALPHA / 2 * np.clip(3 * np.cos(pi * s[0]), -2, 2) ** 2, 1)
    return Known(model, mb.Quadratic(ALPHA, -2, 2), (0.03 * (1 + 2 * pi**2)) ** 2 / 8 + cost)


def boundary_values(domain):
    """−Δy = f, with y = u on the side x = 0, where α u = ∂ₓp. The other sides have data."""
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    p = 0.01 * bump(x, sin)
    y = pi * sin(pi * x[1]) * (1 + x[0]) + x[0] * x[1] ** 2
    fixed = mb.dirichlet(V, lambda x: (x[0] > 1 - 1e-9) | (np.abs(x[1] - 0.5) > 0.5 - 1e-9), y)
    model = mb.Elliptic(
        mb.diffusion(V),
        target=y - div(grad(p)),
        load=-div(grad(y)) * ufl.TestFunction(V) * dx(degree=6),
        bcs=fixed,
        control=mb.DirichletControl(lambda x: np.isclose(x[0], 0)),
    )
    return Known(model, mb.Quadratic(ALPHA), (0.02 * pi**2) ** 2 / 8 + ALPHA * pi**2 / 4)


def actuators(domain):
    """The halves of the square, left and right, have a heater each."""
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    y, p, v = bump(x, sin) * x[0], 0.05 * bump(x, sin), ufl.TestFunction(V)
    u = 0.05 * 2 / pi**2 / ALPHA
    halves = mb.Actuators([lambda x: x[0] <= 0.5, lambda x: x[0] >= 0.5])
    load = (-div(grad(y)) - u) * v * dx(degree=6)
    model = mb.Elliptic(
        mb.diffusion(V), target=y - div(grad(p)), load=load, bcs=mb.dirichlet(V), control=halves
    )
    return Known(model, mb.Quadratic(ALPHA), (0.1 * pi**2) ** 2 / 8 + ALPHA * u**2)


def quasilinear(domain, *, penalised=True):
    """−div((1 + y²)∇y) = f + u with a control on each cell, whose cost may be in the objective."""
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    y, u = fem.Function(V), fem.Function(fem.functionspace(domain, ("DG", 0)))
    best, p, v = bump(x, sin), 0.05 * bump(x, sin), ufl.TestFunction(V)
    f = -div((1 + best**2) * grad(best)) - p / ALPHA
    F = ((1 + y**2) * dot(grad(y), grad(v)) - (f + u) * v) * dx(degree=4)
    cost = None if penalised else ALPHA / 2 * u**2 * dx
    target = best - (1 + best**2) * div(grad(p))
    model = mb.Stationary(F, y, u, target=target, bcs=mb.dirichlet(V), objective=cost)
    misfit = integral(lambda x: (0.1 * pi**2 * (1 + bump(x) ** 2) * bump(x)) ** 2 / 2, 2)
    return Known(model, mb.Quadratic(ALPHA) if penalised else None, misfit + 0.05**2 / ALPHA / 8)


def heat(domain, steps, scheme="backward-euler", *, cubic=None):
    """∂ₜy − Δy + c y³ = f + u, with |u| ≤ 3. With a c it is a `Transient`."""
    V, x = fem.functionspace(domain, ("Lagrange", 1)), ufl.SpatialCoordinate(domain)
    time, v, c = fem.Constant(domain, 0.0), ufl.TestFunction(V), cubic or 0.0
    t, dimension = ufl.variable(time), len(x)
    best, p = bump(x, sin) * sin(2 * t), 0.05 * bump(x, sin) * cos(pi * t / 2)
    f = ufl.diff(best, t) - div(grad(best)) + c * best**3 - clip(p / ALPHA, -3, 3)
    target = best - ufl.diff(p, t) - div(grad(p)) + 3 * c * best**2 * p
    common = {"end_time": 1, "steps": steps, "scheme": scheme, "time": time, "target": target}
    common["bcs"] = mb.dirichlet(V)
    if cubic is None:
        model = mb.Parabolic(mb.diffusion(V), source=f * v * dx(degree=4), **common)
    else:
        y, u = fem.Function(V), fem.Function(V)
        F = (dot(grad(y), grad(v)) + (c * y**3 - f - u) * v) * dx(degree=4)
        model = mb.Transient(F, y, u, **common)

    def density(points):
        t, shape = points[0], bump(points[1:])
        p = 0.05 * shape * np.cos(pi * t / 2)
        rate = 0.05 * shape * pi / 2 * np.sin(pi * t / 2)
        misfit = rate + (dimension * pi**2 + 3 * c * (shape * np.sin(2 * t)) ** 2) * p
        return misfit**2 / 2 + ALPHA / 2 * np.minimum(p / ALPHA, 3) ** 2

    return Known(model, mb.Quadratic(ALPHA, -3, 3), integral(density, dimension + 1))
