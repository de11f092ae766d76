"""Problems whose data or mesh could be misread on several ranks; prints what each one gives.

With a folder that holds a checkpoint, the solve on a submesh resumes from it.
"""

import json
import sys
from pathlib import Path

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

world, found = MPI.COMM_WORLD, {}
CHEAP, LEVELS = mb.Quadratic(1e-3, None, None), mb.Multibang([0, 0.5, 1], 1e-2)


def linear(domain):
    return fem.functionspace(domain, ("Lagrange", 1))


def elliptic(V, conductivity=1.0, **options):
    a = mb.diffusion(V, conductivity, reaction=1.0)
    return mb.Elliptic(a, **{"target": lambda x: x[0] * np.sin(3 * x[1])} | options)


def optimum(V, **options):
    return mb.solve(elliptic(V, **options), CHEAP, solver="reduced", verbose=False).objective


def stale(function):
    function.x.array[function.function_space.dofmap.index_map.size_local :] = -7
    return function


def message(attempt):
    try:
        attempt()
    except mb.InputError as error:
        return world.allgather(str(error))


square = mesh.create_unit_square(world, 6, 6)
V, cells = linear(square), fem.functionspace(square, ("DG", 0))
step, slope = fem.Function(cells), fem.Function(V)
step.interpolate(lambda x: 1.0 * (x[0] + 0.4 * x[1] > 0.6))
slope.interpolate(lambda x: 1 + x[0])
found["jumping target"] = optimum(V, target=stale(step))
found["jumping boundary"] = optimum(V, bcs=[mb.dirichlet(V, value=stale(step))])
found["stale coefficient"] = optimum(V, conductivity=stale(slope))

# Each node of the boundary is listed by one rank, which need not own it.
lone = fem.locate_dofs_geometrical(V, lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]) < 1e-9)
names = V.dofmap.index_map.local_to_global(lone)
later = np.concatenate([[], *world.allgather(names)[world.rank + 1 :]])
found["lone condition"] = optimum(V, bcs=[fem.dirichletbc(0.5, lone[~np.isin(names, later)], V)])

square.topology.create_entities(1)
bare = mesh.create_unit_square(world, 6, 6, ghost_mode=mesh.GhostMode.none)
for name, domain in {"ghosts": square, "none": bare, "refined": mesh.refine(square)[0]}.items():
    facets = mesh.locate_entities(domain, 1, lambda x: x[0] >= 0.49)
    owned = facets[facets < domain.topology.index_map(1).size_local]
    tags = mesh.meshtags(domain, 1, owned, 3)
    for kind in ("ds", "dS"):
        part = ufl.Measure(kind, domain, subdomain_data=tags)(3)
        found[f"{kind}, {name}"] = optimum(linear(domain), control=part, observation=(tags, 3))
    found[f"length, {name}"] = mb.Region(domain, 1, np.tile(owned[::-1], 2)).measure()

half = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] <= 0.51))[0]
model, path = elliptic(linear(half)), Path(sys.argv[1]) / "submesh"
resume = world.bcast(path.exists())
result = mb.solve(model, LEVELS, checkpoint=path, resume=resume, verbose=False)
found["submesh"], found["rounded"] = result.objective, result.round().objective
smooth = mb.solve(model, LEVELS, total_variation=1e-4, rtol=1e-2, verbose=False)

if world.size == 1:
    print(json.dumps({"same": found, "variation": [smooth.objective, smooth.gap]}))
    sys.exit()

W = linear(bare)
across = ufl.avg(ufl.TestFunction(W)) * ufl.dS
faulty = mb.Region(square, 2, [0, 10**6 * (world.rank == 1)])
messages = {
    "no ghost cells": message(lambda: elliptic(W, load=across)),
    "local indices": message(lambda: elliptic(V, control=faulty)),
    "NaN": message(lambda: elliptic(V, target=np.nan if world.rank == 1 else 0)),
}


def spare_communicators():
    copies = []
    try:
        while len(copies) < 5000:
            copies.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for copy in copies:
        copy.Free()
    return len(copies)


def sweep():
    """What a user may keep: models, conditions, results, and their fields at some time."""
    bcs = [mb.dirichlet(V, value=step)]
    stationary = mb.solve(elliptic(V, bcs=bcs), CHEAP, solver="reduced", verbose=False)
    a = mb.diffusion(V, reaction=1.0)
    timed = mb.solve(mb.Parabolic(a, target=1.0, end_time=1, steps=2), CHEAP, verbose=False)
    return bcs, stationary, timed, timed.state(0.3), timed.control[1]


kept, spare = [], []
for _ in range(2):
    kept.append(sweep())
    spare.append(spare_communicators())
if world.rank == 0:
    assert kept[0][1].control.x.array.any()  # one rank alone may read a result
    report = {"variation": [smooth.objective, smooth.gap], "messages": messages, "spare": spare}
    print(json.dumps({"same": found, **report}))
