"""SIGINT and SIGTERM as a request to stop, which all ranks obey at the same point.

A rank that raised KeyboardInterrupt wherever the signal found it would leave the others waiting.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_DEFAULTS = (signal.SIG_DFL, signal.default_int_handler)
_received: list[int] = []


def _note(number: int, _: object) -> None:
    if _received:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)
    if MPI.COMM_WORLD.rank == 0:
        with suppress(OSError):  # print could re-enter a stream that is being written to
            os.write(2, b"Stopping after the current step. A second signal stops at once.\n")


@contextmanager
def deferred_signals(*, override: bool = False) -> Iterator[None]:
    """Hold a first signal back for `stop_if_signalled`. Blocks may be nested.

    A program's own handlers stay in place, unless `override`. A signal that nothing has acted on
    is raised as KeyboardInterrupt when the outermost block ends.
    """
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in _STOPPING:
            handler = signal.getsignal(number)
            if handler is not _note and (override or handler in _DEFAULTS):
                before[number] = signal.signal(number, _note)
    try:
        yield
        if before and _received:
            raise KeyboardInterrupt
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if before:
            _received.clear()


def stop_if_signalled(comm: MPI.Comm) -> None:
    """Raise KeyboardInterrupt on every rank if any has had a signal. Collective."""
    if comm.allreduce(len(_received)):
        _received.clear()
        raise KeyboardInterrupt
