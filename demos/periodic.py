"""Time-periodic control of σ ∂ₜy − div(ν ∇y) = u on the unit square.

    mpirun -n 2 python demos/periodic.py --case subdomains --level 7 --cost 1e-3

The first four cases follow section 5 of Kollmann and Kolmbauer, "A preconditioned MinRes solver
for time-periodic parabolic optimal control problems". They have one mode, with kωσ = ν = 1:

    whole       observation and control everywhere
    subdomains  observation on a diamond, control on the square inside it
    h1          observation of the gradient
    bounds      bounds on the control's Fourier COEFFICIENTS
    multibang   three allowed VALUES of u(x, t), which hold at every time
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

CASES = ("whole", "subdomains", "h1", "bounds", "multibang")


def bump(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def diamond(x: np.ndarray) -> np.ndarray:
    return np.abs(x[0] - 0.5) + np.abs(x[1] - 0.5) <= 0.5 + 1e-12


def inner_square(x: np.ndarray) -> np.ndarray:
    return np.abs(x[:2] - 0.5).max(axis=0) <= 0.25 + 1e-12


def build_model(
    case: str, level: int, sigma: float = 1.0, nu: float = 1.0, comm: Any = common.COMM
) -> mb.Periodic:
    # Crossed diagonals resolve both subdomains.
    square = mesh.create_unit_square(comm, 2**level, 2**level, diagonal=mesh.DiagonalType.crossed)
    V = fem.functionspace(square, ("Lagrange", 1))
    options: dict[str, Any] = {
        "subdomains": {"observation": diamond, "control": inner_square},
        "h1": {"observe_gradient": True},
        "multibang": {"collocation": 16},
    }.get(case, {})
    return mb.Periodic(
        mb.diffusion(V, nu),
        mass=sigma,
        period=2 * np.pi,
        target={1: (bump, 0)},  # sin(πx₁) sin(πx₂) cos t
        bcs=[mb.dirichlet(V)],
        **options,
    )


def build_penalty(case: str, cost: float) -> mb.Penalty:
    mb.Quadratic(cost)  # refuses a bad cost before we divide by it
    # Unconstrained, the control's amplitude is about this large.
    amplitude = 2 * np.pi**2 / (1 + cost * (4 * np.pi**4 + 1))
    if case == "bounds":
        return mb.Quadratic(cost, lower=-amplitude / 2, upper=amplitude / 2)
    if case == "multibang":
        return mb.Multibang([-amplitude, 0, amplitude], cost)
    return mb.Quadratic(cost)


def main(flags: argparse.Namespace) -> None:
    penalty = build_penalty(flags.case, flags.cost)
    coupled = flags.case == "multibang"  # its values in time couple the modes
    if flags.round and not coupled:
        raise mb.InputError("--round applies to the case multibang only")
    level = flags.level or (5 if coupled else 6)
    options = {"preconditioner": flags.preconditioner, "estimate_condition": not coupled}
    if flags.case in ("bounds", "multibang"):  # these take Newton steps, which coarse meshes save
        result = common.solve_nested(
            lambda cells: common.checked(build_model(flags.case, cells.bit_length() - 1), flags),
            penalty,
            2**level,
            **options,
        )
    else:
        result = mb.solve(common.checked(build_model(flags.case, level), flags), penalty, **options)
    if not coupled:
        common.say(f"Estimated condition number: {result.details['condition_number']:.3g}")
    common.save(result, flags)


if __name__ == "__main__":
    parser = common.parser("periodic", __doc__, in_time=True)
    parser.add_argument("--case", choices=CASES, default="whole")
    parser.add_argument(
        "--level", type=common.at_least(2), help="2^level cells a side; 6, or 5 for multibang"
    )
    parser.add_argument("--cost", type=float, default=1.0, help="λ, the cost of the control")
    parser.add_argument(
        "--preconditioner",
        choices=["robust", "paper-12", "paper-20"],
        help="by default robust; the others are the paper's (12) and (20)",
    )
    common.run(main, parser)
