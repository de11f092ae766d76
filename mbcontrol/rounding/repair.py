"""Roundings of an amended relaxed control, and the best amplitudes for chosen modes."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..errors import NotConverged, unless_model_fails
from ..penalties.modes import Modes, OneComponent
from ..solvers.driver import run
from ..solvers.history import History
from ..solvers.options import Options
from ..solvers.problem import Problem
from ..solvers.stage import Start
from .candidates import Choice, rounded_candidates
from .merit import Merits
from .rules import Rules

_MOST_CORRECTIONS, _MOST_SHIFTS, _MOST_SOLVES = 3, 10, 5
_ROUGH = 1e-3  # the gap of a solve whose result is only rounded


def with_corrections(
    merits: Merits, modes: Modes, rules: Rules, relaxed: Array, summed: Choice
) -> Iterator[Choice]:
    """Round relaxed controls that make up for the smooth error of the last rounding. Collective.

    A long run delivers as much as the control that it stands for, but at other times.
    """
    problem, model, u = merits.problem, merits.problem.model, relaxed
    is_mixed = (problem.penalty.classify(relaxed) < 0)[:, None]
    for _ in range(_MOST_CORRECTIONS):
        error = model.tangent(relaxed, summed.u - relaxed)
        descent = -model.adjoint(relaxed, error) * is_mixed
        image = model.tangent(relaxed, descent)
        if not (size := model.inner(image, image)) > 0:
            return
        u = problem.nearest_feasible(u - model.inner(error, image) / size * descent)
        yield (summed := rounded_candidates(problem, modes, rules, u, merits.multipliers)["sum-up"])


def with_margins(
    merits: Merits, modes: Modes, rules: Rules | None, relaxed: Array, best: Choice
) -> Iterator[Choice]:
    """Round relaxed controls that leave ever more room for what rounding adds. Collective."""
    problem, constraints = merits.problem, merits.problem.constraints
    assert constraints is not None
    comm, tightened = problem.model.comm, copy.copy(constraints)
    margins, u = np.zeros((2, len(constraints.ids))), relaxed
    for _ in range(_MOST_SOLVES if constraints.needs_states else _MOST_SHIFTS):
        if (reading := unless_model_fails(problem.constrained.at, best.u)) is None:
            return
        excess = constraints.excess(reading.values)
        noise = np.abs(reading.values - problem.constrained.at(u).values)
        for side, sign in enumerate((-1, 1)):
            parts = range(len(constraints.parts))
            worst = [max(largest(comm, sign * excess[constraints.owners == k]), 0) for k in parts]
            # A row that rounding hardly moves needs little room, and may be unable to give more.
            needed = np.minimum(np.array(worst)[constraints.owners], 3 * noise)
            margins[side] = np.where(needed > 0, 1.5 * margins[side] + needed, margins[side])
        if constraints.needs_states:
            room = np.minimum(margins, (constraints.upper - constraints.lower) / 2)
            tightened.lower = constraints.lower + room[0]
            tightened.upper = constraints.upper - room[1]
            solved = _solved(replace(problem, constraints=tightened), u, _ROUGH)
            if solved is None:
                return
            u = solved
        else:
            u = _shifted(merits, relaxed, constraints.of_budgets(margins[1] - margins[0]))
        candidates = rounded_candidates(problem, modes, rules, u, merits.multipliers).values()
        yield (best := min(candidates, key=lambda choice: merits(choice.u)))


def _shifted(merits: Merits, relaxed: Array, savings: Array) -> Array:
    """A control that spends that much less of each budget, by bisection on a multiplier.

    The proximal step moves those points first at which the objective changes least.
    """
    problem, constraints = merits.problem, merits.problem.constraints
    assert constraints is not None
    pairs = zip(savings, constraints.budgets, strict=True)
    shift = np.sum([saving / problem.pair(w, w) * w for saving, w in pairs], axis=0)
    p = -problem.constrained.gradient(relaxed, problem.model.residual(relaxed), merits.multipliers)
    gamma = 1e-3 * problem.curvature(relaxed, p)
    q, wanted, low, high = p + gamma * relaxed, problem.pair(shift, shift), gamma / 2, 1e30 * gamma
    for _ in range(40):
        multiplier = np.sqrt(low) * np.sqrt(high)
        moved = problem.pair(shift, relaxed - problem.penalty.yosida(q - multiplier * shift, gamma))
        low, high = (low, multiplier) if moved >= wanted else (multiplier, high)
    return problem.penalty.yosida(q - high * shift, gamma)


def with_best_amplitudes(problem: Problem, modes: Modes, choice: Choice) -> Choice:
    """By a solve of the problem that is left when the modes are chosen. Collective."""
    if not isinstance(modes, OneComponent):
        return choice
    penalty = modes.within(*modes.ends(choice.modes, problem.model.components))
    u = _solved(replace(problem, penalty=penalty), choice.u, 1e-4 if problem.beta else 1e-6)
    return choice if u is None else choice._replace(u=u)


def _solved(problem: Problem, start: Array, rtol: float) -> Array | None:
    """The best control of a limited number of steps."""
    problem = replace(problem, guess=start)
    options = Options.checked(problem, rtol=rtol, max_steps=1000 if problem.beta else 100)
    with ExitStack() as resources:
        try:
            history = History(problem, verbose=False)
            return run(problem, options, Start(start), history, None, resources).control
        except NotConverged:
            return None
