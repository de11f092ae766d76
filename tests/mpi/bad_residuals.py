"""Faulty residuals; prints every rank's message under the words that it must hold."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import mbcontrol as mb
from mpi4py import MPI
import ufl
from dolfinx import fem
from equations import flow, square, unknowns
from ufl import dx, grad, inner

world = MPI.COMM_WORLD
grid = square(4, world)
y, u, v = unknowns(grid)
V, laplace = y.function_space, inner(grad(y), grad(v)) * dx
cubic = {"F": laplace + (y**3 - u) * v * dx, "y": y, "u": u, "target": 1.0, "bcs": mb.dirichlet(V)}
quadratic = fem.Function(fem.functionspace(grid, ("Lagrange", 2)))
F, w, force, setting = flow(comm=world, inertia=False)
stokes = {"F": F, "y": w, "u": force, **setting}
inflow = mb.dirichlet(w.function_space.sub(0), value=lambda x: [x[0], 0])
FAULTS = {
    "does not depend on u": cubic | {"F": laplace - v * dx},
    "another space": cubic | {"bcs": mb.dirichlet(quadratic.function_space)},
    "at the starting control": cubic | {"F": laplace - (u + 20 * ufl.exp(y)) * v * dx},
    "residual is NaN": cubic | {"F": laplace - (u + ufl.ln(y - 1)) * v * dx},
    "in place of a trial function": cubic | {"F": mb.diffusion(V)},
    "is no valid form": cubic | {"F": laplace - u * v * dx + u * v * ufl.dS},
    "nothing holds": cubic | {"F": laplace - u * v * dx, "bcs": None},
    "no target to track": cubic | {"target": None, "observed": y, "objective": y * dx},
    "give a target": cubic | {"target": None},
    "must not depend on time": cubic | {"bcs": mb.dirichlet(V, value=lambda x, t: t)},
    "only up to a constant": stokes | {"observed": None, "target": 0},
    "more flow in than out": stokes | {"bcs": inflow},
    "use ufl.split(y)": stokes | {"observed": w.sub(0)},
    "must have (2,)": stokes | {"target": 1.0},
}


def message(arguments):
    try:
        mb.solve(mb.Stationary(**arguments), mb.Quadratic(1.0), verbose=False)
    except mb.InputError as error:
        return str(error)


messages = {wanted: world.allgather(message(arguments)) for wanted, arguments in FAULTS.items()}
if world.rank == 0:
    print(json.dumps(messages))
