"""The best choices of modes that a given effort finds."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from ...basics.signals import is_signalled
from ...penalties.modes import Indices
from .beam import Found, beam
from .branching import best_first
from .neighbours import descend
from .quadratic import Quadratic

_LONGEST = 130  # intervals; more are searched in blocks first
_BEAM_WORK = 4e6  # of one search: its width times points times controls
_MOST_ENTRIES = 4e7  # that the choices of a beam hold
_SMALL = 64  # controls, up to which an exact search is tried in any case


def search(problem: Quadratic, seeds: Indices) -> Found:
    """With an effort that depends on the size of the problem alone."""
    size = problem.centre.size
    starts = _best(problem, np.vstack([seeds, *_on_coarser_grids(problem), *_beams(problem)]), 4)
    if problem.curvature is None:
        allowance, batch = int(min(3e9 / size**2, 6000)), 400
    else:
        allowance, batch = int(min(1e9 / problem.points**3, 300)), 12
    ends = [descend(problem, start, allowance // (k + 1), batch) for k, start in enumerate(starts)]
    found = Found(_best(problem, np.vstack([*ends, starts])), -np.inf)
    if size > _SMALL:
        return found
    nodes = count()
    return _exact(problem, found, 2000, lambda: problem.curvature is not None and next(nodes) > 600)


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
            ends = [descend(problem, each, 6000, 400) for each in guided[:1]]
            found = found._replace(choices=_best(problem, np.vstack([found.choices, *ends])))
        width *= 3
    return found


def _exact(problem: Quadratic, known: Found, width: int, is_over: Callable[[], bool]) -> Found:
    score = problem.scores(known.choices[:1])[0]
    cutoff = score + 1e-10 * abs(score)
    if problem.curvature is None:
        found = beam(problem, width, cutoff=cutoff, is_over=is_over)
    else:
        found = best_first(problem, cutoff, is_over)
    choices = _best(problem, np.vstack([known.choices, found.choices]))
    bound = max(found.bound, known.bound)
    return Found(choices, np.inf if bound >= problem.scores(choices[:1])[0] else bound)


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
        few = 1 if rules.switches is None else problem.points // (2 * rules.switches + 2)
        length = max(int(np.min(rules.dwell)), few, 1) if problem.places == 1 else 1
    blocks = problem.coarsened(length)[0] if length > 1 else problem
    typical = np.trace(blocks.hessian) / (m * blocks.weights.sum())
    return [typical * factor or 1e-300 for factor in (0.1, 1.0, 0.01)]


def _beams(problem: Quadratic) -> list[Indices]:
    if problem.points > 2 * _LONGEST and problem.rules is not None:
        return []
    valued = problem if problem.curvature is None else _with_fixed_amplitudes(problem)
    width = int(
        np.clip(_BEAM_WORK / (problem.points * (problem.centre.size + 10 * problem.modes)), 8, 300)
    )
    return [beam(valued, width, damping=damping).choices[:2] for damping in _dampings(valued)]


def _with_fixed_amplitudes(problem: Quadratic) -> Quadratic:
    """Each mode at the amplitude |u|₁ of the relaxed control, with the sign of u or else −∇F."""
    assert problem.curvature is not None
    strength = np.abs(problem.centre).sum(axis=1, keepdims=True)
    signs = np.sign(np.where(problem.centre != 0, problem.centre, -problem.slope))
    values = np.clip((signs * strength)[:, None], problem.lower, problem.upper)
    costs = np.einsum("tkm,tm->tk", values**2, problem.curvature) / 2
    free = problem.budgets._replace(
        lower=problem.budgets.lower - problem.budgets.sizes,
        upper=problem.budgets.upper + problem.budgets.sizes,
    )
    return replace(problem, lower=values, upper=values, costs=costs, curvature=None, budgets=free)


def _on_coarser_grids(problem: Quadratic) -> list[Indices]:
    """A dwell time that is a whole number of blocks loses nothing by being rounded up to them."""
    if problem.rules is None or problem.places > 1 or problem.points <= _LONGEST / 2:
        return []
    dwell = int(np.gcd.reduce(np.ravel(problem.rules.dwell)))
    factors = [f for f in range(2, problem.points // 16 + 1) if problem.points // f <= _LONGEST]
    fitting = [f for f in factors if dwell % f == 0 and problem.points % f == 0] or factors
    found = []
    for factor in {min(fitting, key=lambda f: abs(problem.points / f - n)) for n in (_LONGEST, 60)}:
        coarse, blocks = problem.coarsened(factor)
        starts = _best(coarse, np.vstack(_beams(coarse)), 2)
        allowance = 3000 if problem.curvature is None else 120
        found += [descend(coarse, start, allowance)[blocks] for start in starts]
    return found
