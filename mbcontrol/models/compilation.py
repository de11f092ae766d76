"""Form compilation whose failures say what to do, on every rank."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI
from dolfinx import fem, jit

from ..errors import InputError

_PATIENCE = 40  # seconds to wait for another process that is compiling the same form


def compile_form(form: Any, comm: MPI.Comm) -> Any:
    """Compile a UFL form, or nested lists of them. Collective."""
    return _compile(lambda options: fem.form(form, jit_options=options), comm)


def compile_expression(expression: Any, space: Any) -> Any:
    """Compile a UFL expression for interpolation into `space`. Collective."""
    comm = space.mesh.comm
    points = space.element.interpolation_points
    return _compile(
        lambda options: fem.Expression(expression, points, comm, jit_options=options), comm
    )


def _compile(build: Callable[[dict[str, Any]], Any], comm: MPI.Comm) -> Any:
    # DOLFINx raises on all ranks here, but only rank 0 learns why.
    reason, began = None, time.time()
    try:
        return build({"timeout": max(jit.get_options()["timeout"], _PATIENCE)})
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # UFL derives some of its errors from BaseException
        reason = f"{type(error).__name__}: {error}"
    reason = comm.bcast(reason)
    if "timed out" in reason:
        cache = jit.get_options()["cache_dir"]
        reason += f" An interrupted run left a half-compiled form: delete {cache} and run again."
    elif comm.rank == 0:
        _remove_locks(since=began)
    raise InputError(f"a form cannot be compiled. {reason}")


def _remove_locks(since: float) -> None:
    """FFCx leaves an empty C file for a faulty form, which would make the next attempt time out."""
    for path in jit.get_options()["cache_dir"].glob("*.c"):
        with suppress(OSError):
            if (status := path.stat()).st_size == 0 and status.st_mtime >= since - 0.1:
                path.unlink()
