"""Partial choices of modes, which grow by one point at a time and always can be completed."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...penalties.modes import Indices
from ..rules import NONE
from .quadratic import Quadratic

_MODE, _WAIT, _USED, _FIRST = range(4)


class Histories(NamedTuple):
    """Of each choice.

    Attributes:
        table: For each schedule: its mode, how long that must stay, its switches, its first mode.
            Without rules there is nothing to remember, and it has no schedules.
        loads: How many parts of the present place are on so far.
    """

    table: Indices
    loads: Indices

    @classmethod
    def empty(cls, problem: Quadratic) -> Self:
        table = np.zeros((1, problem.schedules * (problem.rules is not None), 4), dtype=np.intp)
        if problem.rules is not None:
            table[..., _MODE], table[..., _WAIT] = problem.rules.before, problem.rules.wait
        return cls(table, np.zeros(1, dtype=np.intp))

    def allowed(self, problem: Quadratic, point: int) -> NDArray[np.bool_]:
        """For each choice and each mode of the next point."""
        later = np.arange(point, (point // problem.parts + 1) * problem.parts)
        options = self._by_rules(problem, later if problem.most_on else later[:1])
        if problem.most_on is not None:  # parts that cannot go off keep their room
            options[:, 0, 1] &= self.loads + (~options[:, 1:, 0]).sum(axis=1) < problem.most_on
        return options[:, 0]

    def _by_rules(self, problem: Quadratic, points: Indices) -> NDArray[np.bool_]:
        """For each choice, each of some points of one interval, and each mode."""
        rules, every = problem.rules, np.arange(problem.modes)
        if rules is None:
            return np.ones((len(self.table), len(points), problem.modes), dtype=bool)
        interval, schedules = np.divmod(points, problem.schedules)
        dwell = rules.dwell[schedules] if len(rules.dwell) > 1 else rules.dwell
        mode, wait, used, first = self.table[:, schedules, :, None].transpose(2, 0, 1, 3)
        may_enter = (dwell <= problem.intervals - interval[0]) & (wait == 0)
        if rules.switches is not None:
            needed = used + 1 + rules.cyclic * (first != every)
            may_enter = may_enter & ((needed <= rules.switches) | (mode == NONE))
        return may_enter | (mode == every)

    def grown(
        self, problem: Quadratic, point: int, parents: Indices, modes: Indices
    ) -> "Histories":
        table, rules = self.table[parents], problem.rules
        if rules is not None:
            own = table[:, schedule := point % problem.schedules]
            enters, dwell = own[:, _MODE] != modes, rules.dwell[schedule % len(rules.dwell)]
            lasting = dwell[np.minimum(modes, len(dwell) - 1)]
            own[:, _WAIT] = np.where(enters, lasting, np.maximum(own[:, _WAIT], 1)) - 1
            own[:, _USED] += enters & (own[:, _MODE] != NONE) & (rules.switches is not None)
            own[:, _MODE] = modes
            if point < problem.schedules and rules.cyclic:
                own[:, _FIRST] = modes
        return Histories(table, (self.loads[parents] + modes) * ((point + 1) % problem.parts > 0))

    def kept(self, choices: Indices) -> "Histories":
        return Histories(self.table[choices], self.loads[choices])

    def kinds(self) -> Indices:
        """Choices of one kind have the same freedom from now on, if there is a single schedule."""
        if self.table.shape[1] != 1:
            return np.zeros(len(self.table), dtype=np.intp)
        own = self.table[:, 0]
        return np.ravel_multi_index(tuple(own.T), tuple(own.max(axis=0) + 1))
