"""The Constant that stands for t in UFL, and the Constants and Functions that change with it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import ufl
from dolfinx import cpp, fem

from ..basics.checks import Array
from ..errors import InputError
from .handles import compiled_part
from .symbolic import assign, terminals, value_of


@runtime_checkable
class MadeFromUfl(Protocol):
    def ingredients(self) -> list[Any]:
        """What the user gave, in which a Constant or a Function might hide."""


class Clock(dict[Any, Callable[[float], Any]]):
    """For each of the user's Constants and Functions that change, its values at a time."""

    @classmethod
    def of(cls, time: Any) -> Self:
        """From a model's argument. Case files, whose formulas are no UFL, give a clock."""
        if time is None or isinstance(time, cls):
            return cls(time or {})
        if not (isinstance(time, fem.Constant) and not time.ufl_shape and time.dtype == np.float64):
            raise InputError("time must be a scalar dolfinx Constant of type float64")
        return cls({time: float})

    def runs_in(self, argument: Any) -> bool:
        return any(mentions(argument, terminal) for terminal in self)

    def refuse_in(self, **arguments: Any) -> None:
        """For those of a model's arguments that it reads only once."""
        for name, argument in arguments.items():
            if self.runs_in(argument):
                raise InputError(f"{name} must not depend on time in this model")

    def show(self, t: float) -> None:
        """Give the Constants and Functions their values at that time. Collective."""
        for terminal, values_at in self.items():
            assign(terminal, values_at(t))

    def ticking(self, evaluate: Callable[..., Any], times: Array, *, timed: bool = False) -> Array:
        """The rows evaluate(), or evaluate(t) if `timed`, at each time t. Collective.

        The Constants and Functions get their own values back afterwards.
        """
        if not (self or timed):
            return np.tile(evaluate(), (len(times), 1))
        before, rows = [value_of(terminal) for terminal in self], []
        try:
            for t in times.tolist():
                self.show(t)
                rows.append(evaluate(t) if timed else evaluate())
        finally:
            for terminal, value in zip(self, before, strict=True):
                assign(terminal, value)
        return np.array(rows)


STOPPED = Clock()  # for data that may hold none


def mentions(argument: Any, terminal: Any) -> bool:
    """Whether what a user gave reads that Constant, or that Function or a part of it."""
    return any(_storage(each) is _storage(terminal) for each in terminals_in(argument))


def terminals_in(argument: Any) -> Iterator[Any]:
    """The Constants and Functions that it reads; for DOLFINx's own conditions, compiled ones."""
    if isinstance(argument, (ufl.Form, ufl.core.expr.Expr)):
        yield from terminals(argument)
    elif isinstance(argument, MadeFromUfl):
        yield from terminals_in(argument.ingredients())
    elif isinstance(argument, fem.DirichletBC):
        yield argument.g
    elif isinstance(argument, (Mapping, list, tuple)):
        for part in argument.values() if isinstance(argument, Mapping) else argument:
            yield from terminals_in(part)


def _storage(terminal: Any) -> Any:
    if isinstance(terminal, fem.Function):
        return compiled_part(terminal.x)
    if isinstance(terminal, cpp.fem.Function_float64):
        return terminal.x
    return compiled_part(terminal) if isinstance(terminal, fem.Constant) else terminal
