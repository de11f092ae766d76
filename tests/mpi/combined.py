"""Prints the objective of each equation whose reading could depend on the ranks."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import mbcontrol as mb
from mpi4py import MPI
from equations import COMBINED

found = {}
for name, (build, penalty) in COMBINED.items():
    with build(comm=MPI.COMM_WORLD) as model:
        found[name] = mb.solve(model, penalty, verbose=False).objective
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
