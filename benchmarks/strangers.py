"""Seeded problems that are nobody's demo: awkward bodies, materials, regions and penalties.

`python benchmarks/strangers.py SEED` solves one of them aloud.
"""

import sys
import time

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh


def slab(low, high):
    return lambda x: (x[0] >= low - 1e-9) & (x[0] <= high + 1e-9)


def body(kind, rng):
    """A space and a form, on a body that is held at x = 0 and ends at x = 1."""
    if kind == "bar":
        side = rng.choice([0.02, 0.1])
        domain = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [1, side, side]], [32, 4, 4])
    else:
        cells = 24 if kind in ("heat", "periodic", "rubber") else 48
        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    shape = (domain.geometry.dim,) if kind in ("bar", "rubber") else ()
    V = fem.functionspace(domain, ("Lagrange", 1, shape))
    if shape:
        return V, mb.elasticity(V, 2e11, 0.3 if kind == "bar" else rng.choice([0.49, 0.499]))
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.2, jump(rng), 1.0))
    a = mb.diffusion(V, k)
    if kind == "heat":
        drift = fem.Constant(domain, rng.choice([0.0, 30.0]))
        a += drift * ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * ufl.dx
    return V, a


def jump(rng):
    return rng.choice([1e-4, 1.0, 1.0, 1e4])


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = ("plate", "rubber", "bar", "heat", "periodic")[seed % 5]
    V, a = body(kind, rng)
    up = np.eye(V.dofmap.index_map_bs)[-1] if V.value_shape else 1.0
    actuators = mb.Actuators(
        [slab(0.25, 0.5), slab(0.75, 1)], directions=[up] * 2 if V.value_shape else None
    )
    controls = [None, slab(0, 0.25), mb.boundary(V.mesh, slab(1, 1)), actuators]
    sharpness = rng.choice([1, 30])

    def target(x, t=0.25):
        height = np.tanh(sharpness * np.sin(5 * x[0] + 2 * np.pi * t)) * x[0]
        return np.multiply.outer(up, height)

    shared = {
        "target": target,
        "bcs": [mb.dirichlet(V, slab(0, 0))],
        "control": controls[rng.integers(4)],
        "observation": [None, None, slab(0.5, 1)][rng.integers(3)],
    }
    if kind == "heat":
        model = mb.Parabolic(a, end_time=1, steps=24, **shared)
    elif kind == "periodic":
        model = mb.Periodic(a, period=1, modes=4, collocation=[None, 8][rng.integers(2)], **shared)
    else:
        model = mb.Elliptic(a, **shared)
    return model, penalty_for(model, rng)


def penalty_for(model, rng):
    """In the problem's own units: a control of the size `reach` can move the state far enough."""
    m, ones = model.components, np.ones((len(model.weights), model.components))
    idle, image = model.residual(0 * ones), model.tangent(ones, ones)
    gain = model.inner(image, image)
    reach = rng.choice([1, 10]) * np.sqrt(model.inner(idle, idle) / gain)
    alpha = 10.0 ** -rng.integers(1, 8) * gain / model.weights.sum()
    values = reach * np.vstack([np.eye(m), -np.eye(m), np.zeros(m)])
    return [
        mb.Multibang(values, alpha),
        mb.Multibang(values, alpha),
        mb.L1(alpha * reach, -reach, reach),
        mb.Quadratic(alpha, 0, reach),
        mb.Sparse(alpha, 0.03 * alpha * reach**2) if m == 1 else mb.MultiSwitching(alpha),
    ][rng.integers(5)]


def survey(seeds):
    times, converged = [], 0
    for seed in seeds:
        model, penalty = draw(seed)
        began = time.perf_counter()
        try:
            converged += bool(mb.solve(model, penalty, verbose=False))
        except mb.NotConverged as failure:
            print(f"seed {seed}: {failure}", file=sys.stderr)
        times.append(time.perf_counter() - began)
        if times[-1] > 10:
            print(f"seed {seed}: {times[-1]:.0f} s", file=sys.stderr)
    quick = int(np.count_nonzero(np.array(times) <= 10))
    return {"seconds": sum(times), "converged": converged, "quick": quick, "slowest": max(times)}


if __name__ == "__main__":
    print(*(problem := draw(int(sys.argv[1]))), mb.solve(*problem), sep="\n")
