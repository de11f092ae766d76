"""Filling FFCx's cache so that a run which dies in the middle holds no other up.

FFCx claims an entry by creating NAME.c and ends with NAME.c.cached. In between it cannot tell a
living compiler from a dead one. A lock for each form can. A link to NAME.c, made once the entry is
complete, spares later runs the lock and the search for the name.
"""

import functools
import re
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
import ffcx
from dolfinx import default_scalar_type, jit
from ffcx.naming import compute_signature

from ..basics.files import Busy, lock
from ..basics.signals import is_signalled

PATIENCE = 40  # seconds to wait for another compiler, where no lock shows whether it lives
_GRACE = 4  # seconds that a program which compiles without our lock gets to finish
_LONGEST = 600  # seconds to wait for the holder of the lock, which may have been suspended


def fill(item: Any) -> None:
    """Compile a form, or an expression with its points, unless it is in the cache. For one rank."""
    options = jit.get_options()
    settings = f"{_toolchain()} {options['cffi_extra_compile_args']} {options['cffi_debug']}"
    link = options["cache_dir"] / f"mbcontrol_{compute_signature([item], settings)}"
    with suppress(OSError):
        if link.exists() and link.with_name(f"{link.readlink()}.cached").exists():
            return
    with ExitStack() as held:
        grace = _GRACE if _wait_for_lock(link.with_suffix(".lock"), held) else PATIENCE
        source = _claim_and_compile(item)
        if source is None:
            return
        if _is_finished_within(grace, source):
            with suppress(OSError):
                link.symlink_to(source.name)
        else:
            source.unlink(missing_ok=True)
            _claim_and_compile(item)


@functools.cache
def _toolchain() -> str:
    """What else decides the name of an entry."""
    return f"{sys.version} {sys.base_prefix} {default_scalar_type} {ffcx.get_options()}"


def _wait_for_lock(path: Path, held: ExitStack) -> bool:
    """False if none can be had, as in a cache that is read-only."""
    deadline = time.monotonic() + _LONGEST
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return held.enter_context(lock(path, patience=0.1))
        except OSError:
            return False
        except Busy:
            if is_signalled() or time.monotonic() > deadline:
                raise


def _is_finished_within(seconds: float, source: Path) -> bool:
    marker = source.with_suffix(".c.cached")
    if not marker.exists():
        with suppress(OSError):
            seconds -= max(time.time() - source.stat().st_mtime, 0)
        deadline = time.monotonic() + seconds
        while not marker.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
    return marker.exists()


def _claim_and_compile(item: Any) -> Path | None:
    """Compile, unless the entry has been claimed before; then give its C file."""
    try:
        return _attempt(item)
    except FileExistsError as error:
        if not str(error.filename).endswith(".c.cached"):
            raise
        # The entry is complete, but FFCx withdraws the C file if it finds its marker in place.
        Path(error.filename).with_suffix("").touch()
        return None
    except (Exception, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # one of UFL's, for which FFCx does not withdraw its claim
        if source := _attempt(item):
            source.unlink(missing_ok=True)
        raise


def _attempt(item: Any) -> Path | None:
    """With no time to wait, FFCx names an existing C file at once, and loads nothing."""
    try:
        jit.ffcx_jit(MPI.COMM_SELF, item, {"scalar_type": default_scalar_type}, {"timeout": 0})
    except TimeoutError as error:
        if name := re.search(r"libffcx_\w+\.c", str(error)):
            return Path(jit.get_options()["cache_dir"], name[0])
    return None
