"""Freeing the PETSc objects of models that a parallel program has dropped without closing.

Python may notice the drop at different times on different ranks, and destruction is collective. So
a dropped model's space waits here until the next model is built on the same ranks.
"""

import uuid
import weakref

from mpi4py import MPI

from .space import Space

_SAME_RANKS = (MPI.IDENT, MPI.CONGRUENT)
_dropped: dict[str, Space] = {}


def dispose_after(model: object, space: Space) -> None:
    """Register a new model, and free those that all of its ranks have dropped. Collective."""
    comm = space.comm
    if comm.size == 1:
        return  # petsc4py frees serial objects at once
    mine = {key for key, old in list(_dropped.items()) if comm.Compare(old.comm) in _SAME_RANKS}
    for key in sorted(set.intersection(*comm.allgather(mine))):
        _dropped.pop(key).destroy()
    weakref.finalize(
        model, _dropped.__setitem__, comm.bcast(uuid.uuid4().hex), space
    ).atexit = False
