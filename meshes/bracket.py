"""Mesh an L-shaped bracket: a plate bolted to the wall x = 0, and an arm that reaches to x = 1.

The groups are the volumes `base` (the plate) and `arm`, and the surfaces `bolts` (the walls of the
four holes) and `tip` (the arm's end face).
"""

import argparse
import itertools
import os
from pathlib import Path

import gmsh

LENGTH, WIDTH, HEIGHT = 1.0, 0.4, 0.6  # along x, y and z
THICKNESS = 0.1
BOLT_RADIUS = 0.04
BOLT_CENTRES = list(itertools.product([0.1, 0.3], [0.26, 0.48]))  # (y, z)
MESH_SIZE = 0.038


def write_bracket(path: str | os.PathLike[str]) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        _build_model()
        gmsh.option.setNumber("Mesh.MeshSizeMax", MESH_SIZE)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 10)  # edges around a hole
        gmsh.model.mesh.generate(3)
        gmsh.write(os.fspath(path))
    finally:
        gmsh.finalize()


def _build_model() -> None:
    cad = gmsh.model.occ
    plate = cad.addBox(0, 0, 0, THICKNESS, WIDTH, HEIGHT)
    holes = [cad.addCylinder(0, y, z, THICKNESS, 0, 0, BOLT_RADIUS) for y, z in BOLT_CENTRES]
    drilled, _ = cad.cut([(3, plate)], [(3, hole) for hole in holes])
    beam = cad.addBox(THICKNESS, 0, 0, LENGTH - THICKNESS, WIDTH, THICKNESS)
    # Fragments share their common face, so the mesh is connected across it.
    _, (base, arm) = cad.fragment(drilled, [(3, beam)])
    cad.synchronize()

    bolts = [tag for _, tag in gmsh.model.getEntities(2) if gmsh.model.getType(2, tag) != "Plane"]
    margin = 1e-3
    tip = gmsh.model.getEntitiesInBoundingBox(
        LENGTH - margin, -margin, -margin, LENGTH + margin, WIDTH + margin, HEIGHT, dim=2
    )
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in base], 1, "base")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in arm], 2, "arm")
    gmsh.model.addPhysicalGroup(2, bolts, 3, "bolts")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in tip], 4, "tip")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", default=Path(__file__).with_suffix(".msh"))
    write_bracket(parser.parse_args().path)
