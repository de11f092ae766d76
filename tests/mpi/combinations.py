"""Small problems for each model, penalty and term. As a script: the optima of some of them."""

import json
from itertools import cycle
from unittest.mock import patch

import mbcontrol as mb
from mbcontrol.linalg import symmetric_factor
from mbcontrol.operators import sweeps
from mpi4py import MPI
import numpy as np
import ufl
from basix.ufl import real_element
from dolfinx import fem, mesh

STEPS = {"end_time": 0.5, "steps": 5}
PENALTIES = {
    "multibang": lambda m: mb.Multibang(
        [-9, 0, 12] if m == 1 else [[0, 0], [12, 0], [-9, 9]], 1e-4
    ),
    "box": lambda m: mb.Quadratic(1e-4, -9, 12),
    "quadratic": lambda m: mb.Quadratic(1e-4),
    "l1": lambda m: mb.L1(2e-3, -9, 12),
    "sparse": lambda m: mb.Sparse(1e-4, 2e-3, -9, 12),
    "own": lambda m: (
        mb.SoftMultibang([-9, 0, 12], 1e-4, 1e-3) if m == 1 else mb.MultiSwitching(1e-4)
    ),
}
TERMS = {
    "none": {},
    "constraints": {"constraints": [mb.StateBounds(upper=0.12), mb.Budget(0.1, 0.1)]},
    "variation": {"total_variation": 2e-4},
    "all": {
        "constraints": [mb.StateBounds(-0.1, 0.12), mb.Budget(upper=0.3)],
        "total_variation": 2e-4,
    },
}
# A cubic term with the factor zero takes the methods for nonlinear models to a known optimum.
MODELS = [
    "elliptic",
    "parabolic",
    "varying",
    "stationary 0",
    "transient 0",
    "stationary 30",
    "transient 30",
]


def target(x):
    return 0.4 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) + 0.1


def model_of(name, comm):
    grid = mesh.create_unit_square(comm, 5, 5)
    V, x = fem.functionspace(grid, ("Lagrange", 1)), ufl.SpatialCoordinate(grid)
    given = {"target": target, "bcs": [mb.dirichlet(V, lambda x: x[1] < 1e-9)]}
    profiles = [(1 - x[0]) ** 2, x[0] ** 2]
    if name == "elliptic":
        return mb.Elliptic(mb.diffusion(V), **given)
    if name == "parabolic":
        return mb.Parabolic(mb.diffusion(V), control=mb.Actuators(profiles), **given, **STEPS)
    y, v, t = fem.Function(V), ufl.TestFunction(V), fem.Constant(grid, 0.0)
    flux = ufl.inner(ufl.grad(y), ufl.grad(v))
    if name == "varying":
        u = fem.Function(V)
        F = ((1 + t) * flux - u * v) * ufl.dx
        return mb.Transient(F, y, u, time=t, steady_control=True, **given, **STEPS)
    kind, factor = name.split()
    F = (flux + fem.Constant(grid, float(factor)) * y**3 * v) * ufl.dx
    if kind == "stationary":
        u = fem.Function(fem.functionspace(grid, ("DG", 0)))
        return mb.Stationary(F - u * v * ufl.dx, y, u, **given)
    u = fem.Function(fem.functionspace(grid, real_element("triangle", (2,))))
    F -= ufl.dot(u, ufl.as_vector(profiles)) * v * ufl.dx
    return mb.Transient(F, y, u, scheme="crank-nicolson", **given, **STEPS)


def solved(model, penalty, terms, **options):
    penalty = PENALTIES[penalty](model.components)
    return mb.solve(model, penalty, max_steps=70, verbose=False, **TERMS[terms], **options)


def some_optima(comm):
    """Each model, with the penalties and the terms in turn."""
    found, penalties, terms = (
        {},
        cycle(PENALTIES),
        cycle(["all", "all", "variation", "all", "constraints"]),
    )
    for name in MODELS:
        with model_of(name, comm) as model:
            found[name] = solved(model, next(penalties), next(terms)).objective
    return found


def iterative_optima(comm):
    """With V-cycles in the sweeps, as on a mesh that is too large for factors."""
    found = {}
    for name, solver in (("transient 30", "minres"), ("parabolic", "reduced")):
        with model_of(name, comm) as model, patch.object(sweeps, "suits_factors", lambda *_: False):
            found[solver] = solved(model, "multibang", "constraints", solver=solver).objective
    return found


if __name__ == "__main__":
    optima = some_optima(MPI.COMM_WORLD) | iterative_optima(MPI.COMM_WORLD)
    symmetric_factor.suits_copies = lambda _: False  # as for a large matrix
    again = solved(model_of("elliptic", MPI.COMM_WORLD), "quadratic", "all").objective
    assert np.isclose(
        again, solved(model_of("elliptic", MPI.COMM_SELF), "quadratic", "all").objective, 1e-7, 0
    )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(optima))
