"""MPI's communicators, of which MPICH has 2,048 for the whole process.

Each factor of MUMPS takes five, and ends the process if there is none.
"""

from contextlib import suppress
from typing import Any

from mpi4py import MPI

_RESERVE = 400  # for Functions, meshes and other models
_CALLS_PER_COUNT = 16  # counting takes 10 ms


class _Stock:
    def __init__(self) -> None:
        self._calls_left, self._is_low = 0, False

    def is_low(self) -> bool:
        if self._calls_left == 0:
            self._calls_left, self._is_low = _CALLS_PER_COUNT, _spare(_RESERVE) < _RESERVE
        self._calls_left -= 1
        return self._is_low


def _spare(most: int) -> int:
    """MPI does not tell their number, so this takes them and gives them back."""
    taken: list[MPI.Comm] = []
    with suppress(MPI.Exception):
        while len(taken) < most:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return len(taken)


_stock = _Stock()


def strains_communicators(ksp: Any, comm: MPI.Comm) -> bool:
    """Whether a solver that has just been set up takes some, and few are left. Collective."""
    pc = ksp.getPC()
    is_factor = pc.getType() in ("lu", "cholesky")
    takes_none = pc.getFactorSolverType() == "petsc" if is_factor else pc.getType() == "gamg"
    return not takes_none and comm.allreduce(_stock.is_low(), MPI.LOR)
