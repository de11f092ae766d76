"""Process-wide set-up, done once when the package is imported."""

import os
import re
import resource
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
# What `ulimit -v` and `ulimit -d` set, and the line of /proc/self/status that counts against each.
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}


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
    """The bytes of memory of this machine, or less if a container or the process has a limit.

    The ranks may get different answers, and must agree before they act on them.
    """
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    available = bytes_within_limits()
    return min(sizes if available is None else [*sizes, available])


def bytes_within_limits() -> int | None:
    """The bytes that this process may still take; None if it has no limit of its own."""
    limits = {name: resource.getrlimit(kind)[0] for kind, name in _PROCESS_LIMITS.items()}
    rooms = [
        max(limit - _in_use(name), 0)
        for name, limit in limits.items()
        if limit != resource.RLIM_INFINITY
    ]
    return min(rooms, default=None)


def _in_use(name: str) -> int:
    """Zero where the system does not tell."""
    with suppress(OSError):
        status = Path("/proc/self/status").read_text(errors="replace")
        if found := re.search(rf"^{name}:\s*(\d+) kB", status, re.MULTILINE):
            return 1024 * int(found[1])
    return 0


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
