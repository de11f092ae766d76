"""Roundings with limits, relays, earlier plans and interfaces. As a script: their figures."""

import json

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

PROBLEMS = "relays", "relays on a field", "nonlinear", "variation", "layout"


def problem(name, comm):
    """The model, the penalty, and the keywords for `solve` and for `round`."""
    square = mesh.create_unit_square(comm, *((6, 2) if name == "relays" else (3, 3)))
    V, cells = (fem.functionspace(square, each) for each in (("Lagrange", 1), ("DG", 0)))
    y, u, v = fem.Function(V), fem.Function(cells), ufl.TestFunction(V)
    flux, limit = ufl.inner(ufl.grad(y), ufl.grad(v)), {"constraints": mb.StateBounds(upper=0.5)}
    if name == "relays":
        strips = mb.Actuators([lambda x, a=a: abs(x[0] - a) < 0.17 for a in (1 / 6, 0.5, 5 / 6)])
        a = mb.diffusion(V, 0.05, reaction=1.0)
        model = mb.Parabolic(a, target=0.5, end_time=2, steps=10, control=strips)
        rules = {"dwell_time": [0.4, 0.6, 0.4], "previous": [[0, 0, 0], [0, 2, 0]]}
        return model, mb.Relays([2, 2, 1.5], 1e-4, most_on=1), limit, rules
    if name == "relays on a field":
        W = fem.functionspace(square, ("Lagrange", 1, (2,)))
        model = mb.Parabolic(mb.elasticity(W, 0.1, 0.3), target=[0.2, -0.1], end_time=1, steps=4)
        earlier = np.tile([1.0, 0], (1, W.dofmap.index_map.size_local))
        return model, mb.Relays([1, -1], most_on=1), {}, {"dwell_time": 0.3, "previous": earlier}
    if name == "layout":
        u.x.array[:] = 4
        walls = mb.dirichlet(V, lambda x: x[0] + x[1] < 0.7)
        model = mb.Stationary((u * flux - v) * ufl.dx, y, u, objective=y * ufl.dx, bcs=walls)
        return model, mb.Multibang([1, 10], 0), {"constraints": mb.Budget(upper=4)}, {}
    cubic = y**3 if name == "nonlinear" else y
    F = (0.02 * flux + (cubic - u) * v) * ufl.dx
    model = mb.Stationary(F, y, u, target=lambda x: x[0] * x[1] + 0.2, bcs=mb.dirichlet(V))
    return (
        model,
        mb.Multibang([0, 1, 2], 1e-3),
        limit | {"total_variation": 1e-4 * model.linear},
        {},
    )


def rounded(name, comm):
    model, penalty, solving, rounding = problem(name, comm)
    result = mb.solve(model, penalty, verbose=False, **solving).round(**rounding)
    return {key: getattr(result, key) for key in ("status", "objective", "violation", "off_set")}


if __name__ == "__main__":
    found = [rounded(name, MPI.COMM_WORLD) for name in PROBLEMS]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
