"""Constraints as rows lower ≤ v ≤ upper, each of which is a nodal value or a budget."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..basics.parallel import largest, total
from .constraints import Budget

FEASIBLE = 2e-7  # the violation that is allowed, relative to the range of its quantity


def relative_violation(violations: Array, ranges: Array) -> float:
    return float(np.max(violations / np.where(violations > 0, np.maximum(ranges, violations), 1)))


class Rows(NamedTuple):
    """This rank's. `entries` are places in the flattened states; `ids` are alike on any ranks."""

    lower: Array
    upper: Array
    entries: NDArray[np.intp]
    ids: NDArray[np.int64]


@dataclass(frozen=True)
class NodalConstraint:
    """Bounds on a state.

    Attributes:
        rows, pinned: Those that the control can move, and those with Dirichlet values.
        components: For each that is bounded, its owned unknowns, in the region or not.
        is_of_many: Whether the state has several components.
        show: Makes a field of an array like the states.
    """

    rows: Rows
    pinned: Rows
    components: dict[int, NDArray[np.intp]]
    is_of_many: bool
    show: Callable[[Array], Any]

    @property
    def unknowns(self) -> NDArray[np.intp]:
        return np.concatenate(list(self.components.values()))


@dataclass(frozen=True)
class IntegralConstraint:
    """A budget. Rank 0 holds its row."""

    rows: Rows
    density: Array
    stated: Budget


class ConstraintRows:
    """All constraints of a problem. A multiplier is positive at an upper bound. Collective.

    Attributes:
        lower, upper, ids: Of this rank's rows, constraint by constraint.
        owners: The constraint of each row.
        row_weights: Each row's weight within its constraint; they sum to one.
        budgets: The densities of the budgets.
        is_budget: For each row.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        weights: Array,
        parts: Sequence[NodalConstraint | IntegralConstraint],
        state_shape: tuple[int, int] | None,
    ) -> None:
        self._comm, self._weights, self.parts, self._shape = (
            comm,
            weights[:, None],
            parts,
            state_shape,
        )
        rows = [part.rows for part in parts]
        self.lower, self.upper, entries, ids = (
            np.concatenate(each) for each in zip(*rows, strict=True)
        )
        self.owners = np.repeat(np.arange(len(parts)), [len(each.ids) for each in rows])
        self.ids = ids * len(parts) + self.owners
        self.row_weights = 1 / self.sums(np.ones(len(ids)))[self.owners]
        self.budgets = [part.density for part in parts if isinstance(part, IntegralConstraint)]
        self.is_budget = np.array([isinstance(part, IntegralConstraint) for part in parts])[
            self.owners
        ]
        self._least_ranges = np.zeros(len(parts))
        self._entries = entries[~self.is_budget]

    @property
    def needs_states(self) -> bool:
        return self._shape is not None

    def sums(self, rows: Array) -> Array:
        """Over each constraint."""
        return np.array(total(self._comm, *np.bincount(self.owners, rows, len(self.parts))))

    def typical_sizes(self, multipliers: Array) -> Array:
        """For each row, the mean size of its constraint's multipliers, weighted by that size."""
        sizes, squares = self.sums(np.abs(multipliers)), self.sums(multipliers**2)
        return np.divide(squares, sizes, where=sizes > 0, out=0 * sizes)[self.owners]

    def spent(self, u: Array) -> Array:
        """Of each budget, on all ranks."""
        return np.array(total(self._comm, *(np.vdot(self._weights * w, u) for w in self.budgets)))

    def values(self, states: Array | None, u: Array) -> Array:
        v = np.zeros(len(self.ids))
        if states is not None:
            v[~self.is_budget] = states.ravel()[self._entries]
        v[self.is_budget] = self.spent(u)[: np.count_nonzero(self.is_budget)]
        return v

    def of_budgets(self, rows: Array) -> Array:
        """Their entries, on all ranks."""
        return self._comm.bcast(rows[self.is_budget])

    def on_states(self, rows: Array) -> Array | None:
        """The other entries, added up in an array like the states."""
        if self._shape is None:
            return None
        sums = np.bincount(self._entries, rows[~self.is_budget], self._shape[0] * self._shape[1])
        return sums.astype(float).reshape(self._shape)

    def on_control(self, multipliers: Array) -> Any:
        """The gradient of the budgets' part of Σ multipliers · values."""
        multipliers = self.of_budgets(multipliers)
        return sum(
            multiplier * density
            for multiplier, density in zip(multipliers, self.budgets, strict=True)
        )

    def excess(self, v: Array) -> Array:
        return v - np.clip(v, self.lower, self.upper)

    def admissible(self, multipliers: Array) -> Array:
        """With zero for those whose sign belongs to an infinite bound."""
        return np.where(np.isfinite(self._held_at(multipliers)), multipliers, 0.0)

    def complementarity(self, v: Array, multipliers: Array) -> Array:
        """Each admissible multiplier times the distance from its bound; zero at an optimum."""
        return multipliers * (v - np.where(multipliers == 0, v, self._held_at(multipliers)))

    def _held_at(self, multipliers: Array) -> Array:
        return np.where(multipliers > 0, self.upper, self.lower)

    def violations(self, v: Array) -> Array:
        """The largest of each constraint, among the rows."""
        sizes = np.abs(self.excess(v))
        return np.array(
            [max(largest(self._comm, sizes[self.owners == k]), 0) for k in range(len(self.parts))]
        )

    def pinned_violations(self, states: Array | None) -> Array:
        found = np.zeros(len(self.parts))
        for k, part in enumerate(self.parts):
            if isinstance(part, NodalConstraint) and states is not None:
                lower, upper, entries, _ = part.pinned
                v = states.ravel()[entries]
                found[k] = max(largest(self._comm, np.maximum(lower - v, v - upper)), 0)
        return found

    def ranges(self, states: Array | None, u: Array) -> Array:
        """Of each constraint's quantity, but not so small that round-off would matter."""
        found = []
        for part in self.parts:
            if isinstance(part, IntegralConstraint):
                found += total(self._comm, np.abs(self._weights * part.density * u).sum())
            elif states is not None:
                top, bottom = (largest(self._comm, s * states[:, part.unknowns]) for s in (1, -1))
                found.append(top + bottom + 1e-6 * max(top, bottom))
        return np.maximum(found, self._least_ranges)

    def allow_for(self, spans: Array) -> None:
        """How far a control can move each quantity, in case the best one leaves it no range."""
        self._least_ranges = 1e-6 * spans

    def shown(self, multipliers: Array) -> list[Any]:
        """A number for each budget, and for each bound a field of its nodes' multipliers."""
        found, sums = [], self.sums(multipliers)
        for k, part in enumerate(self.parts):
            if isinstance(part, IntegralConstraint):
                found.append(float(sums[k]))
            elif (nodal := self.on_states(multipliers * (self.owners == k))) is not None:
                found.append(part.show(nodal))
        return found
