"""Read each file named on the command line, and print what the ranks saw as JSON.

A file named field*.vtu holds the array `linear`, and is read as a field on the unit square.
"""

import json
import sys
import warnings
from pathlib import Path

import mbcontrol as mb
from mbcontrol.meshes import read_field
from mpi4py import MPI
import dolfinx.fem.petsc  # after this, h5py cannot be imported into the same process
import numpy as np

comm = MPI.COMM_WORLD


def midpoints(mesh, dimension, entities):
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(mesh, dimension, entities)


def extent(region):
    """The count and the summed midpoints of the owned entities, after a check of the ghosts."""
    index_map = region.mesh.topology.index_map(region.dimension)
    marks = dolfinx.la.vector(index_map)
    owned = region.entities[region.entities < index_map.size_local]
    marks.array[owned] = 1
    marks.scatter_forward()
    assert np.array_equal(np.flatnonzero(marks.array), region.entities)
    centres = midpoints(region.mesh, region.dimension, owned)
    return [comm.allreduce(len(owned)), *comm.allreduce(centres.sum(axis=0))]


def cell_order(mesh):
    """A sum that changes if the cells' original indices do."""
    owned = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    centres = midpoints(mesh, mesh.topology.dim, owned)
    return comm.allreduce(mesh.topology.original_cell_index[owned] @ centres @ [1, np.e, np.pi])


def examine(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            meshfile = mb.read_mesh(path)
        except mb.InputError as error:
            return {"errors": comm.allgather(str(error))}
    description = meshfile.describe()
    return {
        **description,
        "warnings": comm.allreduce([str(warning.message) for warning in caught]),
        "cell_order": cell_order(meshfile.mesh),
        "extents": [
            extent(meshfile.group(group["name"] or group["tag"], dimension=group["dimension"]))
            for group in description["groups"]
        ],
    }


def examine_field(path):
    space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(comm, 4, 4), ("P", 2, (2,)))
    try:
        field = read_field(path, "linear", space)
    except mb.InputError as error:
        return {"errors": comm.allgather(str(error))}
    expected = space.tabulate_dof_coordinates()[:, :2].ravel()
    return {"deviation": comm.allreduce(np.abs(field.x.array - expected).max(), MPI.MAX)}


results = {
    path.name: examine_field(path) if path.name.startswith("field") else examine(path)
    for path in map(Path, sys.argv[1:])
}
if comm.rank == 0:
    print(json.dumps(results))
