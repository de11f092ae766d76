"""Admissible controls that follow a relaxed one, without a search on the objective."""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import rest
from ..models.base import gradient_of
from ..penalties.abilities import Roundable, restricted
from ..penalties.base import Penalty
from ..penalties.modes import Corners, Indices, Modes
from ..solvers.problem import Problem
from .rules import NONE, Rules
from .schedule import best_schedule
from .splice import PIECES, splice
from .sum_up import along_curve, curve_keys

_STRETCH = 512  # places along the curve, within which deviations are passed on
_FORBIDDEN = 1e12  # a cost that no deviation outweighs


class Choice(NamedTuple):
    """This rank's rows of an admissible control, and their modes."""

    modes: Indices
    u: Array


def modes_at(penalty: Penalty, modes: Modes, rows: Indices) -> Modes:
    """For those rows alone, if the penalty differs by point."""
    here = restricted(penalty, rows)
    if here is penalty or not isinstance(here, Roundable):
        return modes
    own = here.rounding_modes()
    return own.separated() if modes.is_separate and isinstance(own, Corners) else own


def rounded_candidates(
    problem: Problem, modes: Modes, rules: Rules | None, u: Array, multipliers: Array | None
) -> dict[str, Choice]:
    """By sum-up rounding, and the nearest. Collective."""
    of_constraints: Array | float = 0.0
    if problem.constraints is not None and multipliers is not None:
        of_constraints = problem.constrained.slope(u, multipliers, problem.model.residual(u))
    if rules is not None:
        p = -gradient_of(problem.model, u) - of_constraints
        found = _scheduled(problem, modes, rules, u, p)
        return {name: Choice(chosen, modes.value(u, p, chosen)) for name, chosen in found.items()}
    *walks, piece = along_curve(problem.layout, modes, u, PIECES)
    forwards, backwards = (modes.value(u, 0 * u, walk) for walk in walks)
    parts = modes.parts(u.shape[1])
    is_backwards = splice(problem, forwards, backwards, piece[::parts], of_constraints)
    summed = Choice(
        np.where(np.repeat(is_backwards, parts), *walks[::-1]),
        np.where(is_backwards[:, None], backwards, forwards),
    )
    nearest = modes.nearest(u)
    return {
        "sum-up": summed,
        "nearest": Choice(nearest, np.clip(u, *modes.ends(nearest, u.shape[1]))),
    }


class _Wanted(NamedTuple):
    """What the relaxed control asks of one schedule.

    Attributes:
        used: The modes that it mixes.
        amounts, distances: Of each in each interval, and how far each is from the control.
        is_admissible: Whether it holds one mode at a time, and keeps the rules.
    """

    used: Indices
    amounts: Array
    distances: Array
    rules: Rules
    is_admissible: bool


def _scheduled(
    problem: Problem, modes: Modes, rules: Rules, u: Array, p: Array
) -> dict[str, Indices]:
    """Place by place along a Hilbert curve, of which the ranks take stretches in turn."""
    layout, comm, parts = problem.layout, problem.layout.comm, modes.parts(u.shape[1])
    lengths, own = layout.durations[:, None] / layout.durations.max(), []
    for place, rows in enumerate(layout.split(np.arange(len(u))).T):
        here = modes_at(problem.penalty, modes, rows)
        own_rules = [rules.at(place * parts + part) for part in range(parts)]
        own.append(_wanted(here, u[rows], p[rows], lengths, own_rules))
    places = np.arange(len(own))
    keys = curve_keys(layout, places), layout.place_ids(), layout.place_weights
    curve, ids, weights = (np.concatenate(comm.allgather(each)) for each in keys)
    wanted = [each for part in comm.allgather(own) for each in part]
    path, found = np.lexsort((ids, curve)), np.zeros((2, layout.rounds, len(ids), parts), np.intp)
    for start in range(comm.rank * _STRETCH, len(path), comm.size * _STRETCH):
        owed: list[dict[int, Array]] = [{} for _ in range(parts)]
        for place in path[start : start + _STRETCH]:
            found[:, :, place] = _at_one_place(wanted[place], owed, weights[place], modes.most_on)
    rest(comm)
    summed, nearest = comm.allreduce(found)[:, :, (comm.exscan(len(own)) or 0) + places]
    return {"sum-up": summed.ravel(), "nearest": nearest.ravel()}


