"""Admissible controls that follow a relaxed one, without a look at the objective."""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import rest
from ..penalties.abilities import Roundable, restricted
from ..penalties.base import Penalty
from ..penalties.modes import Indices, Modes
from ..solvers.problem import Problem, dots
from .rules import Rules
from .schedule import best_schedule
from .splice import PIECES, splice
from .sum_up import along_curve


class Choice(NamedTuple):
    """This rank's rows of an admissible control, and their modes."""

    modes: Indices
    u: Array


def modes_at(penalty: Penalty, modes: Modes, rows: Indices) -> Modes:
    """For those rows alone, if the penalty differs by point."""
    here = restricted(penalty, rows)
    return here.rounding_modes() if here is not penalty and isinstance(here, Roundable) else modes


def rounded_candidates(
    problem: Problem, modes: Modes, rules: Rules | None, u: Array, p: Array
) -> dict[str, Choice]:
    """By sum-up rounding, and the nearest. p is the negative gradient at u. Collective."""
    if rules is not None:
        return _scheduled(problem, modes, rules, u, p)
    *walks, piece = along_curve(problem.layout, *modes.mixture(u), PIECES)
    forwards, backwards = (modes.value(u, 0 * u, walk) for walk in walks)
    is_backwards = splice(problem, forwards, backwards, piece)
    summed = Choice(
        np.where(is_backwards, *walks[::-1]), np.where(is_backwards[:, None], backwards, forwards)
    )
    nearest = modes.nearest(u)
    return {
        "sum-up": summed,
        "nearest": Choice(nearest, np.clip(u, *modes.ends(nearest, u.shape[1]))),
    }


def _scheduled(
    problem: Problem, modes: Modes, rules: Rules, u: Array, p: Array
) -> dict[str, Choice]:
    """Each place gets a schedule of its own."""
    layout = problem.layout
    found = {name: np.zeros(len(u), dtype=np.intp) for name in ("sum-up", "nearest")}
    lengths = layout.durations[:, None] / layout.durations.max()
    for rows in layout.split(np.arange(len(u))).T:
        own = modes_at(problem.penalty, modes, rows)
        found["sum-up"][rows], found["nearest"][rows] = _schedules(
            own, u[rows], p[rows], lengths, rules
        )
    rest(layout.comm)
    return {name: Choice(chosen, modes.value(u, p, chosen)) for name, chosen in found.items()}


def _schedules(modes: Modes, u: Array, p: Array, lengths: Array, rules: Rules) -> list[Indices]:
    present, weights = modes.mixture(u)
    leading = present[np.arange(len(u)), weights.argmax(axis=1)]
    if np.count_nonzero(weights, axis=1).max() <= 1 and rules.allow(leading):
        return [leading, leading]
    used = np.union1d(present[weights > 0], leading[:1])
    amounts = lengths * np.column_stack(
        [(weights * (present == mode)).sum(axis=1) for mode in used]
    )
    differences = (modes.value(u, p, np.full(len(u), mode)) - u for mode in used)
    distances = lengths * np.column_stack([dots(each, each) for each in differences])
    return [
        used[best_schedule(amounts / (amounts.max() or 1.0), rules.among(used))],
        used[best_schedule(0 * amounts, rules.among(used), distances)],
    ]
