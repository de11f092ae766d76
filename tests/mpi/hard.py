"""Heat control with a large singular arc. As a script: its optimum with factors, then V-cycles."""

import json

import mbcontrol as mb
from mbcontrol.operators import sweeps
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh

# On 24 × 24 cells with 24 steps, found independently.
HEAT_OPTIMA = {1e-4: 5.0421443762e-3, 1e-6: 7.0483717355e-5}


def heat(comm, cells, steps, alpha):
    def target(x, t):
        return np.sin(np.pi * t) * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * x[1]

    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
    model = mb.Parabolic(
        mb.diffusion(V), target=target, end_time=1.0, steps=steps, bcs=[mb.dirichlet(V)]
    )
    return model, mb.Multibang([-40, -20, 0, 20, 40], alpha)


if __name__ == "__main__":
    problem, found = heat(MPI.COMM_WORLD, 6, 4, 1e-6), []
    for _ in range(2):
        result = mb.solve(*problem, verbose=False)
        found.append((result.objective, result.gap))
        sweeps.suits_factors = lambda *_: False
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
