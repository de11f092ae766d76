"""Independent optima: dense matrices straight from DOLFINx, and CVXPY."""

from functools import partial

from mpi4py import MPI
import cvxpy as cp
import numpy as np
import ufl
from dolfinx import fem, mesh


def square(cells, shape=(), **options):
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells, **options)
    return fem.functionspace(domain, ("Lagrange", 1, shape))


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def mass(V, measure=ufl.dx):
    return dense(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * measure)


def nodal(V, function):
    values = fem.Function(V)
    values.interpolate(function)
    return values.x.array.copy()


def tagged(V, marker, dimension=None):
    """The UFL measure of the cells or facets whose vertices all satisfy the marker."""
    top = V.mesh.topology.dim
    dimension = top if dimension is None else dimension
    entities = np.sort(mesh.locate_entities(V.mesh, dimension, marker))
    tags = mesh.meshtags(V.mesh, dimension, entities, 7)
    return ufl.Measure("dx" if dimension == top else "ds", V.mesh, subdomain_data=tags)(7)


def root(matrix):
    """R with RᵀR equal to a semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def multibang_cost(penalty, u):
    """The control as a convex combination of the admissible values."""
    shares = cp.Variable((u.shape[0], len(penalty.values)), nonneg=True)
    constraints = [cp.sum(shares, axis=1) == 1, u == shares @ penalty.values]
    return shares @ (penalty.alpha * penalty.costs), constraints


def optimum(S, d, weights, components, cost, extra=None):
    """min ½|S u − d|² + Σ wᵢ g(uᵢ), where cost(u) gives the g(uᵢ) and their constraints."""
    u = cp.Variable((len(weights), components))
    costs, constraints = cost(u)
    objective = cp.sum_squares(S @ cp.vec(u, order="C") - d) / 2 + weights @ costs
    problem = cp.Problem(cp.Minimize(objective + (extra(u) if extra else 0)), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def elliptic(V, a, target, bcs, *, load=None, control=ufl.dx, observation=ufl.dx, loading=None):
    """S, d and the weights of a distributed control; `loading` is its space, if not V."""
    A, block = dense(a), V.dofmap.index_map_bs
    lifted, free = np.zeros(len(A)), np.ones(len(A), dtype=bool)
    for bc in bcs:
        bc.set(lifted)
        free[bc.dof_indices()[0]] = False
    inverse = np.zeros_like(A)
    inverse[np.ix_(free, free)] = np.linalg.inv(A[np.ix_(free, free)])
    forcing = 0 if load is None else fem.assemble_vector(fem.form(load)).array
    lumped = mass(V, control).sum(axis=1)
    points = (lumped[::block] > 1e-14) & free.reshape(-1, block).any(axis=1)
    B = np.diag(lumped)[:, np.repeat(points, block)]
    weights, R = lumped[::block][points], root(mass(V, observation))
    if loading is not None:
        B = dense(ufl.TrialFunction(loading) * ufl.TestFunction(V) * control)
        weights = B.sum(axis=0)
    mismatch = nodal(V, target) - lifted - inverse @ (forcing - A @ lifted)
    return R @ inverse @ B, R @ mismatch, weights


def _perspective(v, share):
    """t ≥ |v|² / share for each row: the cost of using a quadratic piece part of the time."""
    t = cp.Variable(share.shape)
    legs = cp.hstack([2 * v, cp.reshape(t - share, (-1, 1), order="C")])
    return t, cp.SOC(t + share, legs, axis=1)


def _within(penalty, v, share, columns):
    """The rows of v, some columns of a control, lie within that share of the bounds."""
    constraints = []
    for sign, bound in ((-1, penalty.lower), (1, penalty.upper)):
        bound = bound[..., columns] if bound.ndim else bound
        for k, column in enumerate(np.broadcast_to(bound, v.shape).T):
            if len(at := np.flatnonzero(np.isfinite(column))):
                part = share[at] if share is not None else 1
                constraints.append(sign * v[at, k] <= cp.multiply(sign * column[at], part))
    return constraints


def _piece(penalty, v, share, columns):
    """The cost of having those components on for a share of the time, and its constraints."""
    alpha = np.resize(penalty.alpha, max(columns) + 1)[columns]
    squares, cone = _perspective(v @ np.diag(np.sqrt(alpha)), share)
    return squares / 2, [cone, share >= 0, *_within(penalty, v, share, columns)]


def sparse_cost(penalty, u):
    """Each envelope here is the convex hull of the original cost's pieces, not its formula.

    Bounds that differ by point must be arrays with a row for each.
    """
    on = cp.Variable(u.shape)
    pieces = [_piece(penalty, u[:, j : j + 1], on[:, j], [j]) for j in range(u.shape[1])]
    costs = sum(cost for cost, _ in pieces) + penalty.beta * cp.sum(on, axis=1)
    return costs, [on <= 1, *(each for _, limits in pieces for each in limits)]


def switching_cost(penalty, u):
    alone, both, shares = cp.Variable(u.shape), cp.Variable(u.shape), cp.Variable((u.shape[0], 3))
    modes = (alone[:, :1], [0]), (alone[:, 1:], [1]), (both, [0, 1])
    pieces = [_piece(penalty, v, shares[:, k], columns) for k, (v, columns) in enumerate(modes)]
    costs = sum(cost for cost, _ in pieces) + penalty.beta * shares[:, 2]
    limits = [each for _, limits in pieces for each in limits]
    return costs, [*limits, u == alone + both, cp.sum(shares, axis=1) == 1]


def soft_multibang_cost(penalty, u):
    values = penalty.values[:, 0]
    shares = cp.Variable((u.shape[0], len(values)), nonneg=True)
    free, rest = u[:, 0] - shares @ values, 1 - cp.sum(shares, axis=1)
    squares, cone = _perspective(cp.reshape(free, (-1, 1), order="C"), rest)
    costs = penalty.alpha / 2 * (shares @ values**2 + squares) + penalty.beta * rest
    return costs, [cone, free >= values[0] * rest, free <= values[-1] * rest]


def multiswitching_cost(penalty, u):
    if np.ndim(penalty.alpha) == 0 and np.isinf(np.append(penalty.lower, penalty.upper)).all():
        return penalty.alpha / 2 * cp.square(cp.sum(cp.abs(u), axis=1)), []
    on = cp.Variable(u.shape)
    pieces = [_piece(penalty, u[:, j : j + 1], on[:, j], [j]) for j in range(u.shape[1])]
    limits = [each for _, limits in pieces for each in limits]
    return sum(cost for cost, _ in pieces), [*limits, cp.sum(on, axis=1) == 1]


def bounded_cost(penalty, u):
    costs = cp.square(u) @ np.resize(penalty.alpha / 2, u.shape[1])
    costs += getattr(penalty, "beta", 0) * cp.sum(cp.abs(u), axis=1)
    return costs, _within(penalty, u, None, list(range(u.shape[1])))


def relays_cost(penalty, u):
    levels = np.resize(penalty.levels, u.shape[1])
    x = u @ np.diag(1 / levels)
    hull = [x >= 0, x <= 1, cp.sum(x, axis=1) <= (penalty.most_on or len(levels))]
    return x @ (penalty.alpha * levels**2 / 2), hull


def cost_of(penalty):
    forms = {
        "Multibang": multibang_cost,
        "SoftMultibang": soft_multibang_cost,
        "Relays": relays_cost,
        "Sparse": sparse_cost,
        "Switching": switching_cost,
        "MultiSwitching": multiswitching_cost,
        "L1": bounded_cost,
        "Quadratic": bounded_cost,
    }
    return partial(forms[type(penalty).__name__], penalty)
