"""Small convex quadratic programs with bounds and linear constraints."""

import numpy as np
from scipy import linalg, optimize

from ...basics.checks import Array
from ...penalties.modes import Indices
from .constraints import Constraints


def least_within(
    matrix: Array, rhs: Array, lower: Array, upper: Array, constraints: Constraints
) -> tuple[Array, float]:
    """The minimiser of ½ u·matrix·u − rhs·u and the minimum. Zero must lie between the bounds.

    If the constraints cannot be met, it leaves them out.
    """
    u, free = np.zeros(len(rhs)), np.flatnonzero(lower < upper)
    if not len(free):
        return u, 0.0
    matrix, rhs, ends = matrix[free[:, None], free], rhs[free], (lower[free], upper[free])
    u[free], is_new = _in_box(matrix, rhs, *ends), True
    constraints.activate(u)
    while is_new and constraints.missed(u):
        if (found := _in_polytope(matrix, rhs, *ends, constraints.active(), free)) is None:
            break
        u[free] = found
        is_new = constraints.activate(u)
    return u, float((matrix @ u[free] / 2 - rhs) @ u[free])


def _in_polytope(
    matrix: Array, rhs: Array, lower: Array, upper: Array, active: Constraints, free: Indices
) -> Array | None:
    """By Lawson and Hanson's least distance programming, whose dual is a nonnegative fit."""
    rows, bounds = np.vstack([np.eye(len(rhs)), active.rows[:, free]]), (active.lower, active.upper)
    levels = np.concatenate([lower, bounds[0], -upper, -bounds[1]])
    sides, levels = np.vstack([rows, -rows])[np.isfinite(levels)], levels[np.isfinite(levels)]
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    centre = linalg.cho_solve((factor, True), rhs, check_finite=False)
    normals = linalg.solve_triangular(factor, sides.T, lower=True, check_finite=False)
    lengths = np.linalg.norm(normals, axis=0)
    lengths[lengths == 0] = np.inf
    distances = (levels - sides @ centre) / lengths
    system = np.vstack([normals / lengths, distances / (np.abs(distances.max()) or 1.0)])
    try:
        weights = optimize.nnls(system, np.eye(len(system))[-1], maxiter=30 * len(levels))[0]
    except RuntimeError:
        return None
    if system[-1] @ weights > 1 - 1e-10:
        return None
    # That has found the sides that hold the solution, on which it is solved to full accuracy.
    held = sides[weights > 0]
    along, point = linalg.null_space(held), np.linalg.lstsq(held, levels[weights > 0])[0]
    point += along @ np.linalg.solve(along.T @ matrix @ along, along.T @ (rhs - matrix @ point))
    return np.clip(point, lower, upper)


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
