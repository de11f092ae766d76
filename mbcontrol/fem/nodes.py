"""The nodes of a Lagrange space: their values across ranks, their places and their numbers."""

from typing import Any

import numpy as np
from dolfinx import cpp, fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from ..basics.checks import Array
from ..errors import InputError
from ..linalg.matrices import Owner
from .handles import attached, compiled_part

_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which mixes bits well
_UPWARDS = [1.0, 0.6180339887, 0.2360679775 * np.e]  # no regular mesh has two nodes at one height


def zero_vector(V: Any) -> Any:
    """A vector with ghosts. Collective.

    A new vector takes two of MPI's few communicators, whereas a copy shares them.
    """
    first = attached(V, "vector", lambda: la.vector(V.dofmap.index_map, V.dofmap.index_map_bs))
    return la.Vector(type(compiled_part(first))(compiled_part(first)))


def nodal_function(space: Any, owned: Array, name: str) -> Any:
    """The Function with these owned nodal values. Collective."""
    function = fem.Function(space, zero_vector(space), name=name)
    function.x.array[: owned.size] = owned.ravel()
    function.x.scatter_forward()
    return function


def summed(V: Any, local: Array) -> Array:
    """For each owned unknown, the sum of its values on all ranks that hold it. Collective."""
    vector = zero_vector(V)
    vector.array[:] = local
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]


def scalar_space(V: Any) -> Any:
    """The space of one component. It has V's numbering of nodes, which a new space need not."""

    def make() -> Any:
        scalar = V.ufl_element().sub_elements[0]
        if scalar.is_real:
            return fem.functionspace(V.mesh, scalar)
        element = compiled_part(fem.finiteelement(V.mesh.topology.cell_type, scalar, np.float64))
        cells = cpp.graph.AdjacencyList_int32(V.dofmap.list)
        layout = cpp.fem.create_element_dof_layout(element, [])
        dofmap = cpp.fem.DofMap(layout, V.dofmap.index_map, 1, cells, 1)
        space = cpp.fem.FunctionSpace_float64(compiled_part(V.mesh), element, dofmap)
        return fem.FunctionSpace(V.mesh, scalar, space)

    return attached(V, "scalar", make) if V.value_shape else V


def node_coordinates(V: Any) -> Array:
    """Of all local nodes; the same from each cell, and exact wherever vertices share a coordinate.

    DOLFINx's own table has round-off that depends on the partition. It would decide x > 0
    at x = 0, and make 1 / x finite there.
    """
    if not V.element.interpolation_ident:
        raise InputError("the element's unknowns are no values at points: use a Lagrange variant")
    geometry, nodes = V.mesh.geometry, V.dofmap.index_map
    shape = V.mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = shape.tabulate(0, V.element.interpolation_points)[0, :, :, 0]
    x = np.empty((nodes.size_local + nodes.num_ghosts, 3))
    if V.ufl_element().is_quadrature:  # whose points each belong to one cell
        x[V.dofmap.list] = table @ geometry.x[geometry.dofmaps[0]]
        return x
    for node, shares in zip(V.dofmap.list.T, np.rint(table * 2.0**46) / 2.0**46, strict=True):
        corners = geometry.x[geometry.dofmaps[0][:, shares != 0]]
        lowest = corners.min(axis=1)
        terms = shares[shares != 0, None] * (corners - lowest[:, None])
        x[node] = lowest + np.sort(terms, axis=1).sum(axis=1)
    return x


def owned_cells(mesh: Any) -> NDArray[np.int32]:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def cell_ids(mesh: Any) -> NDArray[np.int64]:
    """Numbers of the owned cells that do not depend on the partition. Collective.

    They are the places in the mesh's input, unless a checkpoint's have been adopted. A submesh has
    no input, so its cells are sorted.
    """
    cells = owned_cells(mesh)
    if adopted := _adopted(mesh):
        return adopted[-1]
    if len(inputs := compiled_part(mesh.topology).original_cell_indices):
        return inputs[0][cells]
    centres = np.sort(mesh.geometry.x[mesh.geometry.dofmaps[0][cells]], axis=1).mean(axis=1)
    parts, answers = mesh.comm.gather(centres), None
    if parts is not None:
        centres = np.concatenate(parts)
        ids = np.lexsort((*centres.T, (centres - centres.min(axis=0)) @ _UPWARDS)).argsort()
        answers = np.split(ids, np.cumsum([len(part) for part in parts])[:-1])
    return mesh.comm.scatter(answers)


def _adopted(mesh: Any) -> list[NDArray[np.int64]]:
    return attached(mesh, "cell ids", list)


def cell_hashes(mesh: Any) -> NDArray[np.int64]:
    """For each owned cell, a number that depends on the coordinates of its nodes alone."""
    mixed = np.zeros(len(mesh.geometry.x), dtype=np.uint64)
    for bits in (mesh.geometry.x + 0.0).view(np.uint64).T:  # the sum makes −0 positive
        mixed ^= bits
        for _ in range(2):
            mixed = (mixed ^ (mixed >> np.uint64(31))) * _ODD + _ODD
    return mixed[mesh.geometry.dofmaps[0][owned_cells(mesh)]].sum(axis=1).view(np.int64)


def adopt_cell_ids(mesh: Any, ids: NDArray[np.int64]) -> None:
    """The input of a mesh from DOLFINx's `refine` depends on the number of ranks. Collective."""
    if mesh.comm.allreduce(not np.array_equal(ids, cell_ids(mesh))):
        _adopted(mesh).append(ids)


def node_ids(V: Any) -> NDArray[np.int64]:
    """Numbers of the owned nodes that depend on neither partition nor numbering. Collective.

    A node is named by the first cell that holds it, and by its place in that cell. Checkpoints
    store these numbers.
    """
    return attached(V, f"node ids {len(_adopted(V.mesh))}", lambda: _node_ids(V))


def _node_ids(V: Any) -> NDArray[np.int64]:
    cells, nodes = V.dofmap.list[owned_cells(V.mesh)], V.dofmap.index_map
    places = (node_coordinates(V) @ _UPWARDS)[cells].argsort(axis=1).argsort(axis=1)
    names = cell_ids(V.mesh)[:, None] * cells.shape[1] + places
    with Owner() as owner:
        ghosts, size = nodes.ghosts.astype(PETSc.IntType), (nodes.size_local, None)
        ids = owner.keep(PETSc.Vec().createGhost(ghosts, size, comm=V.mesh.comm))
        with ids.localForm() as local:
            local.set(-np.inf)  # negated, since petsc4py can reduce only by the maximum
            np.maximum.at(local.array_w, cells, -names)
        ids.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        return -ids.array_r.astype(np.int64)
