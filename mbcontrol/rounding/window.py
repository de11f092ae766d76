"""Some of a control's rows, in groups that move together, as a dense problem on rank 0."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..basics.checks import Array
from ..models.base import gradient_of
from ..penalties.abilities import restricted
from ..penalties.modes import Indices, Modes
from .candidates import Choice, modes_at
from .dense.quadratic import Quadratic
from .dense.variation import TotalVariation
from .derivatives import Derivatives
from .grouping import Grouping
from .groups import Groups
from .merit import Merits
from .rules import Rules


class Window:
    """Collective.

    Attributes:
        is_whole: Whether each row is a group of its own, so that no choice is left out.
    """

    def __init__(self, merits: Merits, modes: Modes, groups: Groups) -> None:
        self._merits, self._problem, self._modes = merits, merits.problem, modes
        self._m, self._rank = self._problem.model.components, groups.rank
        self._grouping = Grouping(self._problem.model, groups.numbers)
        self._usable, self._parts = modes.usable(self._m), modes.parts(self._m)
        self._rules = groups.rules and self._gathered(groups.rules.among(self._usable))
        self.is_whole = self._grouping.size == self._problem.control_count

    def _gathered(self, rules: Rules) -> Rules:
        """With a row for each schedule of the groups."""
        layout, parts = self._problem.layout, self._parts
        firsts = layout.split(self._grouping.numbers)[0]
        places = np.flatnonzero(firsts >= 0)
        own = rules.at((parts * places[:, None] + np.arange(parts)).ravel())
        order = np.argsort(
            np.hstack(layout.comm.allgather(np.repeat(firsts[places], parts))), stable=True
        )

        def whole(rows: Indices) -> Indices:
            rows = np.broadcast_to(rows, (parts * len(places), *rows.shape[1:]))
            return np.concatenate(layout.comm.allgather(rows))[order]

        return replace(own, dwell=whole(own.dwell), before=whole(own.before), wait=whole(own.wait))

    def means(self, u: Array) -> Array:
        """With a row for each point."""
        return self._grouping.means(u).reshape(-1, self._m // self._parts)

    def narrowed(self, choice: Choice) -> Indices:
        """The modes of each group's first row, counted among the usable ones."""
        modes = choice.modes.reshape(-1, self._parts)[self._grouping.rows]
        return self._grouping.firsts(np.searchsorted(self._usable, modes)).ravel()

    def widened(self, modes: Indices, u: Array, outside: Choice) -> Choice:
        chosen = self._grouping.spread(self._usable[modes], outside.modes)
        control = self._grouping.spread(u, outside.u)
        return Choice(chosen, np.clip(control, *self._modes.ends(chosen, self._m)))

    def levelled(self, u: Array, outside: Choice) -> Array:
        """The control with the means of u in the groups."""
        return self._problem.nearest_feasible(self._grouping.spread(self.means(u), outside.u))

    def derivatives(self, at: Array) -> Derivatives:
        return Derivatives(self._merits, self._grouping, at, self._rank)

    def quadratic(self, at: Array, derivatives: Derivatives, best: Array) -> Quadratic:
        """The model around a control that is level in each group.

        Args:
            derivatives: From that control or another. The values and the gradient are its own.
            best: A control whose violated constraints it should have too.
        """
        problem, grouping, centre = self._problem, self._grouping, self.means(at)
        value = (
            problem.objective(at) - grouping.integrals(problem.penalty.envelope(at)[:, None]).sum()
        )
        if (variation := self._variation(at)) is not None:
            value -= variation(centre.reshape(1, -1))[0]
        alpha, weights = self._modes.curvature, np.repeat(grouping.weights, self._parts)
        return Quadratic(
            value,
            grouping.integrals(gradient_of(problem.model, at)).reshape(centre.shape),
            derivatives.hessian,
            centre,
            weights,
            *self._choices,
            None if alpha is None else weights[:, None] * alpha * np.ones(self._m),
            derivatives.constraints(at, best),
            variation,
            self._rules,
            1 if self._rules is None else len(self._rules.dwell),
            self._parts,
            self._modes.most_on,
        )

    @cached_property
    def _choices(self) -> tuple[Array, Array, Array]:
        """The ends and the cost of each mode at each point, from its group's first row."""
        grouping, parts, count = self._grouping, self._parts, len(self._usable)
        rows = np.repeat(grouping.rows, count)
        modes, penalty = modes_at(self._problem.penalty, self._modes, rows), self._problem.penalty
        chosen = np.repeat(np.tile(self._usable, len(grouping.rows)), parts)
        ends, costs = modes.ends(chosen, self._m), np.zeros((len(rows), parts))
        if self._modes.curvature is None:
            envelope, base = restricted(penalty, rows).envelope, modes.ends(0 * chosen, self._m)[0]
            for part, is_own in enumerate(np.repeat(np.eye(parts), self._m // parts, axis=1)):
                costs[:, part] = envelope(np.where(is_own, ends[0], base))
            costs -= (1 - 1 / parts) * envelope(base)[:, None]  # which each part has counted

        def by_point(array: Array) -> Array:
            split = array.reshape(len(grouping.rows), count, parts, array.shape[1] // parts)
            return grouping.firsts(split).swapaxes(1, 2).reshape(-1, count, split.shape[3])

        weights = np.repeat(grouping.weights, parts)[:, None]
        return by_point(ends[0]), by_point(ends[1]), weights * by_point(costs)[..., 0]

    def _variation(self, at: Array) -> TotalVariation | None:
        problem, gather = self._problem, self._problem.model.comm.allgather
        if problem.variation is None or not problem.beta:
            return None
        points, coefficients = problem.variation.stencil()
        numbers, u = (np.concatenate(gather(each)) for each in (self._grouping.numbers, at))
        groups = numbers[points]
        is_moved = groups.min(axis=1, initial=2**62) < groups.max(axis=1, initial=-1)
        weighted = problem.beta * problem.variation.weights[:, None, None] * coefficients
        own = problem.variation.ids, points, weighted
        ids, points, weighted = (np.concatenate(gather(each[is_moved])) for each in own)
        if not len(ids):
            return None
        points, weighted = points[order := np.argsort(ids)], weighted[order]
        fixed, count = np.unique(points[numbers[points] < 0]), self._grouping.count
        numbers[fixed] = count + np.arange(len(fixed))
        return TotalVariation(numbers[points], weighted, u[fixed], count, self._parts)
