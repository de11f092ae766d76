"""Process-wide set-up, done once when the package is imported."""

import os
import signal
import sys
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from types import TracebackType

STOPPING = (signal.SIGINT, signal.SIGTERM)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_USER_SET_THREADS = any(name in os.environ for name in _THREAD_VARIABLES)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def start() -> None:
    """Load MPI, which DOLFINx needs first, with settings that suit several ranks on a node."""
    if _is_the_command():  # signals wait until it can act on them, in `deferred_signals`
        signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
    local_ranks = int(
        os.environ.get("MPI_LOCALNRANKS") or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1
    )
    if local_ranks > 1 and not _USER_SET_THREADS:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        from mpi4py import MPI
    except ImportError:
        return  # the penalties work without MPI
    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_error()


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread per rank, unless the user chose a number."""
    if _USER_SET_THREADS:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def memory() -> int:
    """The bytes of memory of this machine, or of the container if it has less."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes)


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module to run
        return sys.orig_argv[-len(sys.argv) :][:1] in (["mbcontrol"], ["-mmbcontrol"])
    return os.path.basename(program) == "mbcontrol"


def _abort_on_uncaught_error() -> None:
    """Without this, the other ranks would wait for ever for the one that raised."""
    from mpi4py import MPI

    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        report(kind, error, traceback)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(1.0)  # lets mpirun forward the messages of all ranks
        MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort
