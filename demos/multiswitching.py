"""A ring of heaters controls the temperature of a disc; only one should be on at a time.

    python demos/multiswitching.py --alpha 1e-3 --heaters 7

The example of section 5 in Clason, Rund, Kunisch and Barnard, "A convex analysis approach to
multiswitching control of partial differential equations".
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
from dolfinx import fem

MESHES = Path(__file__).resolve().parent.parent / "meshes"
END_TIME = 10.0


def build_model(
    heaters: int = 7, path: Path = MESHES / "heaters7.msh", comm: Any = common.COMM
) -> mb.Parabolic:
    room = mb.read_mesh(path, comm=comm)
    V = fem.functionspace(room.mesh, ("Lagrange", 1))
    names = [f"heater{i + 1}" for i in range(heaters)]
    angles = np.pi / 4 + 2 * np.pi * np.arange(heaters) / heaters
    centres = np.column_stack([np.cos(angles), np.sin(angles)]) / np.sqrt(2)

    def target(x: np.ndarray, t: float) -> np.ndarray:
        squared_distances = ((x[:2] - centres[:, :, None]) ** 2).sum(axis=1)
        phases = np.cos(np.arange(1, heaters + 1) + t)
        return np.sin(2 * np.pi * t / END_TIME) ** 2 * phases @ squared_distances

    return mb.Parabolic(
        mb.diffusion(V),
        target=target,
        end_time=END_TIME,
        steps=200,
        scheme="crank-nicolson",
        control=mb.Actuators([room[name] for name in names], names=names),
        observation=room["observation"],
    )


def mesh_for(heaters: int, folder: Path) -> Path:
    if heaters == 7:
        return MESHES / "heaters7.msh"
    path, complaint = folder / f"heaters{heaters}.msh", None
    if common.COMM.rank == 0:
        command = [sys.executable, MESHES / "heaters.py", str(heaters), path]
        gmsh = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
        complaint = gmsh.returncode and (gmsh.stderr.strip() or "it crashed").splitlines()[-1]
    if complaint := common.COMM.bcast(complaint):
        raise mb.InputError(f"cannot mesh {heaters} heaters: {complaint}")
    return path


def main(flags: argparse.Namespace) -> None:
    penalty = mb.MultiSwitching(flags.alpha)
    with tempfile.TemporaryDirectory() as scratch:  # only rank 0 opens the mesh
        path = mesh_for(flags.heaters, Path(common.COMM.bcast(scratch)))
        model = common.checked(build_model(flags.heaters, path), flags)
        made = path.read_bytes() if path.parent == Path(scratch) else None
    common.save(mb.solve(model, penalty), flags)
    flags.folder.add(path.name, None if os.path.lexists(flags.out / path.name) else made)


if __name__ == "__main__":
    parser = common.parser("multiswitching", __doc__, in_time=True)
    parser.add_argument("--alpha", type=float, default=1e-3, help="the weight of the penalty")
    parser.add_argument("--heaters", type=common.at_least(1), default=7)
    common.run(main, parser)
