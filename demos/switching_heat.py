"""Two heaters at the ends of a rod imitate a moving source; only one should be on at a time.

    python demos/switching_heat.py --beta 1

The parabolic example of section 6 in Clason, Ito and Kunisch, "A convex analysis approach to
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

H, TAU, STEPS = 2 / 127, 2 / 511, 512


def build_model(comm: Any = common.COMM) -> mb.Parabolic:
    # 128 free vertices cover [−1, 1], and one more on each side holds the boundary value.
    V = fem.functionspace(mesh.create_interval(comm, 129, [-1 - H, 1 + H]), ("Lagrange", 1))
    rod = {"a": mb.diffusion(V), "bcs": [mb.dirichlet(V)], "end_time": STEPS * TAU, "steps": STEPS}

    def inside(x: np.ndarray) -> np.ndarray:
        return 1.0 * (np.abs(x[0]) < 1 + H / 2)

    def moving_source(x: np.ndarray, t: float) -> np.ndarray:
        # Backward Euler reads a source at the end of each step; the paper reads it at the start.
        return 63 * inside(x) * (np.abs(t - TAU - 1 - x[0]) < 0.1)

    with mb.Parabolic(**rod, target=0, source=moving_source) as driven:
        target = driven.simulate()

    left, right = fem.Function(V), fem.Function(V)
    left.interpolate(lambda x: inside(x) * (x[0] < -0.5))
    right.interpolate(lambda x: inside(x) * (x[0] > 0.5))
    heaters = mb.Actuators([left, right], names=["left", "right"])
    return mb.Parabolic(**rod, target=target, control=heaters)


def main(flags: argparse.Namespace) -> None:
    penalty = mb.Switching(alpha=0.1, beta=flags.beta)
    model = common.checked(build_model(), flags)
    common.save(mb.solve(model, penalty, solver=flags.solver), flags)


if __name__ == "__main__":
    parser = common.parser("switching_heat", __doc__, in_time=True)
    parser.add_argument("--beta", type=float, default=1.0, help="the cost of using both heaters")
    parser.add_argument("--solver", choices=mb.Parabolic.solvers, help="by default reduced")
    common.run(main, parser)
