"""Faults that only one rank can see; prints every rank's message for each."""

import json
import sys

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

world = MPI.COMM_WORLD
if sys.argv[1:] == ["uncaught"]:
    if world.rank == 1:
        raise RuntimeError("only on rank 1")
    world.Barrier()

V = fem.functionspace(mesh.create_unit_square(world, 8, 8), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
good = {"a": mb.diffusion(V), "target": 1.0, "bcs": [mb.dirichlet(V)]}
patch = fem.Function(V)
patch.x.array[:] = world.rank == 1


def fails_on_rank_1(x):
    return x[0] > 1 / (world.rank - 1)


def message(**faults):
    try:
        model = mb.Elliptic(**good | faults)
        mb.solve(model, mb.Multibang([0, 1], 1.0), verbose=False).write("/dev/null/out")
    except mb.InputError as error:
        return str(error)


messages = [
    world.allgather(message(**faults))
    for faults in (
        {"target": lambda x: np.where(x[0] + x[1] == 2, np.nan, 0)},
        {"target": fails_on_rank_1},
        {"control": fails_on_rank_1},
        {"a": good["a"] + patch * u.dx(0) * v * ufl.dx},
        {"bcs": []},
        {},
    )
]
if world.rank == 0:
    print(json.dumps(messages))
