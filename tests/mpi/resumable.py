"""resumable.py PROBLEM CHECKPOINT [resume | slowly]: a solve to interrupt or to continue."""

import json
import sys
import time

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh


def build(name, comm=MPI.COMM_WORLD, *, cells=10, alpha=1e-4, height=1.0):
    degree, shape = (
        (2, mesh.CellType.quadrilateral) if name == "heat" else (1, mesh.CellType.triangle)
    )
    V = fem.functionspace(mesh.create_unit_square(comm, cells, cells, shape), ("Lagrange", degree))
    shared = {"target": lambda x: height * np.sin(6 * x[0]) * x[1], "bcs": [mb.dirichlet(V)]}
    penalty = mb.Multibang([-30, 0, 10, 30], alpha)
    if name == "heat":
        return mb.Parabolic(mb.diffusion(V), end_time=1, steps=3, **shared), penalty, {}
    options = {"total_variation": 1e-5, "rtol": 1e-5} if name == "variation" else {}
    return mb.Elliptic(mb.diffusion(V), **shared), penalty, options


class Slow:
    """Pauses after each line of progress, so that a signal arrives in mid-run."""

    def write(self, text):
        sys.__stdout__.write(text)

    def flush(self):
        sys.__stdout__.flush()
        time.sleep(1.0)


if __name__ == "__main__":
    name, path, *how = sys.argv[1:]
    model, penalty, options = build(name)
    if how == ["slowly"]:
        sys.stdout = Slow()
    try:
        result = mb.solve(model, penalty, checkpoint=path, resume=how == ["resume"], **options)
    except mb.NotConverged as stop:
        result = stop.result
    sys.stdout = sys.__stdout__
    if model.comm.rank == 0:
        print(json.dumps({key: getattr(result, key) for key in ("objective", "status", "history")}))
