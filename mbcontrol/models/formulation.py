"""A model's continuous problem as the user stated it, for the estimate of its mesh's error."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..controls.field import FieldControl
from ..fem.clock import Clock, terminals_in
from ..fem.fourier import Harmonics
from ..fem.series import through
from ..fem.space import Space
from ..fem.symbolic import assign, value_of
from ..fem.time_grid import TimeGrid
from ..objectives.goal import Goal
from ..objectives.sensors import Sensors
from ..operators.pressure import Levels


class Arguments(dict[str, Any]):
    """Those of a model's constructor, with None for any that it does not have.

    Args:
        scope: The constructor's `locals()`, before it has changed any.
    """

    def __init__(self, constructor: Callable[..., Any], scope: Mapping[str, Any]) -> None:
        super().__init__({name: scope[name] for name in scope if name not in ("self", "cls")})
        self.constructor = constructor
        self._values: dict[Any, Any] = {}
        self._note(self)

    def __missing__(self, name: str) -> None:
        return None

    def _note(self, arguments: Mapping[str, Any]) -> None:
        for terminal in terminals_in(arguments):
            if isinstance(terminal, (fem.Constant, fem.Function)):
                self._values[terminal] = value_of(terminal)

    def change(self, **arguments: Any) -> None:
        """Replace some. Their Constants and Functions count with the values that they have now."""
        self.update(arguments)
        self._note(arguments)

    @contextmanager
    def as_given(self, clock: Clock) -> Iterator[None]:
        """For a while, its Constants and Functions have the values that the model has read."""
        now = {terminal: value_of(terminal) for terminal in (*self._values, *clock)}
        try:
            for terminal, values in self._values.items():
                assign(terminal, values)
            yield
        finally:
            for terminal, values in now.items():
                assign(terminal, values)


@dataclass(frozen=True)
class Formulation:
    """The arguments, and what the model has made of them.

    Attributes:
        time: The steps, the Fourier modes, or None.
        control, levels: Those of `Stationary` and `Transient`.
        control_cost: The weights α of a quadratic penalty that has become a part of F.
        truncated: The part of the tracking term that lies beyond the Fourier modes.
    """

    arguments: Arguments
    space: Space
    goal: Goal | None
    time: TimeGrid | Harmonics | None = None
    clock: Clock = field(default_factory=Clock)
    control: FieldControl | None = None
    levels: Levels | None = None
    control_cost: Any = None
    truncated: float = 0.0

    @property
    def steps(self) -> int:
        """The time steps, the intervals of collocation or the highest mode; 0 without time."""
        if isinstance(self.time, Harmonics):
            return int(self.arguments["collocation"] or self.time.numbers[-1])
        return 0 if self.time is None else self.time.steps

    def arguments_for(self, steps: int) -> dict[str, int]:
        """Those that change with that number."""
        if not isinstance(self.time, Harmonics):
            return {"steps": steps}
        if self.arguments["collocation"] is None:
            return {"modes": steps}
        return {"collocation": steps, "modes": self.time.numbers[-1] * steps // self.steps}

    def with_steps(self, steps: int) -> Any:
        """A new model of the same problem. Collective."""
        given = self.arguments
        with given.as_given(self.clock):
            return given.constructor(
                **given | self.arguments_for(steps) | self.tables_as_functions()
            )

    def tables_as_functions(self) -> dict[str, Any]:
        """Those arguments that have a row for each time, as functions of t."""
        if not isinstance(self.time, TimeGrid):
            return {}
        given, times, found = self.arguments, self.time.times, dict[str, Any]()

        def in_time(rows: Any) -> Any:
            spline = through(times, np.asarray(rows, dtype=float), "a table")
            return lambda t: spline(t)

        if given["data"]:
            pairs = given["data"].items()
            found["data"] = {key: each if callable(each) else in_time(each) for key, each in pairs}
        if isinstance(given["observation"], Sensors) and self.goal and self.goal.probes:
            for name, rank in (("target", len(self.goal.probes.shape)), ("weight", 1)):
                if not callable(given[name]) and np.ndim(given[name]) > rank:
                    found[name] = in_time(given[name])
        return found
