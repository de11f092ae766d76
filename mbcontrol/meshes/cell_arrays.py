"""Groups from the whole numbers in the cell arrays of XDMF and VTU files."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .contents import Block, Contents, Label

MOST_VALUES = 10_000

type CellArray = tuple[str, Block, NDArray[Any]]


def is_bookkeeping(name: str) -> bool:
    """Whether an array was added by VTK or meshio for their own use."""
    return name.startswith(("vtk", "gmsh:")) and name != "gmsh:physical"


def add_groups(contents: Contents, arrays: list[CellArray]) -> None:
    """Make a group of each value. It is named ARRAY=VALUE where the number alone may not do."""
    arrays = _tags(contents, arrays)
    sources = {(name, block.dimension) for name, block, _ in arrays}
    arrays_in = Counter(dimension for _, dimension in sources)
    for name, block, values in arrays:
        order = np.argsort(values, kind="stable")
        tags, starts = np.unique(values[order], return_index=True)
        if len(tags) > MOST_VALUES:
            contents.warnings.append(
                f"the cell array {name!r} has over {MOST_VALUES:,} values and makes no groups"
            )
            continue
        for tag, rows in zip(tags.tolist(), np.split(order, starts[1:]), strict=True):
            group_name = f"{name}={tag}" if arrays_in[block.dimension] > 1 else None
            label = Label(group_name, tag, block.dimension)
            contents.groups.setdefault(label, []).append(block.select(rows))


def _tags(contents: Contents, arrays: list[CellArray]) -> list[CellArray]:
    """The arrays of integers. In a file without any, floats that are all whole numbers do."""
    arrays = [
        (name, block, values.ravel())
        for name, block, values in arrays
        if values.size == len(block.nodes) > 0 and not is_bookkeeping(name)
    ]
    if not any(values.any() for name, _, values in arrays if name == "gmsh:physical"):
        arrays = [each for each in arrays if each[0] != "gmsh:physical"]  # as in MSH 2
    floats = {name for name, _, values in arrays if values.dtype.kind == "f"}
    fractions = {name for name, _, values in arrays if name in floats and not _whole(values)}
    if fractions:
        contents.why_no_groups = (
            f"Groups come from whole numbers, and its cell data {_listed(fractions)} holds others."
        )
    skipped = fractions
    if any(name not in floats for name, _, _ in arrays):
        skipped = floats  # they are likely material data, and would make the numbers ambiguous
        if floats - fractions:
            contents.warnings.append(
                f"the cell data {_listed(floats - fractions)} is stored as floats beside integer "
                "tags, and makes no groups. If it holds tags too, save it as integers"
            )
    return [
        (name, block, values.astype(np.int64) if name in floats else values)
        for name, block, values in arrays
        if name not in skipped
    ]


def _whole(values: NDArray[Any]) -> bool:
    return bool((np.abs(values) < 2**31).all() and (values == values.round()).all())


def _listed(names: set[str]) -> str:
    return ", ".join(map(repr, sorted(names)))
