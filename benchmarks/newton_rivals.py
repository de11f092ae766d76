"""Ipopt and plain Newton, on the same discrete problems as those of `problems`.

"seconds" has the set-up and the solve, as for ours, and "solve_seconds" the solve alone.
"""

import time

import mbcontrol as mb
import numpy as np
import problems
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from rivals import stiffness_and_mass


def ipopt(began, program, unit, mu_strategy, **arguments):
    """With CasADi's exact sparse derivatives. The objective is `unit` times that of the program."""
    import casadi as ca

    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mu_strategy": mu_strategy}
    solver = ca.nlpsol(
        "rival", "ipopt", program, {"print_time": False, "error_on_fail": True, "ipopt": options}
    )
    ready = time.perf_counter()
    objective = float(unit * solver(**arguments)["f"])
    return {"objective": objective, "steps": solver.stats()["iter_count"], **times(began, ready)}


def times(began, ready):
    now = time.perf_counter()
    return {"seconds": now - began, "set_up_seconds": ready - began, "solve_seconds": now - ready}


def ipopt_reaction(V, coefficient, penalty):
    """Matrix expressions keep the set-up short. The objective is scaled to order one per node."""
    import casadi as ca

    began = time.perf_counter()
    K, M, free = stiffness_and_mass(V, mb.dirichlet(V))
    z = problems.ridge(V.tabulate_dof_coordinates().T)
    w, data, constant = (M @ np.ones(len(z)))[free], (M @ z)[free], z @ M @ z / 2
    K, M = (matrix[free][:, free].tocsc() for matrix in (K, M))
    K.eliminate_zeros()
    K, M = ca.DM(K), ca.DM(M)
    x, unit, ones = ca.MX.sym("x", 2 * len(free)), constant / len(free), np.ones(len(free))
    y, u = ca.vertsplit(x, len(free))
    objective = ca.dot(y, M @ y / 2 - data) + constant + penalty.alpha / 2 * ca.dot(w, u**2)
    program = {"x": x, "f": objective / unit, "g": K @ y + w * (coefficient * y**3 - u)}
    lower, upper = np.kron([[-np.inf, penalty.lower], [problems.CEILING, penalty.upper]], ones)
    return ipopt(began, program, unit, "monotone", lbx=lower, ubx=upper, lbg=0, ubg=0)


def ipopt_tanks(steps):
    """The trapezoidal rule for the equation and the objective, with one control on each step."""
    import casadi as ca

    began, tau = time.perf_counter(), problems.TANK_TIME / steps
    after, modes = ca.SX.sym("levels", 3, steps), ca.SX.sym("modes", 3, steps)
    before = ca.horzcat(ca.DM.ones(3) * problems.TANK_LEVEL, after[:, :-1])
    rates, squares = 0, 0
    for levels in map(ca.vertsplit, (before, after)):
        rates += ca.vertcat(*problems.tank_rates(levels, ca.vertsplit(modes), ca.sqrt)) / 2
        squares += ca.sumsqr(ca.vertcat(*problems.tank_misfit(levels))) / 2
    equations = ca.vertcat(after - before - tau * rates, ca.sum1(modes) - 1)
    program = {
        "x": ca.vec(ca.vertcat(after, modes)),
        "f": tau / 2 * squares,
        "g": ca.vec(equations),
    }
    start = np.tile(np.repeat([problems.TANK_LEVEL, 1 / 3], 3), steps)
    return ipopt(began, program, 1.0, "adaptive", x0=start, lbx=0, lbg=0, ubg=0)


def newton_flow(flow, alpha):
    """Full steps from zero on the state, the control and the adjoint together, each by MUMPS."""
    began, W = time.perf_counter(), flow.state.function_space
    velocities = W.sub(0).collapse()[0]
    target, adjoint = fem.Function(velocities), fem.Function(W.clone())
    target.interpolate(fem.Expression(flow.target, velocities.element.interpolation_points))
    J = (flow.velocity - target) ** 2 / 2 * ufl.dx + alpha / 2 * flow.control**2 * problems.LUMPED
    lagrangian, unknowns = J + flow.residual(adjoint), [flow.state, flow.control, adjoint]
    # DOLFINx needs a diagonal block in which to set the adjoint's Dirichlet rows.
    lagrangian += fem.Constant(W.mesh, 0.0) * adjoint**2 * ufl.ds
    options = {
        "snes_linesearch_type": "none",
        "snes_rtol": 1e-8,
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",  # the symmetric factorisation is several times slower here
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,  # pivoting needs more than the default workspace
    }
    system = NonlinearProblem(
        [ufl.derivative(lagrangian, each) for each in unknowns],
        unknowns,
        bcs=[mb.dirichlet(each.function_space.sub(0)) for each in (flow.state, adjoint)],
        petsc_options_prefix="rival_",
        petsc_options=options,
    )
    objective, ready = fem.form(J), time.perf_counter()
    system.solve()
    found = {
        "objective": fem.assemble_scalar(objective),
        "steps": system.solver.getIterationNumber(),
    }
    return found | times(began, ready)
