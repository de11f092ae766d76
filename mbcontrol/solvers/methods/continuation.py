"""The one continuation loop, which drives γ towards zero."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ...basics.checks import Array
from ...errors import Breakdown
from .. import settings
from ..stage import Stage, Stages, Start


class LevelSolver(Protocol):
    """Solves min J(u) + γ/2 ‖u − centre‖² for one γ after another, each from the last solution."""

    def first_gamma(self) -> float:
        """A γ at which the starting point is close enough for Newton's method."""

    def solve(self, gamma: float, centre: Array | float, *, exactly: bool) -> Stage:
        """Unless `exactly`, only as well as the next level needs."""

    def next_gamma(self, stage: Stage) -> float: ...

    def shortcut(self, stage: Stage) -> Stages:
        """The stages of another method, if that will pass the next levels faster; else none."""


def continuation(level: LevelSolver, start: Start) -> Stages:
    """Lower γ until a level converges.

    Each level is centred on the last control, as in the proximal point method. That removes the
    bias of the regularisation, so the gap closes at a larger γ, where Newton's method is faster.
    """
    gamma = level.first_gamma() if start.gamma is None else start.gamma / 10
    centre = 0.0 if start.control is None else start.control
    idle_levels, last = 0, np.inf
    while idle_levels < settings.MOST_LEVELS:
        stage = level.solve(gamma, centre, exactly=False)
        yield stage
        idle_levels += 1
        if stage.objective < last - settings.STANDSTILL * abs(stage.objective):
            idle_levels, last = 0, stage.objective
        gamma, centre = level.next_gamma(stage), stage.control
        for passed in level.shortcut(stage):
            yield passed
            gamma, centre = passed.gamma, passed.control
    raise Breakdown(
        "stalled",
        f"the tolerance was not reached after {settings.MOST_LEVELS} values of gamma, the last "
        f"{stage.gamma:.1e}; the result has the best control found, so raise rtol to its gap, "
        "or make the control's cost larger",
    )


def follow(level: LevelSolver, gammas: Sequence[float]) -> Stages:
    """Solve the papers' regularised problem, centred on zero, for each γ of a user's schedule."""
    for number, gamma in enumerate(gammas, 1):
        stage = level.solve(gamma, 0.0, exactly=True)
        yield replace(stage, converged=stage.converged and number == len(gammas))
    raise Breakdown(
        "schedule_exhausted",
        "the tolerance was not reached at the last of the gammas; add smaller ones or raise rtol",
    )
