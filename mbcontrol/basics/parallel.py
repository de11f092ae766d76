"""Collective helpers: reductions that allow empty ranks, and errors that reach every rank."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import SupportsFloat

from mpi4py import MPI
import numpy as np
from numpy.typing import ArrayLike

from ..errors import Error, InputError


def total(comm: MPI.Comm, *local: SupportsFloat) -> list[float]:
    """Sum each number over the ranks, all in one reduction."""
    numbers = np.array(local, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, numbers)
    return numbers.tolist()


def largest(comm: MPI.Comm, local: ArrayLike) -> float:
    """The largest entry on any rank; minus infinity if there is none."""
    return float(comm.allreduce(np.max(np.asarray(local, dtype=float), initial=-np.inf), MPI.MAX))


def require(comm: MPI.Comm, holds: object, message: str) -> None:
    """Raise InputError on every rank unless the condition holds on all of them."""
    if not comm.allreduce(bool(holds), MPI.LAND):
        raise InputError(message)


@contextmanager
def shared_errors(comm: MPI.Comm, doing: str) -> Iterator[None]:
    """Run local work, and raise on every rank if it fails on any.

    The block must not communicate. A foreign exception becomes an InputError that starts with
    `doing`, such as "cannot read part.msh".
    """
    failure: Error | None = None
    try:
        yield
    except Error as error:
        failure = error
    except Exception as error:
        failure = InputError(f"{doing}: {type(error).__name__}: {str(error)[:400]}")
        failure.__cause__ = error
    failures = [each for each in comm.allgather(failure) if each is not None]
    if failures:
        try:
            raise failure or failures[0]
        finally:
            # A traceback that refers to its own exception would hold PETSc objects in a cycle.
            del failure, failures


def on_root[T](comm: MPI.Comm, work: Callable[[], T], doing: str) -> T:
    """Run `work` on rank 0 and give every rank its small result, or its error."""
    with shared_errors(comm, doing):
        outcome = work() if comm.rank == 0 else None
    return comm.bcast(outcome)


def rest(comm: MPI.Comm) -> None:
    """A barrier that sleeps, to leave the cores to a rank that is still busy."""
    everyone = comm.Ibarrier()
    while not everyone.Test():
        time.sleep(0.02)
