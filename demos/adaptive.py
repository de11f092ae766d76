"""Refine the mesh of an L-shaped plate where the objective's error arises.

    python demos/adaptive.py --rtol 5e-4

A source of 0, 5 or 10 heats the plate towards the temperature 1, while its rim stays at 0. The
corner and the edges of the control need small cells. adaptation.png compares with uniform meshes.
"""

import argparse
import signal
from pathlib import Path
from typing import Any, BinaryIO

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
from dolfinx import fem, mesh

PENALTY = mb.Multibang([0, 5, 10], alpha=1e-2)
OPTIMUM = 1.009528  # of the continuous problem, from much finer meshes


def l_shape(cells: int, comm: Any = common.COMM) -> mesh.Mesh:
    """(−1, 1)² without its lower right quarter."""
    square = mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [cells, cells])
    kept = mesh.locate_entities(square, 2, lambda x: (x[0] < 1e-9) | (x[1] > -1e-9))
    x = mesh.compute_midpoints(square, 2, kept).T
    return mesh.create_submesh(square, 2, kept[(x[0] < 0) | (x[1] > 0)])[0]


def build_model(plate: mesh.Mesh) -> mb.Elliptic:
    V = fem.functionspace(plate, ("Lagrange", 1))
    return mb.Elliptic(mb.diffusion(V), target=1.0, bcs=[mb.dirichlet(V)])


def uniform_errors(most_unknowns: int) -> list[tuple[int, float]]:
    errors, cells, result = [], 8, None
    while not errors or 2 * errors[-1][0] < most_unknowns:
        model = build_model(l_shape(cells))
        result, cells = mb.solve(model, PENALTY, start=result, verbose=False), 2 * cells
        unknowns = result.state.function_space.dofmap.index_map.size_global
        errors.append((unknowns, abs(result.objective - OPTIMUM)))
    return errors


def draw(file: BinaryIO, folder: Path, levels: list[dict], uniform: list[tuple]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    cells, control, errors = figure.subplots(1, 3)
    colours, grid = common.paint(control, folder, "control")
    figure.colorbar(colours)
    control.set_title("Control")
    triangles = grid.cell_connectivity.reshape(-1, 3)
    cells.triplot(*grid.points.T[:2], triangles, color="black", linewidth=0.15)
    cells.set(aspect="equal", title=f"Adapted mesh: {len(triangles):,} cells")
    unknowns, objectives, estimates = (
        np.array([level[key] for level in levels]) for key in ("unknowns", "objective", "error")
    )
    errors.loglog(*zip(*uniform, strict=True), "s-", color="grey", label="uniform meshes")
    errors.loglog(unknowns, np.abs(objectives - OPTIMUM), "o-", label="adapted meshes")
    errors.loglog(unknowns, np.abs(estimates), "k+", markersize=10, label="their estimate")
    errors.loglog(unknowns, np.abs(objectives + estimates - OPTIMUM), "^-", label="corrected")
    errors.set(xlabel="unknowns", title="Error of the objective")
    errors.legend()
    figure.savefig(file, format="png", dpi=130)


def main(flags: argparse.Namespace) -> None:
    def build(plate: mesh.Mesh) -> mb.Elliptic:
        return common.checked(build_model(plate), flags, "adaptation.png")

    result = mb.adapt(build, l_shape(8), PENALTY, rtol=flags.rtol)
    folder, levels = common.save(result, flags), result.details["adaptation"]["levels"]
    uniform = uniform_errors(levels[-1]["unknowns"]) if flags.plot else []
    common.draw(flags, folder, "adaptation.png", lambda file: draw(file, folder, levels, uniform))


if __name__ == "__main__":
    parser = common.parser("adaptive", __doc__)
    parser.add_argument("--rtol", type=float, default=5e-4, help="the error to reach")
    common.run(main, parser)
