"""Solve on one new mesh after another without closing; print the communicators that are left."""

import json

import mbcontrol as mb
from mpi4py import MPI
from dolfinx import fem, mesh


def spare_communicators():
    copies = []
    try:
        while len(copies) < 5000:
            copies.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    for copy in copies:
        copy.Free()
    return len(copies)


counts = []
for _ in range(2):
    for _ in range(5):
        V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 1))
        model = mb.Elliptic(mb.diffusion(V, reaction=1.0), target=1.0)
        mb.solve(model, mb.Quadratic(1.0), verbose=False)
    counts.append(spare_communicators())
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(counts))
