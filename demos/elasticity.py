"""Deform an elastic block with forces from a small set.

    mpirun -n 8 python demos/elasticity.py --case concentric

The example of section 7.2 in Clason, Tameling and Wirth, "Vector-valued multibang control of
differential equations". Open out/elasticity/fields.pvd in ParaView to see the result.
"""

import argparse
import signal
from typing import Any

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
import ufl
from dolfinx import fem, mesh

# For each case: the forces that may act at a point, and the default weight α of their cost.
CASES = {
    "radial3": (mb.radial_set(3, np.sqrt(8)), 1e-3),
    "radial5": (mb.radial_set(5, np.sqrt(8)), 1e-3),
    "concentric": (mb.concentric_set(), 1e-3),
    "attainable": (mb.concentric_set(), 1e-5),
    "perturbed": (mb.concentric_set(), 1e-5),
}


def build_model(case: str, vertices: int, comm: Any = common.COMM) -> mb.Elliptic:
    # Step 1: the body is [0, 1] × [0, 2], and its displacement is piecewise linear.
    block = mesh.create_rectangle(comm, [[0, 0], [1, 2]], [vertices - 1, vertices - 1])
    V = fem.functionspace(block, ("Lagrange", 1, (2,)))

    # Step 2: the equation. Any symmetric, coercive UFL form could stand here.
    a = mb.elasticity(V, youngs_modulus=20, poisson_ratio=0.3)
    clamp = mb.dirichlet(V, lambda x: np.isclose(x[1], 0))

    # Step 3: the displacement that we would like to see.
    if case in ("attainable", "perturbed"):
        target = pushed_at_the_top(V, a, clamp)
        if case == "perturbed":
            add_noise(target, vertices)
    else:
        target = rotated
    return mb.Elliptic(a, target=target, bcs=[clamp])


def rotated(x: np.ndarray) -> np.ndarray:
    """A turn by 30° about the centre, which the clamp does not allow."""
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    return np.array([[cos - 1, -sin], [sin, cos - 1]]) @ (x[:2] - [[0.5], [1]])


def pushed_at_the_top(V: Any, a: Any, clamp: Any) -> Any:
    """The displacement under a force on the top edge. Its best control is far from multibang."""
    force = fem.Function(V)
    force.interpolate(lambda x: np.outer([30.0, 0.0], np.isclose(x[1], 2)))
    load = ufl.inner(force, ufl.TestFunction(V)) * ufl.dx
    with mb.Elliptic(a, target=0, bcs=[clamp], load=load) as loaded:
        return loaded.simulate()


def add_noise(target: Any, vertices: int) -> None:
    """Drawn for each place in the grid, so that it is the same on any number of ranks."""
    x = target.function_space.tabulate_dof_coordinates()
    column, row = np.rint(x[:, :2] * [1, 0.5] * (vertices - 1)).astype(int).T
    noise = np.random.default_rng(0).normal(scale=0.01, size=(vertices, vertices, 2))
    target.x.array[:] += noise[row, column].ravel()


def main(flags: argparse.Namespace) -> None:
    # Step 4: the penalty draws the force at each vertex to one of the admissible values.
    values, alpha = CASES[flags.case]
    penalty = mb.Multibang(values, alpha if flags.alpha is None else flags.alpha)

    # Step 5: solve until the duality gap proves the objective right to eight digits.
    # On a large mesh, mb.solve(..., start=coarser_models) saves most of the Newton steps.
    result = common.solve_nested(
        lambda cells: common.checked(build_model(flags.case, cells + 1), flags),
        penalty,
        flags.vertices - 1,
        solver=flags.solver,
    )

    # Step 6: result.write() gives summary.json, the fields for ParaView, and pictures.
    common.save(result, flags)


if __name__ == "__main__":
    parser = common.parser("elasticity", __doc__)
    parser.add_argument("--case", choices=CASES, default="concentric")
    parser.add_argument("--alpha", type=float, help="1e-3, or 1e-5 for the last two cases")
    parser.add_argument("--vertices", type=common.at_least(2), default=65, help="on each side")
    parser.add_argument("--solver", choices=mb.Elliptic.solvers, default="minres")
    common.run(main, parser)
