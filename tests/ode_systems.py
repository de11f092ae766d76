"""Systems of ODEs that together use every argument of `Transient`."""

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh
from ufl import as_vector, dx, inner

TRAPEZOID = "crank-nicolson"


def unknowns(initial, controls=(), comm=MPI.COMM_SELF, grid=None):
    grid = grid or mesh.create_unit_interval(comm, 1)
    y, u = (
        fem.Function(fem.functionspace(grid, real_element(grid.basix_cell(), shape)))
        for shape in (np.shape(initial), controls)
    )
    y.x.array[:] = np.ravel(initial)[: len(y.x.array)]
    return y, u, ufl.TestFunction(y.function_space)


def three_tanks(steps=100, comm=MPI.COMM_SELF):
    """Of the mintOC collection."""
    x, w, v = unknowns([2, 2, 2], (3,), comm)
    s, pump = [ufl.sqrt(each) for each in x], w[2] * ufl.sqrt(0.8 * x[0])
    rates = as_vector([w[0] + 2 * w[1] - s[0] - pump, s[0] - s[1], s[1] - s[2] + pump])
    misfit = as_vector([2 * (x[1] - 3), 2**0.5 * (x[2] - 3)])
    time = {"end_time": 12, "steps": steps, "scheme": TRAPEZOID}
    return mb.Transient(-inner(rates, v) * dx, x, w, observed=misfit, target=[0.0, 0.0], **time)


def fishing(steps=24, comm=MPI.COMM_SELF, units=(1.0, 1.0), end_time=12, **options):
    """Lotka and Volterra's, with each species and its equation in a unit of its own."""
    y, u, v = unknowns(np.multiply([0.5, 0.7], units), (), comm)
    scale = fem.Constant(y.function_space.mesh, np.array(units))
    x = ufl.elem_div(y, scale)
    rates = as_vector([y[0] * (1 - x[1] - 0.4 * u), y[1] * (x[0] - 1 - 0.2 * u)])
    options |= {"end_time": end_time, "steps": steps, "scheme": TRAPEZOID}
    return mb.Transient(-inner(rates, v) * dx, y, u, observed=x, target=[1.0, 1.0], **options)


def driven(steps=5, comm=MPI.COMM_SELF):
    """With data in time, a mass that changes, and all kinds of objective, on a cell of length 3."""
    grid = mesh.create_interval(comm, 1, [0, 3])
    y, u, v = unknowns([0.4, -0.2], (2,), grid=grid)
    t, wind, gain = fem.Constant(grid, 0.0), fem.Function(y.function_space), y.copy()
    rates = as_vector([y[1] + t * u[1] * y[0], u[0] - ufl.sin(y[0])]) + gain[0] * wind
    return mb.Transient(
        -inner(rates, v) * dx,
        y,
        u,
        mass=1 + y[0] ** 2 + t,
        time=t,
        data={wind: lambda t: [t, np.cos(t)]},
        target=lambda x, t: np.full((2, x.shape[1]), t),
        weight=1 + t,
        final_target=[1.0, 0.0],
        objective=0.1 * (1 + y[1] ** 2) * inner(u, u) * dx,
        final_objective=ufl.exp(y[0] * u[1]) * dx,
        end_time=1,
        steps=steps,
    )


def algebraic(steps=5, comm=MPI.COMM_SELF):
    """The second unknown has no derivative, and what is observed jumps between the steps."""
    y, u, v = unknowns([1.0, 0.0], (), comm)
    return mb.Transient(
        ((y[0] ** 2 - y[1]) * v[0] + (y[1] + y[1] ** 3 - u - y[0]) * v[1]) * dx,
        y,
        u,
        mass=ufl.TrialFunction(y.function_space)[0] * v[0] * dx,
        observed=as_vector([y[0] * y[1] + u, u * y[0]]),
        target=[2.0, 0.5],
        end_time=1,
        steps=steps,
        scheme=TRAPEZOID,
    )


def fitted(steps=5, comm=MPI.COMM_SELF):
    """Two parameters that are fixed in time."""
    y, u, v = unknowns(0.5, (2,), comm)
    F = (u[0] * y**2 - ufl.exp(u[1]) * y) * v * dx
    time = {"end_time": 1, "steps": steps, "scheme": TRAPEZOID}
    return mb.Transient(F, y, u, steady_control=True, target=0.8, **time)


def oscillator(steps=20, comm=MPI.COMM_SELF):
    """A linear one."""
    y, u, v = unknowns([0.0, 0.0], (), comm)
    F = -inner(as_vector([y[1], u - y[0] - 0.1 * y[1]]), v) * dx
    return mb.Transient(F, y, u, target=[0.6, 0.0], end_time=6, steps=steps, scheme=TRAPEZOID)


ON_OR_OFF = mb.Multibang([0, 1], 1.0, costs=[0, 0])
# By name: the model, the penalty and further arguments of `solve`.
PROBLEMS = {
    "driven": (driven, None, {}),
    "algebraic": (algebraic, mb.Quadratic(0.1, -1, 1), {}),
    "fitted": (fitted, mb.Quadratic(0.01), {}),
    "bounded": (fishing, ON_OR_OFF, {"constraints": mb.StateBounds(upper=[1.7, None])}),
    "budget": (oscillator, mb.Quadratic(0.01, -1, 1), {"constraints": mb.Budget(upper=2.0)}),
    "variation": (oscillator, mb.Multibang([-1, 0, 1], 0.01), {"total_variation": 0.01}),
}
ON_RANKS = ("driven", "algebraic", "bounded", "variation")


def outcome(name, comm=MPI.COMM_SELF):
    """The objective, and that of the rounded control if there is one."""
    build, penalty, options = PROBLEMS[name]
    with build(comm=comm) as model:
        result = mb.solve(model, penalty, verbose=False, **options)
        rounded = [result.round().objective] if name == "variation" else []
        return [result.objective, *rounded]
