"""One problem for each model, in other units, places and numberings.

As a script, it prints each one's objective and gap in the plain units, for the seeds it is given.
"""

import json
import sys
from dataclasses import dataclass

import mbcontrol as mb
from mpi4py import MPI
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

KINDS = (
    *("diffusion", "elasticity", "strips", "heat", "heaters"),
    *("coefficients", "collocation", "wave", "bloch"),
)


@dataclass(frozen=True)
class Disguise:
    """`origin` is in units of the length, and `offset` in those of the state."""

    length: float = 1.0
    state: float = 1.0
    force: float = 1.0
    time: float = 1.0
    origin: float = 0.0
    offset: float = 0.0
    shuffle: int | None = None

    @classmethod
    def drawn(cls, seed):
        """The first four seeds take the corners of the range of lengths and sizes."""
        rng = np.random.default_rng(seed)
        length, state = 10 ** rng.uniform(-9, 6), 10 ** rng.uniform(-12, 12)
        if seed < 4:
            length, state = (1e-9, 1e6)[seed % 2], (1e-12, 1e12)[seed // 2]
        force, time = 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-9, 6)
        return cls(length, state, force, time, rng.uniform(-1e5, 1e5), rng.uniform(0, 300), seed)


def square(comm, cells, how):
    plain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    points, triangles = plain.geometry.x[:, :2], plain.geometry.dofmaps[0].astype(np.int64)
    if how.shuffle is not None:
        rng = np.random.default_rng(how.shuffle)
        order = rng.permutation(len(points))
        points, triangles = points[order], rng.permuted(order.argsort()[triangles], axis=1)
        triangles = rng.permutation(triangles)
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(
        comm, triangles[mine], element, (how.length * (points + how.origin))[mine]
    )


def build(kind, how, comm, cells=6):
    """A model, a penalty, and the unit of the objective."""
    L, Y, U, T = how.length, how.state, how.force, how.time
    if kind == "bloch":
        pulse = {"end_time": 2 * T, "steps": 12, "gain": 1 / (T * U), "initial": (0, 0, Y)}
        model = mb.Bloch([1 / T], (Y, 0, 0), comm=comm, **pulse)
        return model, mb.Multibang(U * mb.radial_set(3), 0.1 * Y**2 / (U**2 * T)), Y**2

    def plain(x):
        return x / L - how.origin

    def wanted(x, t=0.0):
        s = plain(x)
        return Y * (how.offset + 0.2 * np.sin(6 * s[0] + 5 * t / T) * (0.5 + s[1]))

    shape = (2,) if kind == "elasticity" else ()
    V = fem.functionspace(square(comm, cells, how), ("Lagrange", 1, shape))
    k, rest, unit = U * L**2 / Y, Y * how.offset, Y**2 * L**2
    held = [mb.dirichlet(V, lambda x: plain(x)[0] < 1e-3, np.full(shape, rest))]
    halves = [lambda x: plain(x)[1] < 0.501, lambda x: plain(x)[1] > 0.499]
    a, values, alpha = mb.diffusion(V, k), U * np.array([-9, 0, 4, 9]), 2e-3 * Y**2 / U**2
    in_time = {"target": wanted, "mass": U * T / Y, "bcs": held}
    steps = {"end_time": T, "steps": 5, "initial": rest}
    match kind:
        case "diffusion":
            return mb.Elliptic(a, target=wanted, bcs=held), mb.Multibang(values, alpha), unit
        case "elasticity":
            a, penalty = (
                mb.elasticity(V, 5 * k, 0.3),
                mb.Multibang(mb.radial_set(3, 9 * U), alpha / 20),
            )
            model = mb.Elliptic(a, target=lambda x: (wanted(x), wanted(x[[1, 0]])), bcs=held)
            return model, penalty, unit
        case "strips":
            model = mb.Elliptic(a, target=wanted, bcs=held, control=mb.Strips(halves, 4))
            return model, mb.Switching(alpha * L, 10 * alpha * L * U**2), unit
        case "heat":
            return (
                mb.Parabolic(a, **in_time, **steps),
                mb.L1(2 * alpha * U, -9 * U, 9 * U),
                unit * T,
            )
        case "heaters":
            scheme = {"scheme": "crank-nicolson", "control": mb.Actuators(halves)}
            model = mb.Parabolic(a, **in_time, **steps, **scheme)
            return model, mb.MultiSwitching(alpha * L**2), unit * T
        case "coefficients":
            return mb.Periodic(a, period=T, modes=2, **in_time), mb.Quadratic(alpha), unit * T
        case "collocation":
            model = mb.Periodic(a, period=T, collocation=4, **in_time)
            return model, mb.Multibang(values, alpha), unit * T
    # The wave's control is a conductivity, and it takes no offset.
    pulse = {"initial": lambda x: wanted(x) - rest, "mass": k * T**2 / L**2}
    setting = {"end_time": T, "steps": 8, **pulse}
    model = mb.Wave(a, target=mb.Wave(a, target=0.0, **setting).simulate(0.3 * k), **setting)
    return model, mb.Quadratic(1e-2 * Y**2 * T / k**2, 0, k), unit * T


def solved(kind, how, comm=MPI.COMM_SELF, cells=6, **options):
    model, penalty, unit = build(kind, how, comm, cells)
    with model:
        result = mb.solve(model, penalty, verbose=False, **options)
    return result.objective / unit, None if result.gap is None else result.gap / unit


if __name__ == "__main__":
    found = {
        kind: [solved(kind, Disguise.drawn(int(seed)), MPI.COMM_WORLD) for seed in sys.argv[1:]]
        for kind in KINDS
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
