"""What a large control needs after sum-up rounding: to keep its budgets, and new amplitudes."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..errors import NotConverged
from ..penalties.modes import Modes, OneComponent
from ..solvers.driver import run
from ..solvers.history import History
from ..solvers.options import Options
from ..solvers.problem import Problem
from ..solvers.stage import Start
from .candidates import Choice, rounded_candidates
from .merit import Merit
from .rules import Rules

_MOST_TRIES = 10


def within_budgets(
    merit_of: Merit, modes: Modes, rules: Rules | None, relaxed: Array, p: Array, best: Choice
) -> Choice:
    """Round relaxed controls that leave ever more of the budgets unspent. Collective."""
    problem, constraints, margins = (
        merit_of.problem,
        merit_of.constraints,
        0 * merit_of.budgets.sizes,
    )
    if constraints is None:
        return best
    gamma, found = 1e-3 * problem.curvature(relaxed, p), best
    for _ in range(_MOST_TRIES):
        if not merit_of.missed(best.u):
            break
        margins = 2 * margins + merit_of.budgets.excess(constraints.spent(found.u))
        shift = sum(
            m / problem.pair(w, w) * w for m, w in zip(margins, constraints.budgets, strict=True)
        )
        tightened = _shifted(problem, relaxed, p + gamma * relaxed, gamma, np.asarray(shift))
        candidates = rounded_candidates(problem, modes, rules, tightened, p).values()
        found = min(candidates, key=lambda choice: merit_of(choice.u))
        best = min(best, found, key=lambda choice: merit_of.missed(choice.u))
    return best


def _shifted(problem: Problem, relaxed: Array, q: Array, gamma: float, shift: Array) -> Array:
    """Move the control by −shift, as measured along it, by bisection on a multiplier.

    The proximal step moves those points first at which the objective changes least.
    """
    wanted, low, high = problem.pair(shift, shift), gamma / 2, 1e30 * gamma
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
    fixed = replace(problem, penalty=penalty, guess=choice.u)
    options = Options.checked(
        fixed, rtol=1e-4 if problem.beta else 1e-6, max_steps=1000 if problem.beta else 60
    )
    with ExitStack() as resources:
        try:
            found = run(
                fixed, options, Start(choice.u), History(fixed, verbose=False), None, resources
            )
        except NotConverged:
            return choice
    return choice._replace(u=found.control)
