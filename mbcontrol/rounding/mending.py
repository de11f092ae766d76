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
from .candidates import Choice, followers
from .merit import Merit
from .rules import Rules

_MOST_TRIES = 10


def within_budgets(
    judge: Merit, modes: Modes, rules: Rules | None, relaxed: Array, p: Array, best: Choice
) -> Choice:
    """Round relaxed controls that leave ever more of the budgets unspent. Collective."""
    problem, constraints, margins = judge.problem, judge.constraints, 0 * judge.budgets.sizes
    if constraints is None:
        return best
    gamma, found = 1e-3 * problem.curvature(relaxed, p), best
    for _ in range(_MOST_TRIES):
        if not judge.missed(best.u):
            break
        margins = 2 * margins + judge.budgets.excess(constraints.spent(found.u))
        push = sum(
            m / problem.pair(w, w) * w for m, w in zip(margins, constraints.budgets, strict=True)
        )
        thrifty = _pushed(problem, relaxed, p + gamma * relaxed, gamma, np.asarray(push))
        candidates = followers(problem, modes, rules, thrifty, p).values()
        found = min(candidates, key=lambda choice: judge(choice.u))
        best = min(best, found, key=lambda choice: judge.missed(choice.u))
    return best


def _pushed(problem: Problem, relaxed: Array, q: Array, gamma: float, push: Array) -> Array:
    """The control that a price moves by −push along it. Points that hardly mind go first."""
    wanted, low, high = problem.pair(push, push), gamma / 2, 1e30 * gamma
    for _ in range(40):
        price = np.sqrt(low) * np.sqrt(high)
        moved = problem.pair(push, relaxed - problem.penalty.yosida(q - price * push, gamma))
        low, high = (low, price) if moved >= wanted else (price, high)
    return problem.penalty.yosida(q - high * push, gamma)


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
