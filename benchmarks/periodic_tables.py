"""Regenerate the 18 tables of Kollmann and Kolmbauer: condition numbers and MinRes iterations.

    python benchmarks/periodic_tables.py [--levels 2 3 4 5 6 7] [--preconditioner paper-20]

Each entry is one 4×4 system with a seeded random right-hand side, solved to 1e-8. As in the paper,
the state equation is scaled to ν = 1 before the cost λ and the preconditioner are applied.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "demos"))

from mbcontrol.solvers.kkt.stationary import StationarySystem
import numpy as np
from periodic import build_model

SIGMAS = [0, 1e-12, 1e-8, 1e-4, 1, 1e4, 1e8, 1e12]
NUS = [1e-12, 1e-8, 1e-4, 1, 1e4, 1e8, 1e12]
COSTS = [1e-3, 1e-2, 1e-1, 1, 1e4, 1e8, 1e12]


def measure(case, level, preconditioner, *, sigma=1.0, nu=1.0, cost=1.0, condition=False):
    """The iterations, and if wanted the condition number."""
    with build_model(case, level, sigma / nu) as model:
        saddle = model.saddle()
        space, (mode,) = saddle.control.space, saddle.modes
        rng = np.random.default_rng(model.comm.rank)
        height = space.coordinates[saddle.control.nodes, 1]
        inactive = np.ones((2, len(height)))
        if case == "bounds":  # the paper's active sets: a random one, and the upper half
            inactive = np.array([rng.random(len(height)) < 0.5, height <= 0.5])
        derivative = inactive[:, :, None, None] / cost
        rhs = rng.normal(size=(4, space.size)) * space.free
        with StationarySystem(saddle, preconditioner) as system:
            system.prepare(mode, derivative)
            iterations = system.solve_mode(rhs, 1e-8)[1]
            return iterations, system.condition_number() if condition else None


def print_default(level):
    costs = [1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1, 1e4, 1e12]
    print(f"\nThe default preconditioner at level {level}: iterations against cost")
    print(" " * 10 + "".join(f"{cost:9g}" for cost in costs))
    for case in ("whole", "subdomains", "h1", "bounds"):
        counts = [measure(case, level, "robust", cost=cost)[0] for cost in costs]
        print(f"{case:10}" + "".join(f"{count:9}" for count in counts), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--levels", type=int, nargs="+", default=range(2, 8))
    parser.add_argument("--preconditioner", default="paper-20")
    flags = parser.parse_args()
    number = 0
    for case in ("subdomains", "h1", "bounds"):
        costs = [1e-4, *COSTS] if case == "h1" else COSTS
        for name, values in (("sigma", SIGMAS), ("nu", NUS), ("cost", costs)):
            rows = {
                level: [
                    measure(case, level, flags.preconditioner, condition=True, **{name: value})
                    for value in values
                ]
                for level in flags.levels
            }
            for title, column in (("condition numbers", 1), ("iterations", 0)):
                number += 1
                print(f"\nTable {number}: {case}, {title} against {name}")
                print("level" + "".join(f"{value:9g}" for value in values))
                for level, entries in rows.items():
                    print(f"{level:5}" + "".join(f"{e[column]:9.3g}" for e in entries), flush=True)
    print_default(max(flags.levels))


if __name__ == "__main__":
    main()
