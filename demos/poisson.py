"""One Poisson problem with three penalties: multibang, sparse and bounded control side by side.

    python demos/poisson.py

The multibang result goes to the output folder, and the others to its subfolders.
"""

import argparse
import functools
from pathlib import Path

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


def draw(folders: dict[str, Path], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4), layout="constrained")
    panels = figure.subplots(1, len(folders), sharey=True)
    for axes, (name, folder) in zip(panels, folders.items(), strict=True):
        image, grid = common.paint(axes, folder, "control", cmap="RdBu_r", vmin=-45, vmax=45)
        axes.plot(*grid.points[grid["active_set"] == -1, :2].T, "k.", markersize=4)
        axes.set_title(name)
    figure.colorbar(image, ax=panels, label="control; dots mark singular points")
    figure.savefig(path, dpi=120)


def main(flags: argparse.Namespace) -> None:
    # A model knows no penalty, so the same one serves all three.
    results = {
        name: common.solve_nested(build_model, penalty, flags.vertices - 1, solver=flags.solver)
        for name, penalty in PENALTIES.items()
    }
    objectives = {name: result.objective for name, result in results.items()}
    folders = {"multibang": common.save(results["multibang"], flags, objectives=objectives)}
    folders |= {name: results[name].write(flags.out / name) for name in ("sparse", "bounded")}
    common.draw(flags, "comparison.png", lambda path: draw(folders, path))


if __name__ == "__main__":
    parser = common.parser("poisson", __doc__)
    parser.add_argument("--vertices", type=common.at_least(3), default=65, help="on each side")
    parser.add_argument("--solver", choices=mb.Elliptic.solvers, default="reduced")
    common.run(main, parser)
