"""One Poisson problem with three penalties: multibang, sparse and bounded control side by side.

    python demos/poisson.py

The multibang result goes to the output folder, and the others to its subfolders.
"""

import argparse
import functools
import signal
from pathlib import Path
from typing import BinaryIO

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
from dolfinx import fem, mesh

ALPHA = 1e-4
PENALTIES = {
    "multibang": mb.Multibang([-40, -20, 0, 20, 40], ALPHA),
    "sparse": mb.Sparse(ALPHA, beta=1e-2),
    "bounded": mb.Quadratic(ALPHA, lower=-15, upper=25),
}


def target(x: np.ndarray) -> np.ndarray:
    return 2 * x[0] * np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])


@functools.cache
def build_model(cells: int) -> mb.Elliptic:
    V = fem.functionspace(mesh.create_unit_square(common.COMM, cells, cells), ("Lagrange", 1))
    return mb.Elliptic(mb.diffusion(V), target=target, bcs=[mb.dirichlet(V)])


def draw(folders: dict[str, Path], file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True)
    for axes, (name, folder) in zip(panels, folders.items(), strict=True):
        image, grid = common.paint(axes, folder, "control", cmap="RdBu_r", vmin=-45, vmax=45)
        axes.plot(*grid.points[grid["active_set"] == -1, :2].T, "k.", markersize=4)
        axes.set_title(name)
    figure.colorbar(image, ax=panels, label="control; dots mark singular points")
    figure.savefig(file, format="png", dpi=120)


def save(results: dict[str, mb.Result], flags: argparse.Namespace) -> dict[str, Path]:
    objectives = {name: result.objective for name, result in results.items()}
    others = {name: results[name].write(flags.out / name) for name in list(results)[1:]}
    return {"multibang": common.save(results["multibang"], flags, objectives=objectives), **others}


def main(flags: argparse.Namespace) -> None:
    model = common.checked(build_model(flags.vertices - 1), flags, "comparison.png")
    for name in list(PENALTIES)[1:]:
        with mb.OutputFolder(flags.out / name) as folder:
            folder.check(model)
    results: dict[str, mb.Result] = {}
    try:
        # A model knows no penalty, so the same one serves all three.
        for name, penalty in PENALTIES.items():
            results[name] = common.solve_nested(
                build_model, penalty, flags.vertices - 1, solver=flags.solver
            )
    except (KeyboardInterrupt, mb.Error):
        if results:  # those that are finished
            flags.round = False
            save(results, flags)
        raise
    folders = save(results, flags)
    common.draw(flags, flags.out, "comparison.png", lambda file: draw(folders, file))


if __name__ == "__main__":
    parser = common.parser("poisson", __doc__)
    parser.add_argument("--vertices", type=common.at_least(3), default=65, help="on each side")
    parser.add_argument("--solver", choices=mb.Elliptic.solvers, default="reduced")
    common.run(main, parser)
