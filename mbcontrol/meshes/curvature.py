"""Curved boundaries, of which a mesh of straight cells has only a polygon."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import mesh as meshes

from ..basics.checks import real_array
from ..errors import InputError
from ..fem.supported import connect
from .contents import Block, Floats
from .topology import entity_keys, sub_entities

# It takes points near the boundary, of shape (3, n), and gives the nearest ones on it.
type Projection = Callable[[Floats], Any]

_FLAT, _CORNER = 1e-5, np.radians(37)  # angles between facets; a decagon counts as a circle
_FEWEST_BENDS = 3


def has_curved_boundary(mesh: Any) -> bool:
    """Whether straight outer facets meet at several small angles. Collective."""
    top = mesh.topology.dim
    shape = mesh.ufl_domain().ufl_coordinate_element()
    if top < 2 or mesh.geometry.dim > top or shape.degree > 1:
        return False
    connect(mesh, top - 1)
    nodes = meshes.entities_to_geometry(mesh, top - 1, meshes.exterior_facet_indices(mesh.topology))
    x = mesh.geometry.x[nodes]
    normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0] if top == 3 else [0, 0, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    numbers = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    parts, bends = mesh.comm.gather((numbers, normals)), 0
    if parts is not None:
        numbers, normals = map(np.concatenate, zip(*parts, strict=True))
        facets = Block({2: "interval", 3: "triangle", 4: "quadrilateral"}[nodes.shape[1]], numbers)
        keys = entity_keys(sub_entities(facets, top - 2))
        order = np.argsort(keys)
        normals = np.repeat(normals, nodes.shape[1], axis=0)[order]
        sines = np.linalg.norm(np.cross(normals[1:], normals[:-1]), axis=1)
        sines = sines[np.diff(keys[order]) == 0]
        bends = int(((sines > _FLAT) & (sines < np.sin(_CORNER))).sum())
    return bool(mesh.comm.bcast(bends) >= _FEWEST_BENDS)


def projected(boundary: Projection, points: Floats) -> Floats:
    """Rows of coordinates, moved by the user's function."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    moved = real_array(boundary(x), "what boundary returns")
    if moved.ndim != 2 or len(moved) < points.shape[1] or moved.shape[1] != len(points):
        raise InputError("boundary must take x, of shape (3, n), and return n points in that form")
    return moved[: points.shape[1]].T
