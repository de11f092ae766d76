"""The best mixture of two roundings, piece by piece.

A sum-up rounding ends with an accumulated deviation of about one point, whose size is down to
chance. It excites the equation's smoothest modes far more than all the local errors do. Among the
thousands of ways to splice two roundings, one nearly cancels it, and one linear solve for each
piece finds it.
"""

from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..models.base import gradient_of
from ..penalties.modes import Indices
from ..solvers.problem import Problem, dots

PIECES = 14


def splice(
    problem: Problem, first: Array, second: Array, piece: Indices, of_constraints: Array | float
) -> NDArray[np.bool_]:
    """For each row, whether its piece is to come from the second. Collective.

    Args:
        of_constraints: The constraints' part of the Lagrangian's gradient.
    """
    model = problem.model
    masks = [piece == k for k in range(PIECES)]
    if not model.comm.allreduce(bool((first != second).any())):
        return np.zeros(len(first), dtype=bool)
    if not np.isfinite(problem.objective_or_infinity(first)):
        return np.ones(len(first), dtype=bool)
    images = [model.tangent(first, (second - first) * mask[:, None]) for mask in masks]
    extra_cost = problem.penalty.envelope(second) - problem.penalty.envelope(first)
    rises = extra_cost + dots(gradient_of(model, first) + of_constraints, second - first)
    slopes = np.array(problem.integrate(*(rises * mask for mask in masks)))
    gram = np.empty((PIECES, PIECES))
    for i, j in combinations_with_replacement(range(PIECES), 2):
        gram[i, j] = gram[j, i] = model.inner(images[i], images[j])
    choices = np.arange(2**PIECES)[:, None] >> np.arange(PIECES) & 1
    best = choices[(choices * (slopes + choices @ gram / 2)).sum(axis=1).argmin()]
    return model.comm.bcast(best)[piece] == 1
