"""The best choices of modes that a given effort finds."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from ...basics.signals import is_signalled
from ...penalties.modes import Indices
from .beam import Found, beam
from .branching import best_first
from .descent import descend
from .integer import feasible_choice
from .quadratic import Quadratic

_LONGEST = 130  # intervals; more are searched in blocks first
_BEAM_WORK = 4e6  # of one search: its width times points times controls
_MOST_ENTRIES = 4e7  # that the choices of a beam hold
_DESCENT_WORK = 6e4  # its passes times the controls
_MOST_REPEATS = 8  # of a beam, each with further constraints
_LARGE = 1000  # controls, beyond which fewer starts are tried
_SMALL, _WIDTH = 64, 2000  # controls up to which an exact search is tried, and its width


def search(problem: Quadratic, seeds: Indices) -> Found:
    """With an effort that depends on the size of the problem alone."""
    size, known = problem.centre.size, seeds
    if size <= _SMALL and problem.curvature is None:
        found = _exact(problem, Found(_best(problem, seeds), -np.inf), _WIDTH, lambda: False)
        if found.bound == np.inf:
            return found
        known = np.vstack([seeds, found.choices[:1]])
    if len(problem.constraints) and problem.curvature is None:  # to learn which of them matter
        first = descend(problem, _best(problem, seeds)[0], _passes(problem) // 2)
        known = np.vstack([known, first])
    known = np.vstack([known, *_on_coarser_grids(problem), *_beams(problem)])
    # A guess whose smooth error is large may still be the closest to a good choice.
    chosen = [_best(problem, known, 4 if size <= _LARGE else 1), _best(problem, seeds, 1)]
    starts = _best(problem, np.vstack(chosen))
    ends = [descend(problem, start, _passes(problem) // (k + 1)) for k, start in enumerate(starts)]
    found = Found(_best(problem, np.vstack([*ends, starts])), -np.inf)
    if size <= _SMALL:
        nodes = count()
        found = _exact(
            problem, found, _WIDTH, lambda: problem.curvature is not None and next(nodes) > 600
        )
    return _feasible(problem, found)


def search_near(problem: Quadratic, choice: Indices) -> Found:
    """By local search alone."""
    return Found(descend(problem, choice, _passes(problem) // 2)[None], -np.inf)


def _passes(problem: Quadratic) -> int:
    if problem.curvature is not None:
        return int(min(1e8 / problem.points**3, 25))
    passes = int(np.clip(_DESCENT_WORK / problem.centre.size, 20, 100))
    return passes if problem.variation is None else max(passes // 3, 16)  # cuts go far, at a price


def _feasible(problem: Quadratic, found: Found) -> Found:
    """With a choice that keeps the constraints, if it has none but there is one."""
    best, is_settled = found.choices[0], found.bound == np.inf
    if is_settled or problem.curvature is not None or problem.keeps_constraints(best):
        return found
    if (choice := feasible_choice(problem, best)) is None:
        return found
    choices = [descend(problem, choice, _passes(problem)), choice, found.choices]
    return found._replace(choices=_best(problem, np.vstack(choices)))


def prove(problem: Quadratic, found: Found, deadline: float) -> Found:
    """Go on until the best choice is proved, or until that time."""

    def is_over() -> bool:
        return time.monotonic() > deadline or is_signalled()

    width, widest = 500, _MOST_ENTRIES / (problem.centre.size + problem.points + 8 * problem.modes)
    while found.bound < np.inf and not is_over() and width <= widest:
        found = _exact(problem, found, width, is_over)
        if problem.curvature is not None:
            break
        if found.bound < np.inf:
            guided = beam(problem, width, damping=_dampings(problem)[0], is_over=is_over).choices
            ends = [descend(problem, each, _passes(problem)) for each in guided[:1]]
            found = found._replace(choices=_best(problem, np.vstack([found.choices, *ends])))
        width *= 3
    return found


def _exact(problem: Quadratic, known: Found, width: int, is_over: Callable[[], bool]) -> Found:
    score = problem.scores(known.choices[:1])[0]
    cutoff = score + 1e-10 * abs(score)
    if problem.curvature is None:
        found = _heeding_all(problem, lambda: beam(problem, width, cutoff=cutoff, is_over=is_over))
    else:
        found = best_first(problem, cutoff, is_over)
    choices = _best(problem, np.vstack([known.choices, found.choices]))
    bound = max(found.bound, known.bound)
    return Found(choices, np.inf if bound >= problem.scores(choices[:1])[0] else bound)


def _heeding_all(problem: Quadratic, run: Callable[[], Found]) -> Found:
    """Search again while the best choice violates constraints that were not active."""
    for _ in range(_MOST_REPEATS if problem.centre.size <= _LARGE / 4 else 2):
        found = run()
        if not any(map(problem.constraints.activate, problem.controls(found.choices[:1]))):
            break
    else:  # its bound leaves out its own choices
        return found._replace(bound=min(found.bound, problem.objectives(found.choices).min()))
    return found


def _best(problem: Quadratic, choices: Indices, most: int = 16) -> Indices:
    """Distinct ones, by their scores. Those that differ by round-off alone keep their order."""
    if not len(choices):
        return choices
    choices = choices[np.sort(np.unique(choices, axis=0, return_index=True)[1])]
    scores = problem.scores(choices)
    unit = 1e-10 * abs(scores.min()) or 1.0
    return choices[np.argsort(np.floor((scores - scores.min()) / unit), kind="stable")[:most]]


def _dampings(problem: Quadratic) -> list[float]:
    """Around the mean curvature along the shortest run that the rules allow."""
    rules, m = problem.rules, problem.centre.shape[1]
    length = 1
    if rules is not None:
        few = 1 if rules.switches is None else problem.intervals // (2 * rules.switches + 2)
        length = max(int(rules.dwell.min()), few, 1)
    blocks = problem.coarsened(length)[0] if length > 1 else problem
    typical = np.trace(blocks.hessian) / (m * blocks.weights.sum())
    return [typical * factor or 1e-300 for factor in (0.1, 1.0, 0.01)]


def _beams(problem: Quadratic) -> list[Indices]:
    """None where a beam would be blind to the runs, or to the total variation."""
    has_runs = problem.rules is not None and problem.rules.dwell.max() > 1
    if has_runs and problem.points > 2 * _LONGEST:
        return []
    if problem.variation is not None and not problem.variation.in_sequence[1:].all():
        return []
    valued = problem if problem.curvature is None else _with_fixed_amplitudes(problem)
    size = problem.centre.size
    width = int(
        np.clip(_BEAM_WORK / (problem.points * (size + 10 * problem.modes)), 1e5 / size, 300)
    )
    return [
        _heeding_all(valued, partial(beam, valued, width, damping=damping)).choices[:2]
        for damping in _dampings(valued)[: 3 if size <= _LARGE else 1]
    ]


def _with_fixed_amplitudes(problem: Quadratic) -> Quadratic:
    """Each mode at the amplitude |u|₁ of the relaxed control, with the sign of u or else −∇F."""
    assert problem.curvature is not None
    strength = np.abs(problem.centre).sum(axis=1, keepdims=True)
    signs = np.sign(np.where(problem.centre != 0, problem.centre, -problem.slope))
    values = np.clip((signs * strength)[:, None], problem.lower, problem.upper)
    costs = np.einsum("tkm,tm->tk", values**2, problem.curvature) / 2
    free = replace(problem, constraints=problem.constraints[:0])
    return replace(free, lower=values, upper=values, costs=costs, curvature=None)


def _on_coarser_grids(problem: Quadratic) -> list[Indices]:
    """A dwell time that is a whole number of blocks loses nothing by being rounded up to them."""
    rules, intervals, found = problem.rules, problem.intervals, []
    if rules is None or problem.points <= _LONGEST / 2:
        return []
    dwell = int(np.gcd.reduce(rules.dwell.ravel()))
    if problem.schedules > 1:
        chosen = {max(dwell, int(rules.dwell.min()))} - {1}
    else:
        factors = [f for f in range(2, intervals // 16 + 1) if intervals // f <= _LONGEST]
        fitting = [f for f in factors if dwell % f == 0 and intervals % f == 0] or factors
        chosen = {min(fitting, key=lambda f: abs(intervals / f - n)) for n in (_LONGEST, 60)}
    for factor in chosen:
        coarse, blocks = problem.coarsened(factor)
        guesses = np.array([each for some in _beams(coarse) for each in some])
        for start in _best(coarse, guesses, 2):
            found.append(descend(coarse, start, _passes(coarse) // 2)[blocks])
    return [choice for choice in found if problem.allow(choice[None])[0]]
