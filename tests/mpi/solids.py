"""Problems in a cube for the coupled V-cycle. As a script: their optima and their iterations."""

import json
import sys

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

FIVE = mb.Multibang([-80, -40, 0, 40, 80], 1e-5)
CELLS = {"ceiling": 20}  # on ten, the ranks' borders cut up a contact set of a few nodes
CEILING, BUDGET = mb.StateBounds(upper=0.4), mb.Budget(upper=-2)


def cube(comm, cells, shape=()):
    grid = mesh.create_unit_cube(comm, cells, cells, cells)
    return fem.functionspace(grid, ("Lagrange", 1, shape))


def hill(x):
    return 2 * x[1] * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * np.sin(np.pi * x[2])


def floor(x):
    return x[2] < 1e-9


def poisson(V, **given):
    return mb.Elliptic(mb.diffusion(V), **{"target": hill, "bcs": mb.dirichlet(V)} | given)


def beam(V):
    def twisted(x):
        return 0.1 * x[2] * np.array([0.5 - x[1], x[0] - 0.5, 0.1 * x[0]])

    return mb.Elliptic(mb.elasticity(V, 20, 0.3), target=twisted, bcs=mb.dirichlet(V, floor))


def reaction(V, cubic, wind=0.0, element=("Lagrange", 1)):
    y, v = fem.Function(V), ufl.TestFunction(V)
    u = fem.Function(fem.functionspace(V.mesh, element))
    source = fem.Constant(V.mesh, wind) * y.dx(0) - u
    source += fem.Constant(V.mesh, cubic) * y**3 if cubic else 0
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + source * v) * ufl.dx
    return mb.Stationary(F, y, u, target=hill, bcs=mb.dirichlet(V))


def periodic(V):
    target = {0: hill, 1: (hill, lambda x: x[0] * x[1]), 40: (0.0, hill)}
    return mb.Periodic(mb.diffusion(V), target=target, period=1.0, bcs=mb.dirichlet(V))


def problem(name, comm, cells=8):
    """The model, the penalty and the constraints."""
    V = cube(comm, cells, (3,) if name.startswith("beam") else ())
    forces = mb.Multibang(4 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), 1e-3)
    lid = {"control": mb.boundary(V.mesh, lambda x: x[2] > 1 - 1e-9), "bcs": mb.dirichlet(V, floor)}
    heaters = mb.Actuators([lambda x: x[0] <= 0.5, lambda x: x[1] >= 0.5])
    return {
        "poisson": lambda: (poisson(V), FIVE, []),
        "beam": lambda: (beam(V), forces, []),
        "facets": lambda: (poisson(V, **lid), mb.Quadratic(1e-5, -3, 3), []),
        "part": lambda: (poisson(V, observation=lambda x: x[0] <= 0.5), FIVE, []),
        "actuators": lambda: (poisson(V, control=heaters), mb.Quadratic(1e-4, -9, 9), []),
        "cells": lambda: (reaction(V, 0, element=("DG", 0)), FIVE, []),
        "wind": lambda: (reaction(V, 0, wind=8.0), FIVE, []),
        "periodic": lambda: (periodic(V), mb.Quadratic(1e-6, -60, 60), []),
        "ceiling": lambda: (poisson(V), FIVE, [CEILING]),
        "budget": lambda: (poisson(V), FIVE, [BUDGET]),
        "both": lambda: (poisson(V), mb.Quadratic(1e-5), [CEILING, BUDGET]),
        "beam with a bound": lambda: (beam(V), forces, [mb.StateBounds(upper=0.02)]),
        "cubic": lambda: (reaction(V, 30.0, wind=4.0), FIVE, []),
        "smooth cubic": lambda: (reaction(V, 30.0), mb.Quadratic(1e-5), []),
        "cubic with both": lambda: (reaction(V, 30.0), FIVE, [CEILING, BUDGET]),
    }[name]()


def solved(name, comm, solver, cells=8):
    """The objective, and the mean iterations of a step."""
    model, penalty, constraints = problem(name, comm, cells)
    with model:
        result = mb.solve(model, penalty, constraints=constraints, solver=solver, verbose=False)
    counts = [count for entry in result.history for count in entry["krylov"]]
    return result.objective, float(np.mean(counts))


if __name__ == "__main__":
    runs = [argument.split(":") for argument in sys.argv[1:]]
    found = [solved(name, MPI.COMM_WORLD, solver, CELLS.get(name, 10)) for name, solver in runs]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
