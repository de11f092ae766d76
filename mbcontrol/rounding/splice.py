"""The best mixture of two roundings, piece by piece.

A sum-up rounding ends with a debt of about one point. The equation's smoothest modes feel that net
load far more than all the local errors, by an amount that is down to chance. Among the thousands of
ways to splice two roundings, one nearly cancels it, and one linear solve for each piece finds it.
"""

from itertools import combinations_with_replacement

import numpy as np

from ..basics.checks import Array
from ..penalties.modes import Indices
from ..solvers.problem import Problem

PIECES = 14


def splice(problem: Problem, first: Array, second: Array, piece: Indices) -> Array:
    """The control that takes each piece from one of the two. Collective."""
    model = problem.model
    masks = [piece == k for k in range(PIECES)]
    images = [model.tangent(first, (second - first) * mask[:, None]) for mask in masks]
    dearer = problem.penalty.envelope(second) - problem.penalty.envelope(first)
    r = model.residual(first)
    slopes = np.add(
        problem.integrate(*(dearer * mask for mask in masks)), [model.inner(r, y) for y in images]
    )
    gram = np.empty((PIECES, PIECES))
    for i, j in combinations_with_replacement(range(PIECES), 2):
        gram[i, j] = gram[j, i] = model.inner(images[i], images[j])
    choices = np.arange(2**PIECES)[:, None] >> np.arange(PIECES) & 1
    best = choices[(choices * (slopes + choices @ gram / 2)).sum(axis=1).argmin()]
    return np.where(model.comm.bcast(best)[piece, None] == 1, second, first)
