"""Real Fourier series, stored as rows: the mean, then a cosine and a sine row for each mode."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..basics.checks import Array
from ..errors import InputError
from .nodes import nodal_function


@dataclass(frozen=True)
class Mode:
    """Rows of the state that form a system of their own.

    With one row its operator is K. With two, a cosine and a sine part, it is
    [[K, f C], [−f C, K]] for the frequency f. `weight` multiplies its share of the objective.
    """

    rows: slice
    frequency: float = 0.0
    weight: float = 1.0


@dataclass(frozen=True)
class Harmonics:
    """The layout of the series Σₖ cₖ cos(kωt) + sₖ sin(kωt) over the mode numbers k."""

    numbers: Sequence[int]
    period: float

    @cached_property
    def labels(self) -> list[tuple[int, str]]:
        return [(k, part) for k in self.numbers for part in ("cos", "sin") if k or part == "cos"]

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        first = {k: row for row, (k, part) in enumerate(self.labels) if part == "cos"}
        omega = 2 * np.pi / self.period
        return tuple(
            Mode(slice(row, row + 1 + (k > 0)), k * omega, self.weights[row])
            for k, row in first.items()
        )

    @cached_property
    def weights(self) -> Array:
        """The integral over a period of each basis function's square."""
        return np.where(self._numbers > 0, 0.5, 1.0) * self.period

    @cached_property
    def _numbers(self) -> Any:
        return np.array([k for k, _ in self.labels])

    @cached_property
    def _phases(self) -> Any:
        """Each basis function is the real part of this times exp(ikωt)."""
        return np.array([1 if part == "cos" else -1j for _, part in self.labels])

    def evaluate(self, rows: Array, t: float) -> Array:
        return (self._phases * np.exp(2j * np.pi * self._numbers * t / self.period)).real @ rows

    def sampling_times(self) -> Array:
        """Enough of them to keep aliasing well below the truncation error."""
        return np.linspace(0, self.period, 8 * self.numbers[-1] + 32, endpoint=False)

    def of_samples(self, samples: Array) -> Array:
        """The coefficients from values at equally spaced times, the first of which is 0."""
        return self._analyse(samples, self._phases)

    def of_steps(self, values: Array) -> Array:
        """The exact coefficients of the function that holds each value for an equal interval."""
        return self._analyse(values, self._interval_means(len(values)))

    def means(self, rows: Array, steps: int) -> Array:
        """The series' mean over each interval: the adjoint of `of_steps`."""
        return self._waves(steps, self._interval_means(steps)).T @ rows

    def _interval_means(self, steps: int) -> Any:
        turns = self._numbers / steps
        return self._phases * np.sinc(turns) * np.exp(1j * np.pi * turns)

    def _analyse(self, values: Array, factors: Any) -> Array:
        waves = self._waves(len(values), factors)
        return waves * (self.period / len(values) / self.weights)[:, None] @ values

    def _waves(self, steps: int, factors: Any) -> Array:
        """Each basis function, with its phase in `factors`, at equally spaced times."""
        turns = np.outer(self._numbers, np.arange(steps)) % steps / steps
        return (factors[:, None] * np.exp(2j * np.pi * turns)).real


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One field for each Fourier coefficient: Functions, or arrays for actuators and strips."""

    function_space: Any
    name: str
    _harmonics: Harmonics = field(repr=False)
    _rows: Array = field(repr=False)

    @property
    def modes(self) -> list[int]:
        return list(self._harmonics.numbers)

    def cos(self, k: int) -> Any:
        """The coefficient of cos(kωt); for k = 0, the mean. Collective."""
        return self._coefficient(k, "cos")

    def sin(self, k: int) -> Any:
        """The coefficient of sin(kωt). Collective."""
        return self._coefficient(k, "sin")

    def _coefficient(self, k: int, part: str) -> Any:
        if (k, part) not in self._harmonics.labels:
            raise InputError(f"the series has no term {part}({k}ωt); its modes are {self.modes}")
        return self._field(self._rows[self._harmonics.labels.index((k, part))])

    def _field(self, values: Array) -> Any:
        if self.function_space is None:
            return values.copy()
        return nodal_function(self.function_space, values, self.name)


class FourierSeries(Coefficients):
    """Coefficients that can be summed: `series(t)` is the field at any time. Collective."""

    def __call__(self, t: float) -> Any:
        flat = self._rows.reshape(len(self._rows), self._rows[0].size)
        return self._field(self._harmonics.evaluate(flat, t).reshape(self._rows.shape[1:]))
