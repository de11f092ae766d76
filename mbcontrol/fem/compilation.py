"""Form compilation whose failures say what to do, on every rank."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
import ufl
from dolfinx import fem, jit

from ..basics.signals import stop_if_signalled
from ..errors import InputError
from . import form_cache

_INTERRUPTED = "interrupted"
_DEEPEST = 20_000  # calls
_TOO_DEEP = "the form is nested too deeply: give a table in time through `data`, or as a Function"


def compile_form(form: Any, comm: MPI.Comm, entity_maps: Sequence[Any] = ()) -> Any:
    """Compile a UFL form, or nested lists of them. Collective."""

    def build(options: dict[str, Any]) -> Any:
        return fem.form(form, jit_options=options, entity_maps=list(entity_maps) or None)

    return _compile(_forms(form), build, comm)


def compile_expression(
    expression: Any, points: Any, comm: MPI.Comm, entity_maps: Sequence[Any] = ()
) -> Any:
    """Compile a UFL expression for those points of the reference cell. Collective."""

    def build(options: dict[str, Any]) -> Any:
        maps = list(entity_maps) or None
        return fem.Expression(expression, points, comm, jit_options=options, entity_maps=maps)

    return _compile([(expression, points)], build, comm)


@contextmanager
def deep_recursion() -> Iterator[None]:
    """UFL takes several calls for each level of an expression, such as a chain of conditions."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        yield
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    finally:
        sys.setrecursionlimit(limit)


@contextmanager
def refusing_faulty_ufl(name: str) -> Iterator[None]:
    """For symbolic work, which fails on all ranks alike."""
    try:
        with deep_recursion():
            yield
    except (KeyboardInterrupt, SystemExit, InputError):
        raise
    except BaseException as error:  # UFL derives some of its errors from BaseException
        raise InputError(f"{name} is no valid form. {type(error).__name__}: {error}") from None


def _forms(nested: Any) -> Iterator[ufl.Form]:
    if isinstance(nested, ufl.Form):
        yield nested
    elif isinstance(nested, (list, tuple)):
        for each in nested:
            yield from _forms(each)


@deep_recursion()
def _compile(items: Iterable[Any], build: Callable[[dict[str, Any]], Any], comm: MPI.Comm) -> Any:
    # Rank 0 compiles first and alone: inside DOLFINx, some of its errors would not reach the rest.
    reason = None
    try:
        for item in items if comm.rank == 0 else ():
            form_cache.fill(item)
    except KeyboardInterrupt:
        reason = _INTERRUPTED
    except SystemExit:
        raise
    except BaseException as error:  # UFL derives some of its errors from BaseException
        reason = f"{type(error).__name__}: {error}"
    reason = comm.bcast(reason)
    if reason is None:
        try:
            return build({"timeout": max(jit.get_options()["timeout"], form_cache.PATIENCE)})
        except Exception as error:  # DOLFINx raises on all ranks, but only rank 0 learns why
            reason = comm.bcast(f"{type(error).__name__}: {error}")
    if reason == _INTERRUPTED:
        raise KeyboardInterrupt
    stop_if_signalled(comm)  # Ctrl-C also ends the C compiler, which is no fault of the form
    raise InputError(f"a form cannot be compiled. {reason}")
