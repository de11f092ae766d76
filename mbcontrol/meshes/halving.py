"""Uniform refinement of a file's arrays.

Unlike DOLFINx's, it keeps groups of every dimension and numbers the cells alike on any number of
ranks, which checkpoints need.
"""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from .contents import Block, Contents, Floats, Indices, joined
from .topology import entity_keys

# A child is a list of nodes, and a node is the centre of some of its parent's corners.
type Child = list[tuple[int, ...]]


def _simplices(*children: str) -> list[Child]:
    return [[tuple(map(int, node)) for node in child.split()] for child in children]


def _boxes(dimension: int) -> list[Child]:
    """A corner's number has a bit for each axis."""
    corners = range(2**dimension)
    return [
        [tuple(sorted({(a & ~mask) | (b & mask) for mask in corners})) for b in corners]
        for a in corners
    ]


_CHILDREN = {
    "point": _boxes(0),
    "interval": _boxes(1),
    "quadrilateral": _boxes(2),
    "hexahedron": _boxes(3),
    "triangle": _simplices("0 01 02", "1 01 12", "2 02 12", "01 02 12"),
    "tetrahedron": _simplices(
        *("0 01 02 03", "1 01 12 13", "2 02 12 23", "3 03 13 23"),
        *("01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"),
    ),
}


def refined(contents: Contents, *, careful: bool = True) -> Contents:
    """Halve every edge."""
    families = [joined(blocks) for blocks in (contents.blocks, *contents.groups.values())]
    parents = [
        _ordered(block, contents.points, 1e-6 * careful) for family in families for block in family
    ]
    wanted = [sorted(set().union(*_CHILDREN[block.shape])) for block in parents]
    points = [contents.points]
    nodes: list[dict[tuple[int, ...], Indices]] = [
        {(k,): column for k, column in enumerate(block.nodes.T)} for block in parents
    ]
    for size in (2, 4, 8):
        users = [(n, part) for n, parts in enumerate(wanted) for part in parts if len(part) == size]
        if not users:
            continue
        tables = [parents[n].nodes[:, part] for n, part in users]
        corners, ends = np.vstack(tables), np.cumsum([len(table) for table in tables])
        _, first, numbers = np.unique(entity_keys(corners), return_index=True, return_inverse=True)
        pieces = np.split(numbers + sum(map(len, points)), ends[:-1])
        for (n, part), piece in zip(users, pieces, strict=True):
            nodes[n][part] = piece
        points.append(contents.points[corners[first]].mean(axis=1))
    children = map(_children, parents, nodes)
    blocks, *groups = [[next(children) for _ in family] for family in families]
    return replace(
        contents,
        points=np.vstack(points),
        blocks=blocks,
        groups=dict(zip(contents.groups, groups, strict=True)),
        warnings=[],
    )


def _children(parent: Block, nodes: dict[tuple[int, ...], Indices]) -> Block:
    table = np.array([[nodes[part] for part in child] for child in _CHILDREN[parent.shape]])
    return Block(parent.shape, table.transpose(2, 0, 1).reshape(-1, table.shape[1]))


def _ordered(block: Block, points: Floats, tie: float) -> Block:
    """Turn each tetrahedron so that it is cut along its shortest diagonal, and stays in shape."""
    if block.degree > 1:
        raise InputError("a mesh of order 2 or more cannot be refined here. Refine it in Gmsh")
    if block.shape != "tetrahedron":
        return block
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])
    corners = np.sort(block.nodes, axis=1)  # so that a group's copy of a cell is cut alike
    diagonals = [np.einsum("k,nkd->nd", [1, 1, -1, -1], points[corners[:, o]]) for o in orders]
    lengths = np.linalg.norm(diagonals, axis=2)
    # Of equal ones take the first, or round-off would choose, and with it the units and the origin.
    shortest = (lengths <= (1 + tie) * lengths.min(axis=0)).argmax(axis=0)
    return Block(block.shape, np.take_along_axis(corners, orders[shortest], axis=1))
