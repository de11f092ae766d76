"""Local search: choices that differ from a given one by a small move."""

from collections.abc import Iterator
from itertools import combinations, pairwise, product

import numpy as np

from ...penalties.modes import Indices
from .quadratic import Quadratic, first_best

type Edit = tuple[int, int, int]  # the points from and to which a mode is put, and that mode
type Move = tuple[Edit, ...]

_BATCH = 48  # choices that are scored before the best of them is taken


def descend(problem: Quadratic, choice: Indices, allowance: int, batch: int = _BATCH) -> Indices:
    """Take better neighbours until there is none, or until that many have been scored."""
    score, turn = problem.scores(choice[None])[0], 0
    while allowance > 0:
        around = neighbours(problem, choice)
        parts = np.array_split(around, max(len(around) // batch, 1))
        for part in parts[turn % len(parts) :] + parts[: turn % len(parts)]:
            if not len(part) or allowance <= 0:
                return choice
            scores, allowance = problem.scores(part), allowance - len(part)
            if scores[best := first_best(scores)] < score - 1e-9 * abs(score):
                choice, score = part[best], scores[best]
                break
            turn += 1
        else:
            break
    return choice


def neighbours(problem: Quadratic, choice: Indices) -> Indices:
    """Those that keep the rules."""
    places = 1 if problem.rules is None else problem.places
    moves = [
        (place, move)
        for place in range(places)
        for move in (_in_space if problem.rules is None else _in_time)(
            problem, choice[place::places]
        )
    ]
    found = np.tile(choice, (len(moves), 1))
    for row, (place, move) in zip(found, moves, strict=True):
        for start, stop, mode in move:
            row[place::places][max(start, 0) : stop] = mode
    return found[problem.allow(found) & (found != choice).any(axis=1)]


def _in_space(problem: Quadratic, modes: Indices) -> Iterator[Move]:
    """Flip a point, or swap two."""
    for point, own in enumerate(modes.tolist()):
        yield from (((point, point + 1, k),) for k in _near(problem, point, own))
    pairs = combinations(range(len(modes)), 2) if len(modes) <= 48 else pairwise(range(len(modes)))
    yield from (
        ((i, i + 1, modes[j]), (j, j + 1, modes[i])) for i, j in pairs if modes[i] != modes[j]
    )


def _near(problem: Quadratic, point: int, own: int) -> list[int]:
    """The other modes, or of many the closest."""
    if problem.modes <= 9:
        return [k for k in range(problem.modes) if k != own]
    ends = np.nan_to_num(problem.upper[point] + problem.lower[point], nan=0, posinf=0, neginf=0)
    return np.argsort(((ends - ends[own]) ** 2).sum(axis=1), kind="stable")[:9].tolist()


def _in_time(problem: Quadratic, modes: Indices) -> Iterator[Move]:
    """Move a switch or two, change or remove a run, or put a short one in."""
    assert problem.rules is not None
    switches = (np.flatnonzero(np.diff(modes)) + 1).tolist()

    def shifted(at: int, by: int) -> Edit:
        return (at, at + by, modes[at - 1]) if by > 0 else (at + by, at, modes[at])

    strides = [2**k for k in range(max(len(modes) // 8, 2).bit_length())]
    yield from ((shifted(at, s * by),) for at in switches for by in strides for s in (1, -1))
    runs = list(pairwise([0, *switches, len(modes)]))
    yield from (((a, b, k),) for a, b in runs for k in _near(problem, a, modes[a]))
    span = len(switches) if len(switches) <= 8 else 3
    for n, first in enumerate(switches):
        for second, (s, t) in product(switches[n + 1 : n + span], product((1, -1), repeat=2)):
            yield from ((shifted(first, s * by), shifted(second, t * by)) for by in strides[:3:2])
    for start in range(0, len(modes), max(len(modes) // 32, 1)):
        for k in _near(problem, start, modes[start]):
            stop = start + int(problem.rules.dwell_of(np.array(k)))
            yield ((start, stop, k),)
