"""Small convex quadratic programs with bounds and budgets."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ...basics.checks import Array

_TOLERANCE = 1e-9  # of a budget's size, by which round-off may exceed it


class Budgets(NamedTuple):
    """lower ≤ densities · u ≤ upper, with each one's size and relaxed multiplier."""

    densities: Array
    lower: Array
    upper: Array
    sizes: Array
    multipliers: Array

    def excess(self, spent: Array) -> Array:
        return spent - np.clip(spent, self.lower, self.upper)

    def missed(self, u: Array) -> Array:
        """By each row of controls, relative to the sizes."""
        return self.missed_by(u @ self.densities.T)

    def missed_by(self, spent: Array) -> Array:
        return np.maximum(np.abs(self.excess(spent)) / self.sizes - _TOLERANCE, 0).sum(axis=-1)


def least_within(
    matrix: Array, rhs: Array, lower: Array, upper: Array, budgets: Budgets
) -> tuple[Array, float]:
    """The minimiser of ½ u·matrix·u − rhs·u and the minimum; or what comes close to the budgets.

    Zero must lie between the bounds.
    """
    u, free = np.zeros(len(rhs)), np.flatnonzero(lower < upper)
    if not len(free):
        return u, 0.0
    matrix, rhs, ends = matrix[free[:, None], free], rhs[free], (lower[free], upper[free])
    densities = budgets.densities[:, free]
    u[free] = _in_box(matrix, rhs, *ends)
    sizes = np.einsum("bi,bi->b", densities, densities)
    penalty_parameters = 1e4 * np.trace(matrix) / np.where(sizes > 0, sizes, np.inf)
    shift = np.zeros(len(penalty_parameters))
    for _ in range(8 if budgets.missed(u) else 0):  # the augmented Lagrangian method
        spent = densities @ u[free] + shift
        active_parameters = (budgets.excess(spent) != 0) * penalty_parameters
        targets = np.clip(spent, budgets.lower, budgets.upper) - shift
        penalised = densities.T * active_parameters
        u[free] = _in_box(matrix + penalised @ densities, rhs + penalised @ targets, *ends)
        shift, before = budgets.excess(densities @ u[free] + shift), shift
        if (np.abs(shift - before) <= _TOLERANCE / 10 * budgets.sizes).all():
            break
    return u, float((matrix @ u[free] / 2 - rhs) @ u[free])


def _in_box(matrix: Array, rhs: Array, lower: Array, upper: Array) -> Array:
    """A few steps of the active set method mostly do. If they cycle, SciPy takes over."""
    at_lower = at_upper = np.zeros(len(rhs), dtype=bool)
    diagonal = matrix.diagonal()
    for _ in range(12):
        u, free = np.where(at_lower, lower, np.where(at_upper, upper, 0.0)), ~(at_lower | at_upper)
        if free.any():
            rows = matrix if free.all() else matrix[free]
            u[free] = np.linalg.solve(rows if free.all() else rows[:, free], rhs[free] - rows @ u)
        aim = u + np.where(free, 0, (rhs - matrix @ u) / diagonal)
        below, above = aim < lower, aim > upper
        if (below == at_lower).all() and (above == at_upper).all():
            return u
        at_lower, at_upper = below, above
    factor = linalg.cholesky(matrix, check_finite=False)
    target = linalg.solve_triangular(factor, rhs, trans="T", check_finite=False)
    scale = np.linalg.norm(target) or 1.0
    lengths = np.sqrt(diagonal) / scale
    found = optimize.lsq_linear(
        factor / np.sqrt(diagonal),
        target / scale,
        (lower * lengths, upper * lengths),
        "bvls",
        1e-13,
    )
    return np.clip(found.x / lengths, lower, upper)
