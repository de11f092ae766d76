"""The components of a state, each of which may have a unit of its own."""

from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from numpy.typing import NDArray

from ..basics.checks import Array

type Mask = NDArray[np.bool_]


class Components:
    """The parts of a mixed space, and the entries of a vector with a scalar element.

    Attributes:
        labels: For each owned unknown, the number of its component.
    """

    def __init__(self, V: Any) -> None:
        self._comm = V.mesh.comm
        size = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self._nodes = [_owned_nodes(part, size) for part in _parts(V)]
        self._unknowns = [column for nodes in self._nodes for column in nodes.T]
        self._widths = [
            int(np.prod(part.value_shape)) // nodes.shape[1]
            for part, nodes in zip(_parts(V), self._nodes, strict=True)
            for _ in nodes.T
        ]
        self.labels = np.zeros(size, dtype=np.intp)
        for k, own in enumerate(self._unknowns):
            self.labels[own] = k

    def __len__(self) -> int:
        return len(self._unknowns)

    def indicators(self) -> Array:
        """For each component, the state that is 1 in its unknowns."""
        return 1.0 * (self.labels == np.arange(len(self))[:, None])

    def by_node(self, state: Array) -> list[Array]:
        """For each part, a row of its entries at each owned node."""
        return [state[nodes] for nodes in self._nodes]

    def largest(self, rows: Array) -> Array:
        """The largest size of each, in a state or in rows of them. Collective."""
        sizes = np.abs(rows) if rows.ndim == 1 else np.abs(rows).max(axis=0)
        found = np.array([sizes[own].max(initial=0) for own in self._unknowns])
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, np.nan_to_num(found, False, np.inf), MPI.MAX)
        return found

    def sums(self, rows: Array) -> Array:
        """For each row, its sum over each component. Collective."""
        found = np.array([rows[..., own].sum(axis=-1) for own in self._unknowns]).T
        return self._comm.allreduce(found) if self._comm.size > 1 else found

    def blend(self, chosen: Mask, these: Any, others: Any) -> Any:
        """UFL in the shape of the state: `these` in the chosen components, else `others`."""
        if chosen.all() or not chosen.any():
            return these if chosen.all() else others
        entries = np.repeat(chosen, self._widths)
        return ufl.as_vector([(these if own else others)[k] for k, own in enumerate(entries)])


def _parts(V: Any) -> list[Any]:
    if not V.ufl_element().is_mixed:
        return [V]
    return [part for k in range(V.num_sub_spaces) for part in _parts(V.sub(k))]


def _owned_nodes(part: Any, size: int) -> NDArray[np.integer]:
    """A row of unknowns for each. The entries of a tensor count as one component."""
    block = part.ufl_element().block_size if len(part.value_shape) == 1 else 1
    if not len(part.component()):
        return np.arange(size).reshape(-1, block)
    nodes = part.dofmap.list.reshape(-1, block)
    nodes = nodes[np.unique(nodes[:, 0], return_index=True)[1]]
    return nodes[nodes[:, 0] < size]
