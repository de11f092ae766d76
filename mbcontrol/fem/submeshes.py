"""Functions on a submesh in forms on the whole mesh, and the other way round."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_arguments, extract_coefficients

from ..basics.parallel import require
from .handles import attached, compiled_part
from .supported import connect


class Embedding(NamedTuple):
    """The entities of a mesh that are the local cells of a submesh."""

    dimension: int
    entities: NDArray[np.int32]
    entity_map: Any

    def check_covers(self, mesh: Any, kind: str, domain: NDArray[np.int32], name: str) -> None:
        """Given cells, or pairs of a cell and its facet. DOLFINx would read beyond its arrays."""
        topology = mesh.topology
        used = domain if kind == "cell" else domain[::2]
        if self.dimension < topology.dim and kind != "cell":
            links = topology.connectivity(topology.dim, self.dimension)
            used = links.array[links.offsets[used] + domain[1::2]]
        fits = self.dimension == topology.dim or kind != "cell"
        require(
            mesh.comm,
            fits and np.isin(used, self.entities).all(),
            f"{name} integrates a Function beyond the submesh on which it lives: give that term a "
            "measure with the submesh's tag",
        )


def other_meshes(expression: Any, mesh: Any) -> list[Any]:
    """Those on which its functions live."""
    fields = (*extract_arguments(expression), *extract_coefficients(expression))
    found = {id(compiled_part(m)): m for m in (f.ufl_function_space().mesh for f in fields)}
    return [each for key, each in found.items() if key != id(compiled_part(mesh))]


def is_parent(other: Any, mesh: Any) -> bool:
    """Whether the mesh may have been cut from the other's cells; `embedding_of` makes sure."""
    top = mesh.topology.dim
    if not _is_cut_out(mesh) or other.topology.dim != top:
        return False
    theirs, ours = (each.topology.index_map(top).size_global for each in (other, mesh))
    return theirs > ours or not _is_cut_out(other)


def _is_cut_out(mesh: Any) -> bool:
    return not len(compiled_part(mesh.topology).original_cell_indices)


def embedding_of(submesh: Any, mesh: Any, name: str) -> Embedding:
    """A submesh does not remember its parent, but it keeps its cells' ranks. Collective."""
    from scipy.spatial import KDTree  # it takes a while to import

    refusal = f"{name} has a Function on another mesh than the equation, which is no submesh of it"
    dimension, top = submesh.topology.dim, mesh.topology.dim
    require(mesh.comm, _is_cut_out(submesh) and dimension in (top, top - 1), refusal)

    def match() -> tuple[Any, Embedding]:
        connect(mesh, dimension)
        ours, theirs = _centres(submesh, dimension), _centres(mesh, dimension)
        distances, entities = KDTree(theirs).query(ours)
        require(mesh.comm, (distances <= 1e-14 * np.abs(theirs).max(initial=0)).all(), refusal)
        entities = entities.astype(np.int32)
        entity_map = meshes.entity_map(mesh.topology, submesh.topology, dimension, entities)
        return compiled_part(mesh), Embedding(dimension, entities, entity_map)

    return attached(submesh, f"embedding in {id(compiled_part(mesh))}", match)[1]


def _centres(mesh: Any, dimension: int) -> Any:
    connect(mesh, dimension)
    index_map = mesh.topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return meshes.compute_midpoints(mesh, dimension, entities)
