"""Best-first branch and bound for modes that have amplitudes.

At a point that is still open all components may act, between their bounds. They then cost
½ Σ αᵢ (1 − θᵢ²) uᵢ² + ½ (Σ √αᵢ θᵢ uᵢ)², which for any |θᵢ| ≤ 1 is convex, and exact if only one
acts. With θ from the gradient at the relaxed optimum, the root's bound is that optimum.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...penalties.modes import Indices
from .amplitudes import least_within
from .beam import Found
from .quadratic import Quadratic
from .tree import Histories


def best_first(problem: Quadratic, cutoff: float, is_over: Callable[[], bool]) -> Found:
    """Search among the choices whose scores are below the cutoff."""
    relaxation, ticket = _Relaxation(problem), itertools.count()
    root = np.zeros(0, dtype=np.intp)
    waiting = [(relaxation.bound(root), next(ticket), root, Histories.empty(problem))]
    found: list[Indices] = []
    while waiting and waiting[0][0] < cutoff and not is_over():
        bound, _, choice, history = heapq.heappop(waiting)
        for mode in np.flatnonzero(history.allowed(problem, len(choice))[0]).tolist():
            longer, grown = _forced(problem, choice, history, mode)
            if len(longer) < problem.points:
                if (own := max(relaxation.bound(longer), bound)) < cutoff:
                    heapq.heappush(waiting, (own, next(ticket), longer, grown))
            elif (score := problem.fit(longer).score) < cutoff:
                cutoff, found = score, [longer, *found]
    choices = np.array(found, dtype=np.intp).reshape(-1, problem.points)
    return Found(choices, waiting[0][0] if waiting and waiting[0][0] < cutoff else np.inf)


def _forced(
    problem: Quadratic, choice: Indices, history: Histories, mode: int
) -> tuple[Indices, Histories]:
    """With that mode next, and all those after it that the rules leave no choice about."""
    modes, options, only = list(choice), np.array([mode]), np.zeros(1, dtype=np.intp)
    while len(options) == 1:
        history = history.grown(problem, len(modes), only, options)
        modes.append(options[0])
        if len(modes) == problem.points:
            break
        options = np.flatnonzero(history.allowed(problem, len(modes))[0])
    return np.array(modes), history


class _Relaxation:
    def __init__(self, problem: Quadratic) -> None:
        assert problem.curvature is not None
        self._problem, roots = problem, np.sqrt(problem.curvature)
        constraints = problem.constraints
        descent = -problem.slope - (constraints.multipliers @ constraints.rows).reshape(roots.shape)
        descent = np.divide(descent, roots, where=roots > 0, out=0 * descent)
        largest = np.abs(descent).max(axis=1, keepdims=True)
        scaled_theta = roots * np.divide(descent, largest, where=largest > 0, out=0 * descent)
        couplings = scaled_theta[:, :, None] * scaled_theta[:, None] * (1 - np.eye(roots.shape[1]))
        self._matrix = problem.matrix + linalg.block_diag(*couplings)

    def bound(self, choice: Indices) -> float:
        problem, chosen = self._problem, np.arange(len(choice))
        lower, upper = problem.lower.min(axis=1), problem.upper.max(axis=1)
        lower[chosen], upper[chosen] = problem.lower[chosen, choice], problem.upper[chosen, choice]
        u, minimum = least_within(
            self._matrix, problem.rhs, lower.ravel(), upper.ravel(), problem.constraints
        )
        return float(problem.value_at_zero + minimum - problem.shift * u @ u / 2)
