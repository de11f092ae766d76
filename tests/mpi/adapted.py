"""Estimates and adaptive runs: `adapted.py FOLDER` resumes some, and prints their figures."""

import json
import sys
from pathlib import Path

import mbcontrol as mb
from mpi4py import MPI
import basix.ufl
import numpy as np
from dolfinx import fem, mesh

THREE = mb.Multibang([-20, 0, 20], 1e-3)


def wave(x):
    return x[1] * np.sin(2 * np.pi * x[0])


def poisson(domain, target, **options):
    V = fem.functionspace(domain, ("Lagrange", 1))
    return mb.Elliptic(mb.diffusion(V), target=target, bcs=mb.dirichlet(V), **options)


def to_circle(x):
    return x / np.linalg.norm(x, axis=0)


def disc(refinements, comm=MPI.COMM_WORLD):
    angles = np.arange(12) * np.pi / 6
    points = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    cells = np.array([[0, 1 + k, 1 + (k + 1) % 12] for k in range(12)])
    shape, own = (
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
        slice(None if comm.rank == 0 else 0),
    )
    found = mesh.create_mesh(comm, cells[own], shape, points[own])
    for _ in range(refinements):
        found.topology.create_connectivity(1, 2)
        found = mesh.refine(found)[0]
        found.topology.create_connectivity(1, 2)
        rim = mesh.entities_to_geometry(found, 1, mesh.exterior_facet_indices(found.topology))
        found.geometry.x[rim.ravel()] = to_circle(found.geometry.x[rim.ravel()].T).T
    return found


def adapted(comm, stop_at=None, **options):
    """With regions of the first mesh. `stop_at` is the number of the mesh that is interrupted."""
    square, built = mesh.create_unit_square(comm, 4, 4), []
    left = mb.Region(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] <= 0.75))
    line = mb.Region(square, 1, mesh.locate_entities(square, 1, lambda x: x[0] == 0.25))

    def build(domain):
        if len(built) == stop_at:
            raise KeyboardInterrupt
        built.append(domain.topology.index_map(2).size_local)
        return poisson(domain, wave, control=left)

    limit = mb.StateBounds(upper=0.1, where=line)
    result = mb.adapt(build, square, THREE, 2e-2, limit, verbose=False, **options)
    levels = result.details["adaptation"]["levels"]
    return {
        "cells": [level["cells"] for level in levels],
        "figures": [result.objective, levels[-1]["error"]],
        "built": len(built),
        "imbalance": max(comm.allgather(built[-1])) * comm.size / levels[-1]["cells"],
    }


def on_refined_mesh(comm, checkpoint, **options):
    """DOLFINx numbers its cells by the partition."""
    square = mesh.create_unit_square(comm, 5, 5)
    square.topology.create_entities(1)
    model, limit = poisson(mesh.refine(square)[0], wave), mb.StateBounds(upper=0.1)
    result = mb.solve(
        model, THREE, constraints=limit, checkpoint=checkpoint, verbose=False, **options
    )
    finer = mb.evaluate(poisson(mesh.create_unit_square(comm, 20, 20), wave), THREE, result)
    return [result.objective, finer.objective]


if __name__ == "__main__":
    folder, world = Path(sys.argv[1]), MPI.COMM_WORLD
    found = {
        "adapted": adapted(world, checkpoint=folder / "adapted", resume=True),
        "refined": on_refined_mesh(world, folder / "refined", resume=True),
    }
    if world.rank == 0:
        print(json.dumps(found))
