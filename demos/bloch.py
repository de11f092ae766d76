"""Radio-frequency pulses of a few allowed phases that tip nuclear spins.

    python demos/bloch.py --case three

Figures 4 to 7 of Clason, Tameling and Wirth, "Vector-valued multibang control of differential
equations". The pulse is also written to control.csv.

    three       one isochromat, three phases
    six         one isochromat, six phases
    four-spins  four isochromats, all tipped
    selective   four isochromats, only the third tipped
"""

import argparse
import signal
from typing import BinaryIO

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np

GAIN = 2.6751  # the gyromagnetic ratio times the field strength
TIPPED, UPRIGHT = (1, 0, 0), (0, 0, 1)
CASES = {
    "three": (3, [TIPPED]),
    "six": (6, [TIPPED]),
    "four-spins": (6, [TIPPED] * 4),
    "selective": (6, [UPRIGHT, UPRIGHT, TIPPED, UPRIGHT]),
}


def build(case: str) -> tuple[mb.Bloch, mb.Multibang]:
    phases, targets = CASES[case]
    offsets = GAIN * np.arange(1, len(targets) + 1)
    model = mb.Bloch(offsets, targets, end_time=7, steps=1000, gain=GAIN)
    return model, mb.Multibang(mb.radial_set(phases), alpha=0.1)


def draw_sphere(result: mb.Result, file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    spins = len(result.target)
    figure = Figure(figsize=(4 * spins, 4.2), layout="constrained")
    around, down = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    sphere = np.cos(around) * np.sin(down), np.sin(around) * np.sin(down), np.cos(down)
    for spin in range(spins):
        axes = figure.add_subplot(1, spins, spin + 1, projection="3d")
        axes.plot_wireframe(*sphere, color="0.85", linewidth=0.5)
        axes.plot(*result.state[:, spin].T, label="magnetisation")
        axes.plot(*result.state[-1, spin], "o", color="C0", label="final")
        axes.plot(*result.target[spin], "r+", markersize=12, label="target")
        axes.set(title=f"isochromat {spin + 1}", xlabel="Mx", ylabel="My", zlabel="Mz")
        axes.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1])
        axes.set_box_aspect((1, 1, 1), zoom=0.85)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(file, format="png", dpi=120)


def main(flags: argparse.Namespace) -> None:
    model, penalty = build(flags.case)
    result = mb.solve(common.checked(model, flags, "magnetisation.png"), penalty)
    folder = common.save(result, flags, final_magnetisation=result.state[-1])
    common.draw(flags, folder, "magnetisation.png", lambda file: draw_sphere(result, file))


if __name__ == "__main__":
    parser = common.parser("bloch", __doc__, in_time=True)
    parser.add_argument("--case", choices=CASES, default="three")
    common.run(main, parser)
