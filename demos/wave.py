"""Recover a piecewise constant wave speed from noisy waves that have crossed it.

    mpirun -n 2 python demos/wave.py --case both

The example of Clason's slides on multibang and total variation regularisation for the wave
equation. `multibang` draws the coefficient to five known values, `tv` penalises its total
variation, and `both` does both. The run ends after --iterations at the latest.
"""

import argparse
import signal
from pathlib import Path
from typing import Any, BinaryIO

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
from mpi4py import MPI
import common
import numpy as np
from dolfinx import fem, mesh

CELLS, STEPS = 64, 128
VALUES = [0.0, 0.1, 0.2, 0.3, 0.4]
ALPHA = 1e-5 / (6 / CELLS**2)  # the slides sum over the vertices, where we integrate
BETA = 1e-4


def in_layer(x: np.ndarray) -> np.ndarray:
    return (x[1] >= 0) & (x[1] <= 1)


def true_coefficient(x: np.ndarray) -> np.ndarray:
    blocks = np.array([[0.2, 0.4, 0.3, 0.1], [0.2, 0.3, 0.4, 0.1]])
    return blocks[1 * (x[1] > 0.5), np.digitize(x[0] + 1e-12, [-0.5, 0, 0.5])]


def ricker(t: float) -> float:
    s = (5 * np.pi * (t - 0.1)) ** 2
    return 2 * (1 - 2 * s) * np.exp(-s)


def experiment(comm: Any = common.COMM) -> dict[str, Any]:
    """Sources below the layer, and observation above it."""
    ground = mesh.create_rectangle(comm, [[-1, -1], [1, 2]], [CELLS, CELLS])
    V = fem.functionspace(ground, ("Lagrange", 1))
    along = np.arange(-9, 9) / 10
    return {
        "a": mb.diffusion(V),
        "end_time": 3.0,
        "steps": STEPS,
        "points": [(x, -0.9) for x in along] + [(x + 0.05, -0.8) for x in along],
        "signal": ricker,
        "control": in_layer,
        "observation": lambda x: x[1] >= 1,
    }


def measure(setting: dict[str, Any]) -> Any:
    """The true wave with noise, drawn for each place in the grid, whichever rank owns it."""
    with mb.Wave(**setting, target=0) as model:
        data = model.simulate(true_coefficient)
    V = data.function_space
    x = V.tabulate_dof_coordinates()[: data.values.shape[1], :2]
    column, row = np.rint((x + 1) / [2, 3] * CELLS).astype(int).T
    deviation = 0.1 * V.mesh.comm.allreduce(np.abs(data.values).max(initial=0), MPI.MAX)
    noise = np.random.default_rng(0).normal(size=(STEPS + 1, CELLS + 1, CELLS + 1))
    data.values[:] += deviation * noise[:, row, column]
    return data


def relative_l1_error(control: Any) -> float:
    """By the midpoint rule; all cells have the same area."""
    V = control.function_space
    cells = mesh.locate_entities(V.mesh, 2, in_layer)
    corners = V.dofmap.list[cells[cells < V.mesh.topology.index_map(2).size_local]]
    truth = fem.Function(V)
    truth.interpolate(true_coefficient)
    error, size = (
        V.mesh.comm.allreduce(float(np.abs(values[corners].mean(axis=1)).sum()))
        for values in (control.x.array - truth.x.array, truth.x.array)
    )
    return error / size


def draw(folder: Path, file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    x = np.array(np.meshgrid(np.linspace(-1, 1, 400), np.linspace(0, 1, 200)))
    left.imshow(true_coefficient(x), extent=(-1, 1, 0, 1), origin="lower", vmin=0, vmax=0.4)
    image, _ = common.paint(right, folder, "control", vmin=0, vmax=0.4)
    left.set(title="true coefficient", xlim=(-1, 1), ylim=(1 / 32, 31 / 32))
    right.set(title="reconstruction", xlim=(-1, 1))
    figure.colorbar(image, ax=[left, right], ticks=VALUES, shrink=0.8)
    figure.savefig(file, format="png", dpi=120)


def main(flags: argparse.Namespace) -> None:
    setting = experiment()
    model = common.checked(mb.Wave(**setting, target=measure(setting)), flags, "coefficient.png")
    # Two values that cost nothing leave only the bounds.
    penalty = mb.Multibang([0.0, 0.4], ALPHA, costs=[0, 0])
    if flags.case != "tv":
        penalty = mb.Multibang(VALUES, ALPHA)
    beta = 0.0 if flags.case == "multibang" else BETA
    rtol = 1e-3 if flags.case == "tv" else 1e-4  # without multibang the error falls more slowly
    try:
        result = mb.solve(
            model, penalty, total_variation=beta, rtol=rtol, max_steps=flags.iterations
        )
    except mb.NotConverged as stop:
        if stop.result is None or stop.result.status != "step_limit":
            raise
        result = stop.result
    error = relative_l1_error(result.control)
    common.say(f"Relative L1 error of the coefficient: {error:.4f}")
    folder = common.save(result, flags, relative_l1_error=error)
    common.draw(flags, folder, "coefficient.png", lambda file: draw(folder, file))


if __name__ == "__main__":
    parser = common.parser("wave", __doc__)
    parser.add_argument("--case", choices=["multibang", "tv", "both"], default="both")
    parser.add_argument("--iterations", type=common.at_least(1), default=300, help="at most")
    common.run(main, parser)
