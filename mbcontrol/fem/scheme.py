"""The θ-scheme for a state of which some components have no time derivative.

Crank–Nicolson fixes only the mean of such an algebraic component over the ends of a step, so its
values at the ends would swing for ever, after the start and after each jump of the control. Here it
has one value on each step, as the control has. And an equation with neither a time derivative nor
such a component, as div y = 0 is, holds at the end of each step and not in the mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..basics.checks import Array
from .components import Components, Mask
from .terms import Term, Values
from .time_grid import TimeGrid


@dataclass(frozen=True)
class Scheme:
    """The steps, and the components that need care in them.

    Attributes:
        algebraic, constraints: For each component, whether it is such an unknown, and whether its
            equation is such a one. With backward Euler none needs to be told apart.
    """

    grid: TimeGrid
    components: Components
    algebraic: Mask
    constraints: Mask

    @classmethod
    def of(cls, grid: TimeGrid, components: Components, mass: Term, F: Term, at: Values) -> Self:
        """From the matrices at a point that is not special. Collective."""
        algebraic = constraints = np.zeros(len(components), dtype=bool)
        if grid.theta < 1:
            inertia = _couplings(components, mass, at)
            algebraic, constraints = ~inertia.any(axis=0), ~inertia.any(axis=1)
        if constraints.any() and (slope := F.derivative("state")):
            constraints &= ~_couplings(components, slope, at)[:, algebraic].any(axis=1)
        return cls(grid, components, algebraic, constraints)

    @property
    def algebraic_unknowns(self) -> Mask:
        return self.algebraic[self.components.labels]

    @property
    def row_thetas(self) -> Array:
        """For each row of a step, the weight of its end."""
        return np.where(self.constraints, 1.0, self.grid.theta)[self.components.labels]

    def on_steps(self, rows: Array) -> Array:
        """Values at the times, such as those of Dirichlet, as the steps hold them."""
        means = np.vstack([rows[:1], (rows[1:] + rows[:-1]) / 2])
        return np.where(self.algebraic_unknowns, means, rows)

    def at_times(self, states: Array) -> Array:
        """With each algebraic component linear through its values in the middle of the steps."""
        if not self.algebraic.any():
            return states
        middles = np.pad(states[1:], [(1, 1), (0, 0)], "reflect", reflect_type="odd")
        return np.where(self.algebraic_unknowns, (middles[1:] + middles[:-1]) / 2, states)


def _couplings(components: Components, term: Term, at: Values) -> Mask:
    """For each equation, whether it holds each component."""
    with term.matrix(at) as matrix, matrix.mapped(np.abs) as sizes:
        return components.sums(np.array([sizes @ one for one in components.indicators()])).T != 0
