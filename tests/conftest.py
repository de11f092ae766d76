import os

# The suite runs on several workers, and starts several ranks from each.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

# Each worker keeps to its own cores. Ranks that yield to each other then switch at once, instead of
# waiting for the other worker's time slice at each message.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: count] or cores)

import mbcontrol  # noqa: F401  (loads MPI before any test imports DOLFINx)
import pytest
from dolfinx import jit

# Both workers may compile the same form at once, on a busy machine.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (60, "")
pytest.register_assert_rewrite("dense_heat")
