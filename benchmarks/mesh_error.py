"""Problems whose continuous optimum is known, for the estimate and for adaptive meshes."""

import time

import mbcontrol as mb
import adaptive
import common
import elasticity
import numpy as np
from dolfinx import fem, mesh


def square(cells):
    return mesh.create_unit_square(common.COMM, cells, cells)


def poisson(target):
    def build(domain):
        V = fem.functionspace(domain, ("Lagrange", 1))
        return mb.Elliptic(mb.diffusion(V), target=target, bcs=mb.dirichlet(V))

    return build


def plate(domain):
    def target(x, t):
        return np.sin(np.pi * t) * np.sin(2 * np.pi * x[0]) * x[1]

    V = fem.functionspace(domain, ("Lagrange", 1))
    steps = round(V.dofmap.index_map.size_global**0.5) - 1  # as many as cells a side
    return mb.Parabolic(
        mb.diffusion(V), target=target, end_time=1, steps=steps, bcs=mb.dirichlet(V)
    )


# What a size makes, the model from that, the penalty, and the optimum.
PROBLEMS = {
    "poisson": (
        square,
        poisson(lambda x: x[1] * np.sin(2 * np.pi * x[0])),
        mb.Multibang([-40, -20, 0, 20, 40], 1e-4),
        3.32557e-2,
    ),
    "elasticity": (
        lambda cells: cells + 1,
        lambda vertices: elasticity.build_model("concentric", vertices),
        mb.Multibang(mb.concentric_set(), 1e-3),
        4.83890e-2,
    ),
    "corner": (adaptive.l_shape, adaptive.build_model, adaptive.PENALTY, adaptive.OPTIMUM),
    "spot": (
        square,
        poisson(lambda x: np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 0.03**2)),
        mb.L1(1e-5, -1000, 1000, alpha=1e-8),
        1.42808e-4,
    ),
    "arc": (
        square,
        poisson(lambda x: 4 * x[0] * (1 - x[0] ** 2) * x[1] * (1 - x[1]) + 0.02),
        mb.Multibang([-10, 0, 10], 1e-5),
        2.47765e-4,
    ),
    "plate": (square, plate, mb.Multibang([-20, 0, 20], 1e-3), 4.0921e-2),
}


def warmed_up(name):
    make, build, penalty, _ = PROBLEMS[name]
    mb.solve(build(make(8)), penalty, verbose=False).estimate()
    return PROBLEMS[name]


def estimated(name, cells):
    make, build, penalty, optimum = warmed_up(name)
    result = mb.solve(build(make(cells)), penalty, verbose=False)
    began, estimate = time.perf_counter(), result.estimate()
    return {
        "seconds": time.perf_counter() - began,
        "solve_seconds": result.seconds["solve"],
        "effectivity": estimate.error / (optimum - result.objective),
    }


def refined(name, size):
    """Uniformly to that many cells a side, or adaptively to that tolerance. With the meshing."""
    make, build, penalty, optimum = warmed_up(name)
    began = time.perf_counter()
    if size < 1:
        result = mb.adapt(build, make(8), penalty, rtol=size, verbose=False)
    else:
        result = common.solve_nested(lambda cells: build(make(cells)), penalty, size, verbose=False)
    return {
        "seconds": time.perf_counter() - began,
        "unknowns": result.state.function_space.dofmap.index_map.size_global,
        "error": abs(result.objective / optimum - 1),
    }
