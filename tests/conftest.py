import os
from collections import Counter
from pathlib import Path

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
from ffcx.codegeneration import jit as ffcx_jit

# Both workers may compile the same form at once, on a busy machine.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (60, "")

# FFCx lists its whole cache for each form that it loads, and the suite has thousands.
_load, _loaded = ffcx_jit.get_cached_module, {}


def _remembered(name, objects, folder, timeout):
    if (name, folder) not in _loaded or not Path(folder, f"{name}.c.cached").exists():
        found = _load(name, objects, folder, timeout)
        if found[0] is None:
            return found
        _loaded[name, folder] = found
    return _loaded[name, folder]


ffcx_jit.get_cached_module = _remembered
pytest.register_assert_rewrite("dense_heat")


@pytest.hookimpl(tryfirst=True)  # before the marks select
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if mark := item.get_closest_marker("mostly_slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
