"""A form for which UFL raises something that is no Exception. Prints each rank's error."""

import json

import mbcontrol as mb
from mbcontrol.fem.compilation import compile_form
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
message = None
try:
    compile_form([[None, y * y * v * ufl.dx]], comm)
except mb.InputError as error:
    message = str(error)
messages = comm.gather(message)
if comm.rank == 0:
    print(json.dumps(messages))
