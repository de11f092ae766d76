"""Other ways to the same discrete problems, and the forward solve that is our unit."""

import time
from itertools import pairwise

from mbcontrol.linalg.options import default_options, v_cycle
from mbcontrol.models.base import layout_of
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import optimize, sparse
from scipy.sparse.linalg import splu


def matrices(model):
    """K, M, B, M d and ½ dᵀM d on the free unknowns, as SciPy matrices and arrays."""
    saddle = model.saddle()
    free, d = np.flatnonzero(saddle.control.space.free), saddle.mismatch[0]
    K, M, B = (m.rows() for m in (saddle.stiffness, saddle.tracking.matrix, saddle.control.matrix))
    for matrix in (K, M):
        matrix.eliminate_zeros()
    return K[free][:, free], M[free][:, free], B[free], (M @ d)[free], d @ M @ d / 2


def stiffness_and_mass(V, bc):
    """Those of the Laplacian on all unknowns, as SciPy matrices, and the free unknowns."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, y * v * ufl.dx
    K, M = (fem.assemble_matrix(fem.form(form)).to_scipy().tocsr() for form in forms)
    return K, M, np.setdiff1d(np.arange(K.shape[0]), bc.dof_indices()[0])


def weighted_gradients(model):
    """For each direction, the matrix from a scalar control to its derivative times cell size."""
    variation = layout_of(model).variation()
    points, coefficients = variation.stencil()
    places = np.indices(points.shape)[0].ravel(), points.ravel()
    entries = coefficients.swapaxes(0, 1) * variation.weights[:, None]
    shape = len(points), len(model.weights)
    matrices = [sparse.csr_array((each.ravel(), places), shape=shape) for each in entries]
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def clarabel(model, penalty, rtol, ceiling=None):
    """CVXPY. A multibang control is a convex combination of the admissible values."""
    import cvxpy as cp

    K, M, B, data, constant = matrices(model)
    began = time.perf_counter()
    y = cp.Variable(K.shape[0])
    tracking = cp.quad_form(y, cp.psd_wrap(M)) / 2 - data @ y + constant
    constraints = [] if ceiling is None else [y <= ceiling]
    if hasattr(penalty, "values"):
        convex_weights = cp.Variable((len(model.weights), len(penalty.values)), nonneg=True)
        u = cp.vec(convex_weights @ penalty.values, order="C")
        cost = model.weights @ convex_weights @ (penalty.alpha * penalty.costs)
        constraints.append(cp.sum(convex_weights, axis=1) == 1)
    else:
        u = cp.Variable(len(model.weights))
        cost = penalty.alpha / 2 * model.weights @ cp.square(u)
    problem = cp.Problem(cp.Minimize(tracking + cost), [K @ y == B @ u, *constraints])
    # Clarabel's gap is absolute for objectives below 1; `rtol` is already scaled to match ours.
    # On a plane mesh, QDLDL is several times as fast as its default factorisation.
    problem.solve(
        solver=cp.CLARABEL, direct_solve_method="qdldl", tol_gap_abs=rtol, tol_gap_rel=rtol
    )
    seconds = model.setup_seconds + time.perf_counter() - began
    return {"seconds": seconds, "objective": problem.value, "steps": problem.solver_stats.num_iters}


def clarabel_with_variation(model, penalty, beta, ceiling, rtol):
    """The scalar penalty as a maximum of chords, and QDLDL: faster than convex weights or faer."""
    import cvxpy as cp

    (K, M, B, data, constant), gradients = matrices(model), weighted_gradients(model)
    began, values = time.perf_counter(), penalty.values[:, 0]
    y, u = cp.Variable(K.shape[0]), cp.Variable(len(model.weights))
    tracking = cp.quad_form(y, cp.psd_wrap(M)) / 2 - data @ y + constant
    chords = [((a + b) * u - a * b) * penalty.alpha / 2 for a, b in pairwise(values)]
    variation = cp.sum(cp.norm(cp.vstack([matrix @ u for matrix in gradients]), axis=0))
    problem = cp.Problem(
        cp.Minimize(tracking + model.weights @ cp.maximum(*chords) + beta * variation),
        [K @ y == B @ u, y <= ceiling, u >= values[0], u <= values[-1]],
    )
    tolerances = {"tol_gap_abs": rtol, "tol_gap_rel": rtol}
    problem.solve(solver=cp.CLARABEL, direct_solve_method="qdldl", **tolerances)
    seconds = model.setup_seconds + time.perf_counter() - began
    return {"seconds": seconds, "objective": problem.value, "steps": problem.solver_stats.num_iters}


def clarabel_in_time(V, bc, ours, penalty):
    """Clarabel's own time for backward Euler, in the units of our result, which suit it best."""
    import cvxpy as cp

    K, M, free = stiffness_and_mass(V, bc)
    w, tau, unit = (M @ np.ones(M.shape[0]))[free, None], ours.target.times[1], ours.objective
    K, M, z = K[free][:, free], M[free][:, free], ours.target.values[:, free].T
    misfit, u = cp.Variable(z.shape), cp.Variable((len(free), z.shape[1] - 1))
    states, values = z + np.sqrt(unit) * misfit, penalty.values[:, 0]
    chords = [((a + b) * u - a * b) * penalty.alpha / (2 * unit) for a, b in pairwise(values)]
    tracking = sum(cp.quad_form(misfit[:, n], M, assume_PSD=True) for n in range(1, z.shape[1]))
    steps = cp.multiply(1 / (tau * w), (M + tau * K) @ states[:, 1:] - M @ states[:, :-1])
    problem = cp.Problem(
        cp.Minimize(tau * (tracking / 2 + cp.sum(w.T @ cp.maximum(*chords)))),
        [misfit[:, 0] == 0, u >= values[0], u <= values[-1], steps == u],
    )
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-8, tol_gap_rel=1e-8)
    stats = problem.solver_stats
    return {
        "seconds": stats.solve_time,
        "objective": unit * problem.value,
        "steps": stats.num_iters,
    }


