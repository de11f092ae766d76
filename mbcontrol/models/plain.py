"""State equations as they were stated, for the final check.

They share no product, transpose or time loop with the operators that solve them.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import ufl

from ..basics.checks import Array
from ..controls.field import FieldControl
from ..controls.loading import Loading
from ..fem.fourier import Mode
from ..fem.residuals import Rewriter
from ..fem.scheme import Scheme
from ..fem.step_mesh import StepMesh
from ..fem.terms import ImposedRows, Term, Values
from ..fem.time_grid import TimeGrid
from ..linalg.exact import ExactMatrix
from ..linalg.matrices import Matrix
from ..operators.residual_steps import StepData


class Point(NamedTuple):
    """States and a control, or a direction in them."""

    states: Array
    u: Array

    def shifted(self, direction: "Point") -> "Point":
        return Point(self.states + direction.states, self.u + direction.u)


class PlainEquation(Protocol):
    """Its residuals have a row for each step or Fourier coefficient. Collective."""

    def residual(self, at: Point) -> Array: ...

    def change(self, at: Point, direction: Point, residual: Array) -> Array:
        """The derivative along the direction, at a point with that residual."""


@dataclass(frozen=True)
class MatrixEquation:
    """m(∂ₜy, v) + a(y, v) = f + B u, from the matrices of the user's bilinear forms.

    Attributes:
        forcing: f in each step or coefficient.
        time: The steps, the Fourier modes, or None.
    """

    stiffness: ExactMatrix
    loading: Loading
    forcing: Array
    mass: Matrix | None = None
    time: TimeGrid | tuple[Mode, ...] | None = None

    def residual(self, at: Point) -> Array:
        states, u = at
        image = self.stiffness.each(self._in_steps(states))
        if self.mass is not None:
            image += self.mass.each(self._rates(states))
        return image - self.forcing - self.loading.loads(u)

    def change(self, at: Point, direction: Point, residual: Array) -> Array:
        return self.residual(at.shifted(direction)) - residual

    def _in_steps(self, rows: Array) -> Array:
        if not isinstance(self.time, TimeGrid):
            return rows
        return self.time.theta * rows[1:] + (1 - self.time.theta) * rows[:-1]

    def _rates(self, states: Array) -> Array:
        if isinstance(self.time, TimeGrid):
            return np.diff(states, axis=0) / self.time.tau
        rates = np.zeros_like(states)
        for mode in self.time or ():
            if mode.frequency > 0:
                cosine, sine = states[mode.rows]
                rates[mode.rows] = mode.frequency * sine, -mode.frequency * cosine
        return rates


class FormEquation:
    """F and the mass, each compiled alone and as it was written, and joined step by step."""

    def __init__(
        self,
        rewriter: Rewriter,
        F: ufl.Form,
        mass: ufl.Form | None,
        control: FieldControl,
        scheme: Scheme | None,
        steps: StepData,
        imposed: ImposedRows | None,
        *,
        is_affine: bool,
    ) -> None:
        self._rewriter, self._forms = rewriter, [form for form in (F, mass) if form is not None]
        self._control, self._scheme, self._steps = control, scheme, steps
        self._imposed, self._is_affine = imposed, is_affine
        self._batches: Iterable[Any] = range(1, len(steps.times))
        self._vector: Callable[[Term, Values], Array] = Term.vector

    def on_step_mesh(self, V: Any) -> Self:
        """A copy that assembles all steps at once, if it is a system of ODEs in that space."""
        twin, steps = copy(self), np.arange(1, len(self._steps.times))
        vars(twin).update(_batches=[steps], _vector=StepMesh(V, len(steps)).vector)
        return twin

    @cached_property
    def _terms(self) -> list[Term]:
        return [self._rewriter.plain(form, "F") for form in self._forms]

    @cached_property
    def _slope(self) -> Term:
        return self._rewriter.plain_derivative(self._forms)

    def residual(self, at: Point) -> Array:
        states, u = at
        controls, rows = self._control.spread(u, self._control.held), []
        for step in self._batches:
            ends = list(self._ends(states, controls, step))
            parts = (theta * self._vector(term, end) for theta, end in ends for term in self._terms)
            rows.append(self._amended(sum(parts), ends[0][1]))
        return np.vstack(rows) - self._steps.offsets[1:]

    def change(self, at: Point, direction: Point, residual: Array) -> Array:
        if self._is_affine:  # a difference also shows a term that is not affine after all
            return self.residual(at.shifted(direction)) - residual
        (states, u), (dstates, du) = at, direction
        controls, rows = self._control.spread(u, self._control.held), []
        dcontrols = self._control.spread(du, 0.0)
        for step in self._batches:
            ends, moves = (
                self._ends(states, controls, step),
                list(self._ends(dstates, dcontrols, step)),
            )
            parts = (
                theta * self._vector(self._slope, end | {f"d{name}": move[name] for name in move})
                for (theta, end), (_, move) in zip(ends, moves, strict=True)
            )
            rows.append(self._amended(sum(parts), moves[0][1]))
        return np.vstack(rows)

    def _ends(
        self, states: Array, controls: Array, step: Any
    ) -> Iterator[tuple[Any, dict[str, Array]]]:
        """The weight in each row and the variables, at the end of a step and at its start."""
        scheme, given = self._scheme, self._steps.given
        if scheme is None:
            yield 1.0, {"state": states[-1], "control": controls[0]}
            return
        before, after = states[step - 1], states[step]
        both = {
            "control": controls[(step - 1) % len(controls)],
            "rate": (after - before) / scheme.grid.tau,
        }
        yield scheme.row_thetas, both | {"state": after} | {k: v[step] for k, v in given.items()}
        if scheme.grid.theta < 1:
            start = {"state": np.where(scheme.algebraic_unknowns, after, before)}
            yield 1 - scheme.row_thetas, both | start | {k: v[step - 1] for k, v in given.items()}

    def _amended(self, residual: Any, values: dict[str, Array]) -> Array:
        return residual if self._imposed is None else self._imposed.amended(residual, values)
