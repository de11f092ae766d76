"""Runs the command or a demo, and some ranks ask for too much memory when they call a function.

Arguments: MODULE:FUNCTION, the ranks as digits, "numpy" or "petsc", the program and its arguments.
"""

import runpy
import sys
from importlib import import_module

import mbcontrol  # noqa: F401  (it loads MPI)
from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

place, ranks, library, *sys.argv = sys.argv[1:]
module, name = place.split(":")


def allocate(*_, **__):
    if library == "numpy":
        np.empty(2**55)
    PETSc.Mat().createDense((2**28, 2**28), comm=PETSc.COMM_SELF).setUp()


if str(MPI.COMM_WORLD.rank) in ranks:
    setattr(import_module(module), name, allocate)
if sys.argv[0] == "mbcontrol":
    runpy.run_module("mbcontrol", run_name="__main__")
else:
    sys.path.insert(0, sys.argv[0].rpartition("/")[0])
    runpy.run_path(sys.argv[0], run_name="__main__")
