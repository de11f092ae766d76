"""The built-in meshes, as if they came from a file: numbered alike on any number of ranks."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import permutations

import numpy as np

from ..meshes.contents import Block, Contents, Floats, Indices, Label, in_three_dimensions

_SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


def grid(
    cells: Sequence[int], start: Sequence[float], end: Sequence[float], *, careful: bool = True
) -> Contents:
    """Simplices that fill a box, with its sides as the groups xmin, xmax, ymin and so on."""
    axes = [
        _axis(a, b, n) if careful else np.linspace(a, b, n + 1)
        for a, b, n in zip(start, end, cells, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    nodes = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    contents = Contents(in_three_dimensions(points.reshape(-1, len(cells))), [_simplices(nodes)])
    for axis, letter in enumerate("xyz"[: len(cells)]):
        for layer, side in ((0, "min"), (-1, "max")):
            label = Label(letter + side, len(contents.groups) + 1, len(cells) - 1)
            contents.groups[label] = [_simplices(np.asarray(nodes.take(layer, axis)))]
    return contents


def _axis(start: float, end: float, cells: int) -> Floats:
    """Each node is rounded once from its decimal value, as a number in a formula is.

    With linspace's errors, the units would decide whether x > 0.3 holds at x = 0.3.
    """
    (a, p), (b, q) = (Fraction(str(each)).as_integer_ratio() for each in (start, end))
    return np.array([(a * q * (cells - n) + b * p * n) / (p * q * cells) for n in range(cells + 1)])


def _simplices(nodes: Indices) -> Block:
    """Kuhn's split: a simplex for each path along the edges between two opposite corners."""

    def corner(advanced: tuple[int, ...]) -> Indices:
        window = [slice(1, None) if axis in advanced else slice(-1) for axis in range(nodes.ndim)]
        return nodes[tuple(window)].ravel()

    paths = [
        np.column_stack([corner(order[:taken]) for taken in range(nodes.ndim + 1)])
        for order in permutations(range(nodes.ndim))
    ]
    return Block(_SIMPLICES[nodes.ndim], np.stack(paths, axis=1).reshape(-1, nodes.ndim + 1))
