"""Where the cells of a refined mesh lie in the first mesh, so that its regions can follow.

A set of corners of a first cell is a mask with a bit for each. A corner of a refined cell has the
mask of the smallest entity of that cell which holds it. So a refined entity lies in the first
entity of its dimension whose mask is the union of those of its corners.
"""

from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import basix
import numpy as np
from dolfinx import la
from numpy.typing import NDArray

from .handles import attached, compiled_part
from .nodes import owned_cells
from .supported import connect

_MASKS = 256  # a cell has at most eight corners


class Origin(NamedTuple):
    """For each owned cell, the global number of its first cell, and the masks of its corners."""

    mesh: Any
    cells: NDArray[np.int64]
    masks: NDArray[np.int64]


def _origins(mesh: Any) -> list[Origin]:
    """One or none."""
    return attached(mesh, "origin", list)


def set_origin(mesh: Any, origin: Origin) -> None:
    _origins(mesh).append(origin)
    refinements_of(origin.mesh)[mesh.ufl_domain().ufl_id()] = mesh


def refinements_of(mesh: Any) -> WeakValueDictionary[int, Any]:
    """By the numbers of their UFL domains."""
    return attached(mesh, "refinements", WeakValueDictionary)


def descends_from(mesh: Any, topology: Any) -> bool:
    """Whether it is a refinement of the mesh with that compiled topology."""
    origins = _origins(mesh)
    return bool(origins) and compiled_part(origins[0].mesh.topology) is topology


def refined_entities(mesh: Any, dimension: int, entities: NDArray[np.int32]) -> NDArray[np.int32]:
    """All local ones that make up those of the first mesh, which any rank may list. Collective."""
    (origin,) = _origins(mesh)
    corners = np.array(basix.topology(mesh.basix_cell())[dimension])
    old, new = (_entities_by_cell(each, dimension) for each in (origin.mesh, mesh))
    cells, places = np.nonzero(np.isin(old, entities))
    numbers = origin.mesh.topology.index_map(mesh.topology.dim).local_to_global(cells.astype("i4"))
    wanted = np.concatenate(mesh.comm.allgather(numbers * _MASKS + (1 << corners).sum(1)[places]))
    keys = origin.cells[:, None] * _MASKS + np.bitwise_or.reduce(origin.masks[:, corners], axis=2)
    counts = la.vector(mesh.topology.index_map(dimension), dtype=np.int32)
    counts.array[new[owned_cells(mesh)][np.isin(keys, wanted)]] = 1
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return np.flatnonzero(counts.array).astype(np.int32)


def _entities_by_cell(mesh: Any, dimension: int) -> NDArray[np.int32]:
    connect(mesh, dimension)
    count = len(basix.topology(mesh.basix_cell())[dimension])
    return mesh.topology.connectivity(mesh.topology.dim, dimension).array.reshape(-1, count)
