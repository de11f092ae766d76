"""Two strips heat a plate; at each x₁ only one of them should be on.

    python demos/switching_poisson.py --alpha 1e-3 --beta 1e-3

The elliptic example of section 6 in Clason, Ito and Kunisch, "A convex analysis approach to
optimal controls with switching structure for partial differential equations".
"""

import argparse
import signal
from typing import Any

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
from dolfinx import fem, mesh

VERTICES = 128


def build_model(comm: Any = common.COMM) -> mb.Elliptic:
    plate = mesh.create_unit_square(comm, VERTICES - 1, VERTICES - 1)
    V = fem.functionspace(plate, ("Lagrange", 1))

    # The mesh does not resolve the strips' edges, so their indicator functions are interpolated.
    lower, upper = fem.Function(V), fem.Function(V)
    lower.interpolate(lambda x: 1.0 * (x[1] < 0.25))
    upper.interpolate(lambda x: 1.0 * (x[1] > 0.75))
    strips = mb.Strips([lower, upper], points=VERTICES, axis=0, names=["lower", "upper"])

    def target(x: np.ndarray) -> np.ndarray:
        return x[0] * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])

    return mb.Elliptic(mb.diffusion(V), target=target, bcs=[mb.dirichlet(V)], control=strips)


def build_penalty(alpha: float, beta: float) -> mb.Switching:
    """The paper sums the penalty over the points, where we integrate it with the weight h."""
    mb.Switching(alpha, beta)  # so that an error quotes the user's own numbers
    return mb.Switching(alpha * (VERTICES - 1), beta * (VERTICES - 1))


def main(flags: argparse.Namespace) -> None:
    penalty = build_penalty(flags.alpha, flags.beta)
    model = common.checked(build_model(), flags)
    common.save(mb.solve(model, penalty, solver=flags.solver), flags)


if __name__ == "__main__":
    parser = common.parser("switching_poisson", __doc__)
    parser.add_argument("--alpha", type=float, default=1e-3, help="the cost of the amplitudes")
    parser.add_argument("--beta", type=float, default=1e-3, help="the cost of using both strips")
    parser.add_argument("--solver", choices=mb.Elliptic.solvers, default="reduced")
    common.run(main, parser)
