"""Some of a control's rows, in groups that move together, as a dense problem on rank 0."""

import numpy as np

from ..basics.checks import Array
from ..basics.signals import stop_if_signalled
from ..models.abilities import HasDenseHessian
from ..models.base import gradient_of
from ..penalties.abilities import restricted
from ..penalties.modes import Indices, Modes
from ..solvers.constrained_model import ConstrainedModel
from .candidates import Choice, modes_at
from .dense.quadratic import Quadratic
from .merit import Merit
from .rules import Rules


class Window:
    """Collective.

    Args:
        groups: For each of this rank's rows its group, or −1. They count through all ranks: the
            places of one interval after another.
        rules: For the groups, in the modes' own numbers.

    Attributes:
        is_whole: Whether each row is a group of its own, so that no choice is left out.
    """

    def __init__(self, merit: Merit, modes: Modes, groups: Indices, rules: Rules | None) -> None:
        self._merit, self._modes, problem = merit, modes, merit.problem
        self._comm, self._m, layout = problem.model.comm, problem.model.components, problem.layout
        self._rows = np.flatnonzero(groups >= 0)
        self._groups, self._usable = groups[self._rows], modes.usable(self._m)
        self._count = max(self._comm.allgather(groups.max(initial=-1))) + 1
        self._rules = rules and rules.among(self._usable)
        self.is_whole = self._count == layout.places * layout.rounds
        self._weights = self._summed(problem.model.weights)

    def _summed(self, rows: Array) -> Array:
        sums = np.zeros((self._count, *rows.shape[1:]))
        np.add.at(sums, self._groups, rows[self._rows])
        return self._comm.allreduce(sums)

    def _integrals(self, rows: Array) -> Array:
        return self._summed(self._merit.model.weights[:, None] * rows)

    def means(self, u: Array) -> Array:
        sizes = self._summed(np.ones(len(u)))[:, None]
        return (
            self._summed(u) / sizes
            if sizes.max() == 1
            else self._integrals(u) / self._weights[:, None]
        )

    def narrowed(self, choice: Choice) -> Indices:
        """The mode of each group's first row, counted among the usable ones."""
        found, (groups, first) = (
            np.zeros(self._count, dtype=np.intp),
            np.unique(self._groups, return_index=True),
        )
        found[groups] = np.searchsorted(self._usable, choice.modes[self._rows[first]])
        return np.max(self._comm.allgather(found), axis=0)

    def widened(self, modes: Indices, u: Array, outside: Choice) -> Choice:
        chosen, control = outside.modes.copy(), outside.u.copy()
        chosen[self._rows], control[self._rows] = self._usable[modes[self._groups]], u[self._groups]
        return Choice(chosen, np.clip(control, *self._modes.ends(chosen, self._m)))

    def levelled(self, u: Array, outside: Choice) -> Array:
        """The control with the means of u in the groups."""
        control = outside.u.copy()
        control[self._rows] = self.means(u)[self._groups]
        return self._merit.problem.nearest_feasible(control)

    def quadratic(self, at: Array) -> Quadratic:
        """The model around a control that is level in each group. Only rank 0 has its Hessian."""
        merit, problem, m = self._merit, self._merit.problem, self._m
        centre, own_cost = (
            self.means(at),
            self._integrals(problem.penalty.envelope(at)[:, None]).sum(),
        )
        densities = (
            []
            if merit.constraints is None
            else [self._integrals(w).ravel() for w in merit.constraints.budgets]
        )
        budgets = merit.budgets._replace(
            densities=np.reshape(densities, (len(densities), centre.size))
        )
        if merit.constraints is not None:
            elsewhere = merit.constraints.spent(at) - budgets.densities @ centre.ravel()
            budgets = budgets._replace(
                lower=budgets.lower - elsewhere, upper=budgets.upper - elsewhere
            )
        alpha = self._modes.curvature
        return Quadratic(
            problem.objective(at) - own_cost,
            self._integrals(gradient_of(merit.model, at)),
            self._hessian(at),
            centre,
            self._weights,
            *self._choices(),
            None if alpha is None else self._weights[:, None] * alpha * np.ones(m),
            budgets,
            self._rules,
            problem.layout.places if self._rules else 1,
        )

    def _choices(self) -> tuple[Array, Array, Array]:
        """The ends and the cost of each mode in each group; the ends are those of its first row."""
        problem, count = self._merit.problem, len(self._usable)
        groups, first = np.unique(self._groups, return_index=True)
        rows = np.repeat(self._rows[first], count)
        ends = modes_at(problem.penalty, self._modes, rows).ends(
            np.tile(self._usable, len(groups)), self._m
        )
        costs = (
            restricted(problem.penalty, rows).envelope(ends[0])
            if self._modes.curvature is None
            else np.zeros(len(rows))
        )
        found = np.zeros((self._count, count, 2 * self._m + 1))
        found[groups] = np.column_stack([*ends, costs]).reshape(len(groups), count, found.shape[2])
        lower, upper, costs = np.split(self._comm.allreduce(found), [self._m, -1], axis=2)
        return lower, upper, costs[:, :, 0] * self._weights[:, None]

    def _hessian(self, at: Array) -> Array:
        merit, base, size = self._merit, self._merit.base, self._count * self._m
        curvatures = merit.curvatures_near(at)
        dense = base.dense_hessian() if isinstance(base, HasDenseHessian) else None
        if dense is not None and dense.is_cheap and self.is_whole:
            rows = merit.constraints
            return dense.matrix(
                None if rows is None or curvatures is None else rows.on_states(curvatures)
            )
        columns = np.zeros((size, self._count, self._m))
        for column in range(size):
            stop_if_signalled(self._comm)
            direction = np.zeros_like(at)
            direction[self._rows[self._groups == column // self._m], column % self._m] = 1
            image = self._product(at, direction, curvatures) * base.weights[:, None]
            np.add.at(columns[column], self._groups, image[self._rows])
        matrix = self._comm.allreduce(columns).reshape(size, size)
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def _product(self, at: Array, direction: Array, curvatures: Array | None) -> Array:
        base, constraints = self._merit.base, self._merit.constraints
        if curvatures is None or constraints is None:
            return base.hessian(at, direction)
        return ConstrainedModel(base, constraints).hessian(at, direction, curvatures, None)
