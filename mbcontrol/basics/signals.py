"""SIGINT and SIGTERM as a request to stop, which all ranks obey at the same point.

A rank that raised KeyboardInterrupt wherever the signal found it would leave the others waiting.
"""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module

from mpi4py import MPI

from .runtime import STOPPING

_DEFAULTS = (signal.SIG_DFL, signal.default_int_handler)
_ECHO = 0.1  # seconds in which a repeat is the same request: `timeout` sends its signal twice
_ANSWER = "Stopping after the current step. A second signal stops at once."
_WATCHER = f"""trap '' INT TERM
while number=$(od -An -tu1 -N1) && [ -n "$number" ]; do
    case $((number)) in {signal.SIGINT:d}|{signal.SIGTERM:d}) echo '{_ANSWER}' >&2; exit;; esac
done"""


@dataclass
class _Request:
    since: float | None = None
    is_pending: bool = False  # nothing has acted on it yet
    is_watched: bool = False  # another process answers it


_request = _Request()


def _note(number: int, _: object) -> None:
    if _request.since is None:
        _request.since, _request.is_pending = time.monotonic(), True
        if MPI.COMM_WORLD.rank == 0 and not _request.is_watched:
            with suppress(OSError):  # print could re-enter a stream that is being written to
                os.write(2, f"{_ANSWER}\n".encode())
    elif time.monotonic() > _request.since + _ECHO:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)


@contextmanager
def deferred_signals(*, override: bool = False) -> Iterator[None]:
    """Hold a first signal back for `stop_if_signalled`. Blocks may be nested.

    A program's own handlers stay in place, unless `override`, which also takes up the signals that
    it blocked while it started. A signal that nothing has acted on is raised as KeyboardInterrupt
    when the outermost block ends.
    """
    numbers = []
    if threading.current_thread() is threading.main_thread():
        handlers = {number: signal.getsignal(number) for number in STOPPING}
        numbers = [
            n for n, h in handlers.items() if h is not _note and (override or h in _DEFAULTS)
        ]
    if not numbers:
        yield
        return
    with ExitStack() as undo:
        undo.callback(_forget)
        if override:
            import_module("petsc4py.PETSc")  # its start-up would replace our handler of SIGTERM
        for number in numbers:
            before = signal.signal(number, _note)
            undo.callback(signal.signal, number, signal.SIG_DFL if before is None else before)
        if override:
            if MPI.COMM_WORLD.rank == 0:
                with suppress(OSError):
                    undo.enter_context(_watched())
            blocked = signal.pthread_sigmask(signal.SIG_UNBLOCK, STOPPING)
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        yield
        if _request.is_pending:
            raise KeyboardInterrupt


def stop_if_signalled(comm: MPI.Comm) -> None:
    """Raise KeyboardInterrupt on every rank if any has had a signal. Collective."""
    if comm.allreduce(int(_request.is_pending)):
        _request.is_pending = False
        raise KeyboardInterrupt


def is_signalled() -> bool:
    """Whether a signal waits on this rank, so that it may skip work that is its alone."""
    return _request.is_pending


def _forget() -> None:
    _request.since, _request.is_pending, _request.is_watched = None, False, False


@contextmanager
def _watched() -> Iterator[None]:
    """Let a shell answer a signal: no Python runs while a library factorises, perhaps for minutes.

    The interpreter writes each signal's number to the pipe as it arrives.
    """
    with ExitStack() as undo:
        source, sink = os.pipe()
        undo.callback(os.close, source)  # open until then, so that a write never raises SIGPIPE
        pipe = undo.enter_context(open(sink, "wb"))
        os.set_blocking(sink, False)
        before = signal.set_wakeup_fd(sink, warn_on_full_buffer=False)
        if before != -1:  # an event loop needs it
            signal.set_wakeup_fd(before)
            yield
            return
        undo.callback(signal.set_wakeup_fd, -1)
        shell = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHER],
            stdin=source,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        _request.is_watched = True
        try:
            yield
        finally:
            signal.set_wakeup_fd(-1)
            pipe.close()
            with suppress(subprocess.TimeoutExpired):  # a forked child may hold the pipe open
                shell.wait(1)
