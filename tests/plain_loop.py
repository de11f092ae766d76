"""The oracle for drawn residuals: a time loop in plain DOLFINx, with Newton's method in NumPy.

It knows nothing of mbcontrol, and takes every derivative by differences.
"""

from collections import defaultdict

import numpy as np
import ufl
from dolfinx import fem
from drawn_residuals import whole
from scipy.linalg import lu_factor, lu_solve

THETA = {"backward-euler": 1.0, "crank-nicolson": 0.5}


def by_measure(form):
    """Compiled forms with one rule each: FFCx 0.11 lets a one-point rule leak into its kernel."""
    groups = defaultdict(list)
    for each in form.integrals():
        rule = tuple(sorted(each.metadata().items()))
        groups[each.integral_type(), each.subdomain_id(), rule].append(each)
    return [fem.form(ufl.Form(group)) for group in groups.values()]


def vector(forms):
    return sum(fem.assemble_vector(form).array for form in forms)


def scalar(forms):
    return sum(fem.assemble_scalar(form) for form in forms)


def newton(residual, x):
    """For unknowns of size one. A Jacobian serves for as long as each step gains a digit."""
    solve, last = None, np.inf
    for _ in range(100):
        r = residual(x)
        solve = solve or inverse_jacobian(residual, x, r)
        step = solve(r)
        length = np.abs(step).max()
        x = x - step / max(1, length)
        if length < 1e-12:
            return x
        if length > last / 10:
            solve = None
        last = length
    raise RuntimeError("the oracle's Newton method does not converge")


def inverse_jacobian(residual, x, r, h=1e-7):
    jacobian = np.column_stack([(residual(x + h * e) - r) / h for e in np.eye(len(x))])
    rows = np.abs(jacobian).max(axis=1)  # the equations have units, and some a penalty
    factor = lu_factor(jacobian / rows[:, None])
    return lambda b: lu_solve(factor, b / rows)


class Dirichlet:
    def __init__(self, part, facets, value):
        W = whole(part)
        dimension = W.mesh.topology.dim - 1
        self.unknowns, self.own = fem.locate_dofs_topological((part, W), dimension, facets)
        self.function = fem.Function(W)
        self.expression = fem.Expression(value, W.element.interpolation_points, W.mesh.comm)

    def impose(self, y):
        self.function.interpolate(self.expression)
        y[self.unknowns] = self.function.x.array[self.own]


class PlainLoop:
    """A stationary problem is one step of length 1, without a mass. It overwrites y, u and t.

    Controls have a row for each step, or one for all. States have a row for each time.
    """

    def __init__(self, problem):
        self.y, self.u, self.units = problem.y, problem.u, problem.units
        stepping, V = problem.stepping, problem.y.function_space
        self.start, self.rate = self.y.x.array.copy(), fem.Function(V)
        self.clock = stepping.get("time", fem.Constant(V.mesh, 0.0))
        self.steps = stepping.get("steps", 1)
        self.tau = stepping.get("end_time", 1.0) / self.steps
        self.theta = THETA[stepping.get("scheme", "backward-euler")]
        self.is_steady = stepping.get("steady_control", True)
        self.F = by_measure(problem.F)
        self.mass = by_measure(self.inertia(stepping["mass"])) if stepping else []
        self.running, self.final = self.objectives(**problem.goal)
        self.conditions = [
            Dirichlet(each.part, each.facets, each.value) for each in problem.dirichlet
        ]
        self.free = np.ones(len(self.start), dtype=bool)
        for condition in self.conditions:
            self.free[condition.unknowns] = False

    def inertia(self, mass):
        """m(rate, v)."""
        V = self.y.function_space
        if isinstance(mass, ufl.Form):
            return ufl.action(mass, self.rate)
        density = fem.Constant(V.mesh, mass) if isinstance(mass, float) else mass
        return density * ufl.inner(self.rate, ufl.TestFunction(V)) * ufl.dx

    def objectives(self, objective=None, observed=None, observation=ufl.dx, weight=1, **targets):
        """What is integrated over time, and what counts at its end."""
        if objective is not None:
            return by_measure(objective), []

        def distance(name, factor):
            if name not in targets:
                return []
            misfit = (self.y if observed is None else observed) - targets[name]
            return by_measure(factor * ufl.inner(misfit, misfit) / 2 * observation)

        final_weight = fem.Constant(self.y.function_space.mesh, targets.get("final_weight", 1.0))
        return distance("target", weight), distance("final_target", final_weight)

    def move_to(self, y, n):
        self.y.x.array[:], self.clock.value = y, n * self.tau

    def step(self, before, n):
        """From the time n to n + 1."""
        theta, free, units = self.theta, self.free, self.units[self.free]
        after = before.copy()
        self.move_to(after, n + 1)
        for condition in self.conditions:
            condition.impose(after)

        def balance(y, n):
            self.move_to(y, n)
            return (vector(self.mass) + vector(self.F))[free]

        def residual(x):
            after[free] = units * x
            self.rate.x.array[:] = (after - before) / self.tau
            explicit = (1 - theta) * balance(before, n) if theta < 1 else 0
            return theta * balance(after, n + 1) + explicit

        after[free] = units * newton(residual, after[free] / units)
        return after

    def each_step(self, control):
        """The numbers of the steps, with u set for each."""
        for n in range(self.steps):
            self.u.x.array[:] = control[n % len(control)]
            yield n

    def states(self, control):
        states = [self.start]
        for n in self.each_step(control):
            states.append(self.step(states[-1], n))
        return np.array(states)

    def objective(self, control):
        """By right end points or trapezoids, with a step's control at both of its ends."""
        states, total = self.states(control), 0.0
        for n in self.each_step(control):
            for end, share in ((n, 1 - self.theta), (n + 1, self.theta)):
                self.move_to(states[end], end)
                total += share * self.tau * scalar(self.running)
        return total + scalar(self.final)

    def slope(self, control, direction, h=1e-4):
        ahead, behind = (self.objective(control + s * direction) for s in (h, -h))
        return (ahead - behind) / (2 * h)

    def cost(self, control, alpha):
        """α/2 ∫ u², where a node weighs the integral of its basis function, and an amplitude 1."""
        U, weights = self.u.function_space, 1.0
        if not U.ufl_element().is_real:
            weights = vector(by_measure(ufl.TestFunction(U) * ufl.dx))
        return alpha / 2 * (1 if self.is_steady else self.tau) * np.sum(weights * control**2)
