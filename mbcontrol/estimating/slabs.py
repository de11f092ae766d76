"""A result's state, adjoint and control, cut into the parts that are solved one after another."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..basics.checks import Array
from ..controls.layout import ControlLayout
from ..fem.fourier import Harmonics
from ..fem.time_grid import TimeGrid
from ..models.formulation import Formulation
from ..solvers.record import Record


class Instant(NamedTuple):
    """A point of the rule in time, or a Fourier coefficient. Its fields lie in the model's spaces.

    Attributes:
        when: The time, or the row of the coefficient.
        weight: In the integral over time.
        rate: The state's derivative in time.
        is_final: Whether the terms at the end time count here too.
    """

    when: float
    weight: float
    state: Array
    rate: Array
    control: Array
    adjoint: Array
    is_final: bool = False


class Slab(NamedTuple):
    """A time step or a Fourier mode.

    Attributes:
        rows: For each of its one or two equations, the instants of which it is the mean.
        rates: The matrix from its states to their derivatives in time.
        lag: The factor with which the state before it takes away from that derivative.
    """

    rows: list[list[Instant]]
    rates: Array
    lag: float = 0.0


class Slabs:
    """Collective.

    Args:
        free: 0 at the state's unknowns that have no equation, and so no adjoint.
    """

    def __init__(self, record: Record, formulation: Formulation, free: Array) -> None:
        self.time, self._layout = formulation.time, record.problem.layout
        self.states, adjoints = (self._rows(f, len(free)) for f in (record.state, record.adjoint))
        self._adjoints = adjoints * free
        if (control := formulation.control) is not None:
            self._controls = control.spread(record.values, control.held)
        else:
            spatial: ControlLayout = self._layout.spatial
            self._controls = spatial.assemble(self._layout.split(record.values), 0.0)[1]

    def _rows(self, field: Any, size: int) -> Array:
        if isinstance(self.time, TimeGrid):
            return field.values
        labels = [] if self.time is None else self.time.labels
        functions = [getattr(field, part)(k) for k, part in labels] or [field]
        return np.array([function.x.array[:size] for function in functions])

    def __iter__(self) -> Iterator[Slab]:
        if isinstance(self.time, TimeGrid):
            return self._steps(self.time)
        if isinstance(self.time, Harmonics):
            return self._modes(self.time)
        (state,), (control,), (adjoint,) = self.states, self._controls, self._adjoints
        return iter([Slab([[Instant(0.0, 1.0, state, state, control, adjoint)]], np.zeros((1, 1)))])

    def _steps(self, grid: TimeGrid) -> Iterator[Slab]:
        for n, (start, end) in enumerate(pairwise(grid.times.tolist())):
            before, after = self.states[n : n + 2]
            control, is_last = self._controls[n % len(self._controls)], n == grid.steps - 1
            common = (after - before) / grid.tau, control, self._adjoints[n]
            ends = [
                Instant(start, (1 - grid.theta) * grid.tau, before, *common),
                Instant(end, grid.theta * grid.tau, after, *common, is_last),
            ]
            yield Slab([ends[grid.theta == 1 :]], np.full((1, 1), 1 / grid.tau), 1 / grid.tau)

    def _modes(self, harmonics: Harmonics) -> Iterator[Slab]:
        controls = self._controls
        if self._layout.kind == "time":
            flat = harmonics.of_steps(controls.reshape(len(controls), controls[0].size))
            controls = flat.reshape(len(flat), *controls.shape[1:])
        for mode in harmonics.modes:
            rows = range(len(self.states))[mode.rows]
            rates = mode.frequency * np.array([[0, 1], [-1, 0]])[: len(rows), : len(rows)]
            instants = [
                [Instant(k, mode.weight, self.states[k], rate, controls[k], self._adjoints[k])]
                for k, rate in zip(rows, rates @ self.states[mode.rows], strict=True)
            ]
            yield Slab(instants, rates)

    def rounds(self) -> Iterator[list[Instant]]:
        """For each round of the control, the instants at which it acts."""
        layout, rows = self._layout, (row for slab in self for row in slab.rows)
        if isinstance(self.time, Harmonics) and layout.kind == "time":
            # The equation is linear, so the control sees only the adjoint's mean on each interval.
            means, state = self.time.means(self._adjoints, layout.rounds), self.states[0]
            for duration, u, p in zip(layout.durations, self._controls, means, strict=True):
                yield [Instant(0, duration, state, state, u, p)]
        elif layout.kind == "space":
            yield [instant for row in rows for instant in row]
        else:
            yield from rows