def _wanted(modes: Modes, u: Array, p: Array, lengths: Array, rules: list[Rules]) -> list[_Wanted]:
    """For each part of one place."""
    shape, found = (len(u), len(rules), -1), []
    mixed, weights = modes.mixture(u)
    mixed, weights = mixed.reshape(shape).swapaxes(0, 1), weights.reshape(shape).swapaxes(0, 1)
    for part, (present, own, rule) in enumerate(zip(mixed, weights, rules, strict=True)):
        leading = present[np.arange(len(u)), own.argmax(axis=1)]
        needed = [leading[0], *rule.before[rule.before != NONE], *[0] * bool(modes.most_on)]
        used = np.union1d(present[own > 0], needed)
        amounts = np.column_stack([(own * (present == mode)).sum(axis=1) for mode in used])
        controls = (modes.value(u, p, np.full(len(u) * len(rules), mode)) for mode in used)
        squares = [((each - u).reshape(shape)[:, part] ** 2).sum(axis=1) for each in controls]
        distances = np.transpose(squares) / (np.max(squares) or 1.0)
        is_admissible = np.count_nonzero(own, axis=1).max() <= 1 and rule.allow(leading)[0]
        if is_admissible:
            distances = 1.0 * (leading[:, None] != used)
        arrays = lengths * amounts, lengths * distances
        found.append(_Wanted(used, *arrays, rule.among(used), bool(is_admissible)))
    return found


def _at_one_place(
    wanted: list[_Wanted], owed: list[dict[int, Array]], weight: float, most_on: int | None
) -> Indices:
    """The schedules by sum-up rounding and the nearest ones, with the axes (kind, interval, part).

    The parts that are on longest choose first, and the others get the room that is left.

    Args:
        owed: For each part and mode, what earlier places have left undelivered. It is updated.
    """
    found = np.zeros((2, len(wanted[0].amounts), len(wanted)), dtype=np.intp)
    order = list(range(len(wanted)))
    if most_on is not None:
        order.sort(key=lambda part: round(wanted[part].amounts[:, 0].sum(), 6))
        for part, (used, _, _, rules, _) in enumerate(wanted):  # room for those that must stay on
            stays = rules.wait[0] if rules.switches != 0 else None
            found[:, :stays, part] = rules.before[0] == 1 and len(used) > 1
    for part in order:
        used, amounts, distances, rules, is_admissible = wanted[part]
        found[:, :, part] = 0
        is_full = found.sum(axis=2) >= (most_on or np.inf)
        blocked = _FORBIDDEN * is_full[:, :, None] * (used == 1)
        if is_admissible and not (blocked * (distances == 0)).any():
            found[:, :, part] = used[distances.argmin(axis=1)]
            continue
        amounts = _with_owed(amounts, used, owed[part], weight)
        summed = best_schedule(amounts / (np.abs(amounts).max() or 1.0), rules, blocked[0])
        nearest = best_schedule(0 * amounts, rules, distances + blocked[1])
        found[:, :, part] = used[summed], used[nearest]
        left = amounts - amounts.sum(axis=1, keepdims=True) * (summed[:, None] == range(len(used)))
        # A surplus that the next intervals cancel does no harm, and must not pile up.
        left = _moving_means(left, int(rules.dwell.max()) // 2)
        for mode, column in zip(used.tolist(), left.T, strict=True):
            owed[part][mode] = owed[part].get(mode, 0) + weight * column
    return found


def _with_owed(amounts: Array, used: Indices, owed: dict[int, Array], weight: float) -> Array:
    """Take over what is owed of these modes, as far as they can make up for each other."""
    taken = np.column_stack([owed.get(mode, 0 * amounts[:, 0]) for mode in used.tolist()])
    taken -= taken.mean(axis=1, keepdims=True)
    for mode, column in zip(used.tolist(), taken.T, strict=True):
        owed[mode] = owed.get(mode, 0) - column
    return amounts + taken / weight


def _moving_means(rows: Array, reach: int) -> Array:
    """Mirrored at both ends, so that each column keeps its sum."""
    sums = np.pad(rows, [(reach + 1, reach), (0, 0)], "symmetric").cumsum(axis=0)
    return (sums[2 * reach + 1 :] - sums[: len(rows)]) / (2 * reach + 1)
