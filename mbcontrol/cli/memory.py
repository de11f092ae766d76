"""Running out of memory, which ends a program with one line and the status of bad input."""

import ctypes
import errno
import mmap
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..basics.runtime import bytes_within_limits
from ..basics.text import printable
from ..errors import InputError
from .console import BAD_INPUT, world

_PETSC_ERR_MEM = 55
_RESERVE = 2**23  # bytes that are set aside, so that there is memory to make the message
_TAG = 28_013  # of the notices between ranks; no library uses it
_NOTICE = 0.3  # seconds in which a notice reaches the other ranks
_FORWARDING = 1.0  # seconds in which mpirun forwards a message


def shortage_behind(error: BaseException | None) -> BaseException | None:
    """The failed allocation that this error is, or that led to it."""
    while error is not None and not _is_shortage(error):
        error = error.__context__ or error.__cause__
    return error


def abandon(shortage: BaseException) -> None:
    """Free what the failed work holds, but not PETSc's half-built objects, which would crash."""
    if _is_from_petsc(shortage):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(shortage))  # it outlasts Python's exit
    else:
        traceback.clear_frames(shortage.__traceback__)


def shortage_message(shortage: BaseException) -> str:
    detail = "in PETSc" if _is_from_petsc(shortage) else " ".join(str(shortage).split())[:200]
    source = "the machine has" if bytes_within_limits() is None else "this process may use"
    return (
        f"out of memory{f' ({detail})' if detail else ''}: the problem needs more than {source}. "
        "Use a coarser mesh, fewer steps or more memory"
    )


@contextmanager
def memory_guard(advice: Callable[[], str] = str) -> Iterator[None]:
    """Turn a failed allocation into an InputError. On several ranks, say it and end them all.

    Args:
        advice: Gives what to add to the message. It must not communicate.
    """
    with ExitStack() as held:
        reserve = held.enter_context(mmap.mmap(-1, _RESERVE, flags=mmap.MAP_PRIVATE))

        def message(shortage: BaseException) -> str:
            return ". ".join(filter(None, [shortage_message(shortage), advice()]))

        def end_all(error: BaseException) -> None:
            if _is_shortage(error):
                reserve.close()
                _abort(world(), f"error: {message(error)}")

        # The others wait for this rank, and so would the collective clean-up of any block that the
        # error leaves. So it must not travel at all. Files are safe, as they are after SIGKILL.
        if world() is not None and world().size > 1:
            held.enter_context(_on_raise(end_all))
        try:
            yield
        except Exception as error:
            reserve.close()
            if (shortage := shortage_behind(error)) is None:
                raise
            abandon(shortage)
            raise InputError(message(shortage)) from None


def _is_shortage(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if _is_from_petsc(error):
        return getattr(error, "ierr", None) == _PETSC_ERR_MEM
    if type(error) not in (RuntimeError, ImportError):
        return isinstance(error, MemoryError)
    # A library or a thread's stack can lack memory too, but without a limit the cause differs.
    lacks_memory = "failed to map segment" in str(error) or "can't start new thread" in str(error)
    return "bad_alloc" in str(error) or (lacks_memory and bytes_within_limits() is not None)


def _is_from_petsc(error: BaseException) -> bool:
    """Without an import, for which there may be no memory."""
    return isinstance(error, getattr(sys.modules.get("petsc4py.PETSc"), "Error", ()))


@contextmanager
def _on_raise(react: Callable[[BaseException], None]) -> Iterator[None]:
    """See each exception where it is raised, before any handler does."""
    monitoring = sys.monitoring
    tool = next(number for number in (4, 3, 5, 2, 1, 0) if monitoring.get_tool(number) is None)
    monitoring.use_tool_id(tool, "mbcontrol")
    monitoring.register_callback(tool, monitoring.events.RAISE, lambda *event: react(event[-1]))
    monitoring.set_events(tool, monitoring.events.RAISE)
    try:
        yield
    finally:
        monitoring.set_events(tool, monitoring.events.NO_EVENTS)
        monitoring.register_callback(tool, monitoring.events.RAISE, None)
        monitoring.free_tool_id(tool)


def _abort(comm: Any, message: str) -> None:
    try:
        if _is_reporting_rank(comm):
            print(printable(message), file=sys.stderr, flush=True)
        else:
            time.sleep(_FORWARDING)
        sys.stdout.flush()
        time.sleep(_FORWARDING)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a report of its own
    finally:
        comm.Abort(BAD_INPUT)


def _is_reporting_rank(comm: Any) -> bool:
    """Of the ranks that run out, the first speaks, and of several at once the lowest."""

    def hears_from(ranks: range) -> bool:
        # A probe may have to be repeated before it sees what has arrived.
        return any(comm.Iprobe(rank, _TAG) for _ in range(10) for rank in ranks)

    if hears_from(range(comm.size)):
        return False
    for rank in set(range(comm.size)) - {comm.rank}:
        comm.Isend(b"", rank, _TAG).Free()
    time.sleep(_NOTICE)
    return not hears_from(range(comm.rank))
