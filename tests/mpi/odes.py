"""Prints the objectives of systems of ODEs on a mesh that all ranks share."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import mbcontrol as mb
from mbcontrol.operators.residual_steps import ResidualSteps
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import mesh
from ode_systems import ON_RANKS, outcome, unknowns

comm, marches, march = MPI.COMM_WORLD, [], ResidualSteps._march
ResidualSteps._march = lambda *arguments: marches.append(1) or march(*arguments)
found = {name: outcome(name, comm) for name in ON_RANKS}

# Each rank has cells, and so nodes of what is observed.
y, u, v = unknowns(0.5, grid=mesh.create_unit_interval(comm, 9))
F = (y**2 - u) * v * ufl.dx
with mb.Transient(F, y, u, target=0.8, end_time=1, steps=5) as model:
    found["cells"] = [mb.solve(model, mb.Quadratic(0.01), verbose=False).objective]

try:
    mb.Transient(-(y**2 + u) * v * ufl.dx, y, u, target=0.8, end_time=4, steps=40).simulate()
except mb.InputError as error:
    found["errors"] = comm.gather(str(error))
found["marches"] = int(np.sum(comm.allgather(len(marches))))
if comm.rank == 0:
    print(json.dumps(found))
