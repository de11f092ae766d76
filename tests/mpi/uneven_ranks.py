"""Solve where some rank owns no control point or no cell, on several communicators."""

import json

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh

world = MPI.COMM_WORLD
penalty = mb.Multibang([-30, 0, 10, 40], 1e-5)


def corner_control(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 12, 12), ("Lagrange", 1))
    return mb.Elliptic(
        mb.diffusion(V),
        target=lambda x: np.sin(9 * x[0]) / 20,
        bcs=[mb.dirichlet(V)],
        control=lambda x: (x[0] < 0.26) & (x[1] < 0.26),
    )


def two_cells(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 1, 1), ("Lagrange", 1))
    return mb.Elliptic(mb.diffusion(V, reaction=1.0), target=lambda x: 5 * x[0])


objectives = []
for build in (corner_control, two_cells):
    mine = [
        mb.solve(build(comm), penalty, solver=solver, verbose=False).objective
        for comm in (MPI.COMM_SELF, world, world.Split(world.rank // 2))
        for solver in ("minres", "reduced")
    ]
    objectives.append(world.allreduce(mine))
points = world.allgather(len(corner_control(world).weights))
cells = world.allgather(mesh.create_unit_square(world, 1, 1).topology.index_map(2).size_local)
if world.rank == 0:
    print(json.dumps({"objectives": objectives, "points": points, "cells": cells}))
