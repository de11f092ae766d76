"""Mesh the square (-1, 1)² with a ring of heater discs around an observation disc.

python meshes/heaters.py 7 heaters7.msh
"""

import argparse
import math
import os
from pathlib import Path

import gmsh

HEATER_RADIUS = 0.1
RING_RADIUS = 1 / math.sqrt(2)
OBSERVATION_RADIUS = 0.5
MESH_SIZE = 0.1
# Neighbouring centres are 2 RING_RADIUS sin(π / count) apart.
MOST_HEATERS = math.floor(math.pi / math.asin(HEATER_RADIUS / RING_RADIUS))


def write_heaters(path: str | os.PathLike[str], count: int) -> None:
    """Write an MSH file with the groups `heater1` to `heaterCOUNT`, `observation` and `rest`."""
    if count < 1:
        raise ValueError(f"there must be at least one heater, not {count}")
    if count > MOST_HEATERS:
        raise ValueError(f"{count} heaters would overlap: at most {MOST_HEATERS} fit on the ring")
    if Path(path).suffix != ".msh":
        raise ValueError(f"the file name must end in .msh, unlike {path}")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        _build_model(count)
        gmsh.option.setNumber("Mesh.MeshSizeMax", MESH_SIZE)
        gmsh.model.mesh.generate(2)
        gmsh.write(os.fspath(path))
    finally:
        gmsh.finalize()


def _build_model(count: int) -> None:
    cad = gmsh.model.occ
    square = cad.addRectangle(-1, -1, 0, 2, 2)
    discs = {}
    for index in range(count):
        angle = math.pi / 4 + 2 * math.pi * index / count
        x, y = RING_RADIUS * math.cos(angle), RING_RADIUS * math.sin(angle)
        discs[f"heater{index + 1}"] = cad.addDisk(x, y, 0, HEATER_RADIUS, HEATER_RADIUS)
    discs["observation"] = cad.addDisk(0, 0, 0, OBSERVATION_RADIUS, OBSERVATION_RADIUS)
    # Fragments share their common boundaries, so the mesh is connected across them.
    _, (whole, *pieces) = cad.fragment([(2, square)], [(2, disc) for disc in discs.values()])
    cad.synchronize()
    groups = dict(zip(discs, pieces, strict=True))
    groups["rest"] = sorted(set(whole).difference(*pieces))
    for number, (name, surfaces) in enumerate(groups.items(), start=1):
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces], number, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, help=f"number of heaters, 1 to {MOST_HEATERS}")
    parser.add_argument("path", nargs="?", help="file to write (default: heatersCOUNT.msh)")
    arguments = parser.parse_args()
    try:
        write_heaters(arguments.path or f"heaters{arguments.count}.msh", arguments.count)
    except (ValueError, OSError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