def papers_recipe(model, penalty, rtol):
    """γ halved from 100, a sparse LU at each Newton step, and backtracking on the residual."""
    K, M, B, data, constant = matrices(model)
    began = time.perf_counter()
    w, m, state = model.weights, model.components, splu(K.tocsc())
    sample = sparse.diags_array(1 / np.repeat(w, m)) @ B.T

    def residual(x, gamma):
        y, p = np.split(x, 2)
        u, D = penalty.linearise((sample @ p).reshape(-1, m), gamma)
        return np.concatenate([M @ y + K @ p - data, K @ y - B @ u.ravel()]), u, D

    x, steps = np.zeros(2 * K.shape[0]), 0
    for gamma in 100 / 2.0 ** np.arange(45):
        r, u, D = residual(x, gamma)
        for _ in range(50):
            blocks = sparse.bsr_array((D, np.arange(len(w)), np.arange(len(w) + 1)))
            system = sparse.block_array([[M, K], [K, -B @ blocks @ sample]], format="csc")
            dx, size, before, steps = splu(system).solve(-r), np.linalg.norm(r), D, steps + 1
            for length in 0.5 ** np.arange(30):
                r, u, D = residual(x + length * dx, gamma)
                if np.linalg.norm(r) < size:
                    break
            x += length * dx
            if length == 1 and np.array_equal(D, before):
                break
        y = state.solve(B @ u.ravel())
        p = (sample @ state.solve(data - M @ y)).reshape(-1, m)
        objective = y @ (M @ y / 2 - data) + constant + w @ penalty.envelope(u)
        if (
            w @ (penalty.envelope(u) + penalty.conjugate(p) - (p * u).sum(axis=1))
            <= rtol * objective
        ):
            break
    seconds = model.setup_seconds + time.perf_counter() - began
    return {"seconds": seconds, "objective": objective, "steps": steps}


def lbfgs(model, penalty):
    """L-BFGS-B on our gradient, in the norm of L², until it is as stationary as our results."""
    began, roots = time.perf_counter(), np.sqrt(model.weights)
    seen = {"steps": 0}

    def value_and_gradient(x):
        u = np.clip(x / roots, penalty.lower, penalty.upper)[:, None]
        r = model.residual(u)
        p, cost = -model.adjoint(u, r), penalty.envelope(u)
        objective = model.inner(r, r) / 2 + model.weights @ cost
        first = seen.setdefault("first", objective)
        excess = model.weights @ (cost + penalty.conjugate(p) - (p * u)[:, 0])
        seen.update(steps=seen["steps"] + 1, objective=objective)
        if excess <= 1e-8 * min(objective, first - objective):
            raise StopIteration
        return objective / first, roots * (penalty.alpha * u - p)[:, 0] / first

    bounds = optimize.Bounds(penalty.lower * roots, penalty.upper * roots)
    options = {"ftol": 0, "gtol": 0, "maxiter": 5000}
    try:
        optimize.minimize(
            value_and_gradient,
            0 * roots,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
    except StopIteration:
        seconds = model.setup_seconds + time.perf_counter() - began
        return {"seconds": seconds, "objective": seen["objective"], "steps": seen["steps"]}
    raise RuntimeError("L-BFGS-B has stopped short of the tolerance")


def forward(model):
    """CG and GAMG to 1e-8, set-up included and assembly not: the best of several tunings."""
    saddle = model.saddle()
    K, space = saddle.stiffness.mat, saddle.control.space
    x, b = K.createVecs()
    b.array[:] = saddle.control.loads(np.ones((len(model.weights), model.components)))[0]
    ours = v_cycle(space.dimension)
    runs = []
    for tuning in (ours, ours | {"pc_gamg_threshold": 0.0}, {"pc_type": "gamg"}):
        ksp = PETSc.KSP().create(model.comm)
        ksp.setOptionsPrefix("forward_")
        ksp.setOperators(K)
        with default_options("forward_", {"ksp_type": "cg", "ksp_rtol": 1e-8, **tuning}):
            ksp.setFromOptions()
            began = time.perf_counter()
            ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        runs.append({"seconds": time.perf_counter() - began, "krylov": ksp.getIterationNumber()})
        ksp.destroy()
    return min(runs, key=lambda run: run["seconds"])
